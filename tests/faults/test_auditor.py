"""The auditor passes a faithful record, and each of its checks catches a forged one."""

import random
from copy import copy

import pytest
from msgspec.structs import replace

from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.matching.allocator import Allocator
from tests.deciding import decide
from tests.faults import campaigns
from tests.faults.auditor import CHECKS, audit
from tests.faults.evidence import Evidence, Impression, Origin
from tests.faults.markets import TYPES, MarketKind

NEWS = MarketKind("news", ("greedy",), period_s=1)
SALES = MarketKind("sales", ("greedy",), period_s=1, outcomes="feedback")
CAMPAIGNS = campaigns.Campaigns()
PERIOD, SWITCH = 300, 450  # in impressions


def faithful(market, *, carry_over=True):
    """Two periods, with a new plan halfway through the second."""
    bad = Origin("impressions", 1, 0)
    evidence = Evidence(bad_records=[bad], dead_letters=[bad], log_lines=["info: has shards [0]"])
    rng, allocator = random.Random(0), None
    for number in range(2 * PERIOD):
        if number in (0, SWITCH):
            plan = market.plan(PERIOD, edition=int(number > 0))
            evidence.plans[plan.hash] = plan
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


def faithful_to_a_sheet():
    """One period, whose last impression is a retry."""
    plan = CAMPAIGNS.plan(PERIOD // campaigns.PERIOD_S, edition=0)
    evidence, rng = Evidence(plans={plan.hash: plan}), random.Random(0)
    allocator, time_ms = Allocator(plan), campaigns.START_S * 1000
    for offset, number in enumerate([*range(PERIOD), 0]):
        name, kind = f"i{number}", "/".join(map(rng.choice, campaigns.ATTRIBUTES.values()))
        evidence.impressions.append(
            Impression(CAMPAIGNS.name, kind, name, time_ms, NO_PERIOD, 0, offset)
        )
        evidence.decisions += decide(allocator, [name], [kind], time_ms, NO_PERIOD, now_ms=0)
    return evidence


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
            lambda e: change_first(e.decisions, {"advertiser": "short"}, type="US/tv"),
            lambda e: change_first(e.decisions, {"advertiser": "short"}, value=0.011),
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
            lambda e: e.plans.pop(e.decisions[-1].plan),
            lambda e: change_first(e.decisions, {"position": 7}, plan=None),
        ]
    },
    "same_as_core": {
        NEWS: [
            lambda e: change_first(e.decisions, {"status": "matched"}, advertiser="another"),
            lambda e: change_first(e.decisions, {"status": "matched"}, value=0.5),
            forget_the_spend_at_a_switch,
        ]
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
