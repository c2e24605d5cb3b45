"""The auditor passes a faithful record, and each of its checks catches a forged one."""

import random

import pytest
from msgspec.structs import replace

from stream_matcher.matching.state import Limits, MarketState
from tests.faults.auditor import CHECKS, audit, count
from tests.faults.evidence import Evidence, Impression, Origin
from tests.faults.markets import TYPES, MarketKind

NEWS = MarketKind("news", ("greedy",), period_s=1)
SALES = MarketKind("sales", ("greedy",), period_s=1, outcomes="feedback")
PERIOD, SWITCH = 300, 450  # in impressions


def decide(evidence, market, *, carry_over=True):
    """Two periods, with a new plan halfway through the second."""
    rng, state = random.Random(0), None
    for number in range(2 * PERIOD):
        if number in (0, SWITCH):
            plan = market.plan(PERIOD, edition=int(number > 0))
            evidence.plans[plan.hash] = plan
            old, state = state, MarketState(plan, feedback=True, limits=Limits())
            if old:
                old.engine.ledger.spent[:] *= carry_over
                state.continue_from(old)
        name, type_name, period = f"{market.name}-{number}", rng.choice(TYPES), number // PERIOD
        evidence.impressions[name] = Impression(market.name, type_name, name, 0, period, 0, number)
        evidence.decisions[market.name] += state.decide([name], [type_name], 0, period, now_ms=0)
        if rng.random() < 0.9:
            evidence.outcomes[name] = rng.random() < 0.5
            evidence.settlements += filter(None, [state.settle(name, evidence.outcomes[name])])
    evidence.settlements += state.expire(now_ms=10**9)


@pytest.fixture
def evidence():
    bad = Origin("impressions", 1, 0)
    faithful = Evidence(bad_records=[bad], dead_letters=[bad])
    decide(faithful, NEWS)
    decide(faithful, SALES)
    return faithful


def change_first(records, having, **changes):
    index = next(
        index
        for index, record in enumerate(records)
        if all(getattr(record, name) == value for name, value in having.items())
    )
    records[index] = replace(records[index], **changes)


def overspend_by_one(evidence):
    refused = next(decision for decision in news(evidence) if decision.reason == "no_capacity")
    earlier = next(decision for decision in news(evidence) if decision.type == refused.type)
    refused.status, refused.advertiser = "matched", earlier.advertiser


def overspend_in_settlements(evidence):
    evidence.settlements[:] = (replace(s, status="matched") for s in evidence.settlements)


def forget_the_spend_at_a_switch(evidence):
    evidence.decisions["news"].clear()
    decide(evidence, NEWS, carry_over=False)


def swap_offsets(evidence):
    evidence.impressions["news-1"].offset, evidence.impressions["news-2"].offset = 2, 1


def go_back_to_the_old_plan(evidence):
    decisions = evidence.decisions["news"]
    decisions[-1].plan = decisions[0].plan


def news(evidence):
    return evidence.decisions["news"]


FORGERIES = {
    "no_overspend": [overspend_by_one, overspend_in_settlements, forget_the_spend_at_a_switch],
    "one_decision_each": [
        lambda e: news(e).pop(),
        lambda e: news(e).append(news(e)[-1]),
        lambda e: e.impressions.pop("news-0"),
        lambda e: change_first(news(e), {}, type="another"),
    ],
    "one_dead_letter_each": [
        lambda e: e.dead_letters.pop(),
        lambda e: e.dead_letters.append(e.dead_letters[0]),
        lambda e: e.dead_letters.append(Origin("impressions", 0, 0)),
    ],
    "one_settlement_each": [
        lambda e: e.settlements.pop(),
        lambda e: e.settlements.append(e.settlements[0]),
        lambda e: e.settlements.append(news(e)[0]),
    ],
    "settlements_follow_outcomes": [
        lambda e: change_first(e.settlements, {"status": "matched"}, status="missed"),
        lambda e: change_first(e.settlements, {"status": "missed"}, status="matched"),
        lambda e: change_first(e.settlements, {}, advertiser="another"),
        lambda e: change_first(
            e.settlements, {"status": "matched"}, status="missed", reason="no_capacity"
        ),
        lambda e: e.outcomes.clear(),
    ],
    "positions_without_gaps": [
        lambda e: news(e).pop(7),
        lambda e: news(e).pop(PERIOD),
        lambda e: news(e).insert(7, news(e)[7]),
        lambda e: news(e).append(news(e)[0]),
    ],
    "partitions_keep_order": [swap_offsets],
    "only_published_plans": [
        go_back_to_the_old_plan,
        lambda e: e.plans.pop(news(e)[-1].plan),
        lambda e: change_first(news(e), {"position": 7}, plan=None),
    ],
    "same_as_core": [
        lambda e: change_first(news(e), {"status": "matched"}, advertiser="another"),
        lambda e: change_first(news(e), {"status": "matched"}, value=0.5),
        forget_the_spend_at_a_switch,
    ],
}


def test_a_faithful_record_passes(evidence):
    assert audit(evidence) == {}
    counts = count(evidence)
    assert counts["plan switches in mid-period"] == 2
    assert counts["decisions compared with the core"] == 2 * PERIOD


@pytest.mark.parametrize(
    ("check", "forge"),
    [(check.__name__, forge) for check in CHECKS for forge in FORGERIES[check.__name__]],
)
def test_a_forgery_is_caught(evidence, check, forge):
    forge(evidence)
    assert check in audit(evidence)
