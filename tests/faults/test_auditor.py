"""The auditor passes a faithful record, and each of its checks catches a forged one."""

import random
from copy import copy
from decimal import Decimal

import pytest
from msgspec.structs import replace

from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.market.limits import TOTALS
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.state.adjustments import Spend
from tests.deciding import decide
from tests.faults import campaigns
from tests.faults.auditor import CHECKS, audit
from tests.faults.bookkeeper import Adjustment, Place, Reading
from tests.faults.evidence import Evidence, Impression, Origin
from tests.faults.markets import TYPES, MarketKind

NEWS = MarketKind("news", ("greedy",), period_s=1)
SALES = MarketKind("sales", ("greedy",), period_s=1, outcomes="feedback")
CAMPAIGNS = campaigns.Campaigns()
PERIOD, SWITCH = 300, 450  # in impressions
CREDIT, EDIT = 200, 250  # the same, in the market of campaigns


def faithful(market, *, carry_over=True):
    """Two periods, with a new plan halfway through the second."""
    bad = Origin("impressions", 1, 0)
    evidence = Evidence(bad_records=[bad], dead_letters=[bad], log_lines=["info: has shards [0]"])
    rng, allocator = random.Random(0), None
    for number in range(2 * PERIOD):
        if number in (0, SWITCH):
            plan = market.plan(PERIOD, edition=int(number > 0))
            evidence.plans[plan.hash] = plan
            evidence.published.append(plan.hash)
            old, allocator = allocator, Allocator(plan, feedback=True)
            if old:
                old.engine.ledger.matches[:] *= carry_over
                allocator.continue_from(old)
        name, type_name, period = f"i{number}", rng.choice(TYPES), number // PERIOD
        evidence.impressions.append(Impression(market.name, type_name, name, 0, period, 0, number))
        evidence.decisions += decide(allocator, [name], [type_name], 0, period, now_ms=0)
        if rng.random() < 0.9:
            evidence.outcomes[name] = rng.random() < 0.5
            evidence.settlements += filter(None, [allocator.settle(name, evidence.outcomes[name])])
    evidence.settlements += allocator.expire(now_ms=10**9)
    evidence.seen_by_sinks += map(copy, evidence.decisions[:SWITCH])
    return evidence


def faithful_to_a_sheet(credits=(CREDIT,), carry_over=True):
    """One period with a credit and an edit, whose last impression is a retry."""
    evidence, rng, allocator = Evidence(), random.Random(0), None
    start_ms = campaigns.START_S * 1000
    for offset, number in enumerate([*range(PERIOD), 0]):
        if offset in (0, EDIT):
            edition = 0 if offset == 0 else 3
            plan = CAMPAIGNS.plan(PERIOD // campaigns.PERIOD_S, edition, now_s=campaigns.START_S)
            evidence.plans[plan.hash] = plan
            evidence.published.append(plan.hash)
            old, allocator = allocator, Allocator(plan)
            if old:
                totals(old)[:] *= carry_over
                allocator.continue_from(old)
        if offset in credits:
            allocator.adjust(str(offset), {"long": Spend(None, 0, may_lower=True)})
        name, kind = f"i{number}", "/".join(map(rng.choice, campaigns.ATTRIBUTES.values()))
        time_ms = start_ms + number
        evidence.impressions.append(
            Impression(CAMPAIGNS.name, kind, name, time_ms, NO_PERIOD, 0, offset)
        )
        evidence.decisions += decide(allocator, [name], [kind], time_ms, NO_PERIOD, now_ms=0)
    spent = {}
    for name, matches, units in zip(
        plan.market.advertisers, *totals(allocator).tolist(), strict=True
    ):
        spent |= {("total_capacity", name): matches, ("total_budget", name): Decimal(units) / 10**7}
    evidence.journal += [
        Adjustment({"long": {"budget": 0}}, True, Place(start_ms, CREDIT), start_ms + CREDIT),
        Reading(Place(start_ms, PERIOD), spent),
    ]
    return evidence


def totals(allocator):
    ledger = allocator.engine.ledger
    return ledger.by_limit(ledger.used)[TOTALS]


def change_first(records, having, **changes):
    index = next(
        index
        for index, record in enumerate(records)
        if all(getattr(record, name) == value for name, value in having.items())
    )
    records[index] = replace(records[index], **changes)


def overspend_by_one(evidence):
    refused = next(d for d in evidence.decisions if d.reason == "no_capacity")
    earlier = next(d for d in evidence.decisions if d.type == refused.type)
    refused.status, refused.advertiser = "matched", earlier.advertiser


def overspend_in_settlements(evidence):
    evidence.settlements[:] = (replace(s, status="matched") for s in evidence.settlements)


def forget_the_spend_at_a_switch(evidence):
    evidence.decisions = faithful(NEWS, carry_over=False).decisions


def with_a_defect(**defect):
    def forge(evidence):
        vars(evidence).update(vars(faithful_to_a_sheet(**defect)))

    return forge


forget_the_totals_at_an_edit = with_a_defect(carry_over=False)
credit_twice = with_a_defect(credits=(CREDIT, EDIT + 1))
lose_the_credit = with_a_defect(credits=())
move_the_credit = with_a_defect(credits=(CREDIT - 150,))


def overspend_money_by_one(evidence):
    refused = next(d for d in evidence.decisions if d.reason == "no_capacity")
    refused.status, refused.advertiser, refused.value = "matched", "house", 0.0003


def match_before_the_flight(evidence):
    change_first(evidence.decisions, {"type": "DE/tv"}, advertiser="later", value=0.0070001)


def swap_offsets(evidence):
    evidence.impressions[1].offset, evidence.impressions[2].offset = 2, 1


def go_back_to_the_old_plan(evidence):
    evidence.decisions[-1].plan = evidence.decisions[0].plan


# For each check, a market and the ways to forge its evidence.
FORGERIES = {
    "no_overspend": {
        NEWS: [overspend_by_one, forget_the_spend_at_a_switch],
        SALES: [overspend_in_settlements],
    },
    "matches_follow_the_sheet": {
        CAMPAIGNS: [
            overspend_money_by_one,
            match_before_the_flight,
            forget_the_totals_at_an_edit,
            credit_twice,
            lambda e: change_first(e.decisions, {"advertiser": "short"}, type="US/tv"),
            lambda e: change_first(e.decisions, {"advertiser": "short"}, value=0.011),
        ]
    },
    "no_spend_forgotten": {
        CAMPAIGNS: [forget_the_totals_at_an_edit, credit_twice, lose_the_credit, move_the_credit]
    },
    "adjustments_in_turn": {
        CAMPAIGNS: [
            lambda e: e.journal.reverse(),
            lambda e: setattr(e.journal[0], "sent_ms", e.impressions[CREDIT - 2].time),
        ]
    },
    "retries_are_duplicates": {
        CAMPAIGNS: [
            lambda e: change_first(e.decisions, {"position": None}, reason=None, position=PERIOD),
            lambda e: change_first(e.decisions, {"reason": "no_capacity"}, reason="duplicate"),
        ]
    },
    "one_decision_each": {
        NEWS: [
            lambda e: e.decisions.pop(),
            lambda e: e.decisions.append(e.decisions[-1]),
            lambda e: e.impressions.pop(0),
            lambda e: change_first(e.decisions, {}, type="another"),
        ]
    },
    "one_dead_letter_each": {
        NEWS: [
            lambda e: e.dead_letters.pop(),
            lambda e: e.dead_letters.append(e.dead_letters[0]),
            lambda e: e.dead_letters.append(Origin("impressions", 0, 0)),
        ]
    },
    "one_settlement_each": {
        SALES: [
            lambda e: e.settlements.pop(),
            lambda e: e.settlements.append(e.settlements[0]),
            lambda e: e.settlements.append(replace(e.settlements[0], id="no offer")),
        ]
    },
    "settlements_follow_outcomes": {
        SALES: [
            lambda e: change_first(e.settlements, {"status": "matched"}, status="missed"),
            lambda e: change_first(e.settlements, {"status": "missed"}, status="matched"),
            lambda e: change_first(e.settlements, {}, advertiser="another"),
            lambda e: change_first(
                e.settlements, {"status": "matched"}, status="missed", reason="no_capacity"
            ),
            lambda e: e.outcomes.clear(),
        ]
    },
    "positions_without_gaps": {
        NEWS: [
            lambda e: e.decisions.pop(7),
            lambda e: e.decisions.pop(PERIOD),
            lambda e: e.decisions.insert(7, e.decisions[7]),
            lambda e: e.decisions.append(e.decisions[0]),
        ]
    },
    "partitions_keep_order": {NEWS: [swap_offsets]},
    "only_published_plans": {
        NEWS: [
            go_back_to_the_old_plan,
            lambda e: e.published.pop(),
            lambda e: change_first(e.decisions, {"position": 7}, plan=None),
        ]
    },
    "same_as_core": {
        NEWS: [
            lambda e: change_first(e.decisions, {"status": "matched"}, advertiser="another"),
            lambda e: change_first(e.decisions, {"status": "matched"}, value=0.5),
            forget_the_spend_at_a_switch,
        ],
        CAMPAIGNS: [forget_the_totals_at_an_edit, credit_twice, lose_the_credit, move_the_credit],
    },
    "sinks_saw_only_what_is_committed": {
        NEWS: [
            lambda e: e.seen_by_sinks.append(e.seen_by_sinks[0]),
            lambda e: change_first(e.seen_by_sinks, {"status": "matched"}, advertiser="another"),
        ]
    },
    "no_loss_reported": {
        NEWS: [
            lambda e: e.log_lines.append("error: shard 0 has lost state"),
            lambda e: e.log_lines.append("error: the offset 50 is past the end"),
        ]
    },
}


def test_a_faithful_record_passes():
    report = audit(map(faithful, [NEWS, SALES]))
    assert report.violations == {}
    assert report.counts["plan switches in mid-period"] == 2
    assert report.counts["decisions compared with the core"] == 2 * PERIOD


def test_a_faithful_record_of_campaigns_passes():
    report = audit([faithful_to_a_sheet()])
    assert report.violations == {}
    assert report.counts["matches checked against a sheet"] > 0
    assert report.counts["retries recognised"] == 1


@pytest.mark.parametrize(
    ("check", "market", "forge"),
    [
        (check.__name__, market, forge)
        for check in CHECKS
        for market, forgeries in FORGERIES[check.__name__].items()
        for forge in forgeries
    ],
)
def test_a_forgery_is_caught(check, market, forge):
    evidence = faithful_to_a_sheet() if market is CAMPAIGNS else faithful(market)
    forge(evidence)
    assert check in audit([evidence]).violations
