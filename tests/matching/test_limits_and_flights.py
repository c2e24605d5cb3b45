"""No advertiser passes a budget, a total or its flight, whatever plans and outcomes come."""

import random
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import pytest

from stream_matcher import Matcher, plan
from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.loop import graph
from stream_matcher.matching.plan.file import decode_plan, encode_plan
from stream_matcher.times.grammar import parse_time
from tests.campaign_sheets import SHEET, sheet_market
from tests.deciding import decide
from tests.sheet_audit import SheetAudit, read_sheet

BERLIN = ZoneInfo("Europe/Berlin")
FIRST = datetime(2026, 3, 25, 20, tzinfo=UTC)  # summer time begins on the 29th
COMBINATIONS = [
    f"{c}/{d}" for c in ("US", "CA", "DE", "NA", "") for d in ("mobile", "desktop", "tv")
]


def traffic(seed=0, count=1500):
    """Eight days, in which one impression in twenty is some hours late."""
    rng = random.Random(seed)
    moments = [FIRST + timedelta(days=8 * n / count) for n in range(count)]
    late = [m - timedelta(hours=rng.choice([0] * 19 + [5])) for m in moments]
    return [(rng.choice(COMBINATIONS), moment) for moment in late]


@cache
def planned(policy, backfill=False):
    return decode_plan(encode_plan(plan(sheet_market(), policy, backfill=backfill)))


def decide_in_batches(made, impressions, size):
    allocator, decisions = Allocator(made), []
    for first in range(0, len(impressions), size):
        types, moments = zip(*impressions[first : first + size], strict=True)
        decisions += decide(
            allocator, types, list(types), list(map(parse_time, moments)), NO_PERIOD, 0
        )
    return decisions


@pytest.mark.parametrize("backfill", [False, True])
@pytest.mark.parametrize(
    "policy", ["greedy", "sm", "ranking", pytest.param("price", marks=pytest.mark.slow)]
)
def test_every_match_passes_the_audit_in_batches_of_any_size(policy, backfill, monkeypatch):
    impressions, audit = traffic(), SheetAudit(["country", "device"], BERLIN)
    decisions = decide_in_batches(planned(policy, backfill), impressions, size=10_000)
    for decision, (_, moment) in zip(decisions, impressions, strict=True):
        if decision.status == "matched":
            assert list(audit.check(read_sheet(SHEET), decision, moment)) == []
    totals = {key[:2]: float(amount) for key, amount in audit.spent.items() if "total" in key[0]}
    assert totals["total_budget", "air"] > 1.05 and totals["total_capacity", "shoes"] == 50
    monkeypatch.setattr(graph, "MAX_ADDED_EDGES", 3)  # so that added types are often forgotten
    assert decide_in_batches(planned(policy, backfill), impressions, size=7) == decisions


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (("US|CA", "US"), "off target"),
        (("12,", "13,"), "should cost"),
        (("T15:00", "T18:00"), "out of flight"),
        (("0.1,", "0.09,"), "passes its budget"),
        (("1.10", "1.00"), "ahead of the pace"),
    ],
)
def test_the_audit_can_fail(change, complaint):
    impressions, audit = traffic(), SheetAudit(["country", "device"], BERLIN)
    pairs = zip(decide_in_batches(planned("greedy"), impressions, 1000), impressions, strict=True)
    sheet = read_sheet(SHEET.replace(*change))
    found = [text for d, (_, at) in pairs if d.advertiser for text in audit.check(sheet, d, at)]
    assert any(complaint in text for text in found)


@pytest.mark.parametrize("policy", ["greedy", "sm"])
def test_a_combination_that_the_forecast_never_saw_is_served(policy):
    matcher = Matcher(planned(policy))
    assert matcher.decide("CA/desktop", time="2026-03-27T10:00").advertiser == "air"
    assert matcher.decide("CA", time="2026-03-27T10:00").reason == "unknown_type"


def one_campaign(terms, weights="1", outcomes=""):
    """`terms` are budget, total_budget, start and end. There is a type for each weight."""
    rows = "".join(f"a,{w},{w},{terms}{outcomes and ','}{outcomes}\n" for w in weights.split())
    header = f"advertiser,type,weight,budget,total_budget,start,end{outcomes and ',probability'}\n"
    settings = 'period = "1d"\ntimezone = "Europe/Berlin"\noffer_timeout = "9d"'
    return plan(sheet_market(header + rows, settings, rates=None), "greedy")


def matches(matcher, day, type="1"):
    decisions = [matcher.decide(type, time=f"2026-03-{day}T12:00") for _ in range(50)]
    return sum(decision.status == "matched" for decision in decisions)


def test_a_flight_across_a_change_to_summer_time_is_paced_by_whole_days():
    matcher = Matcher(one_campaign(",10,2026-03-28,2026-03-30"))
    assert not matcher.decide("1", time="2026-03-27T22:59:59Z").advertiser
    assert matcher.decide("1", time="2026-03-27T23:00:00Z").advertiser
    assert [matches(matcher, day) for day in (28, 29)] == [2, 3]
    assert matcher.decide("1", time="2026-03-30T21:59:59Z").advertiser
    assert not matcher.decide("1", time="2026-03-30T22:00:00Z").advertiser


def test_a_shortfall_carries_over():
    assert matches(Matcher(one_campaign(",40,2026-03-01,2026-03-04")), "03") == 30


def test_a_bid_that_does_not_fit_is_refused_and_a_smaller_one_is_not():
    matcher = Matcher(one_campaign("1,,,", weights="0.3 0.1"))
    assert (matches(matcher, 10, "0.3"), matches(matcher, 10, "0.1")) == (3, 1)


def test_a_new_plan_that_cuts_a_budget_below_its_spend_stops_the_campaign():
    matcher = Matcher(one_campaign("20,90,2026-03-01,2026-03-03"))
    assert matches(matcher, "01") == 20
    matcher.switch(one_campaign("5,90,2026-03-01,2026-03-03"))
    assert [matches(matcher, day) for day in ("01", "02")] == [0, 5]
    matcher.switch(one_campaign(",27,2026-03-01,2026-03-03"))
    assert [matches(matcher, day) for day in ("02", "03")] == [0, 2]


def test_a_total_outlasts_a_plan_without_the_advertiser():
    made = one_campaign(",40,2026-03-01,2026-03-04")
    matcher = Matcher(made)
    assert matches(matcher, "02") == 20
    matcher.switch(
        plan(sheet_market("advertiser,type\nb,1\n", 'period="1d"', rates=None), "greedy")
    )
    assert matches(matcher, "03") == 1
    matcher.switch(made)
    assert matches(matcher, "03") == 10


def test_matches_from_before_a_budget_count_against_it():
    sheet = "advertiser,type,weight,capacity\na,1,1,6\n"
    settings = 'period = "1d"\ntimezone = "Europe/Berlin"'
    matcher = Matcher(plan(sheet_market(sheet, settings, rates=None), "greedy"))
    assert matches(matcher, 10) == 6
    matcher.switch(one_campaign("10,,,"))
    assert matches(matcher, 10) == 4


def offer(allocator, day, count):
    ids, time_ms = [f"{day}-{n}" for n in range(count)], parse_time(f"2026-03-{day}T12:00Z")
    decisions = decide(allocator, ids, ["1"] * count, time_ms, NO_PERIOD, now_ms=0)
    return [decision.id for decision in decisions if decision.status == "offered"]


def test_a_pending_offer_holds_its_cost_of_a_total_beyond_its_period():
    made = one_campaign(",6,2026-03-01,2026-03-02", outcomes="0.5")
    allocator = Allocator(made, feedback=True)
    first, second, third = offer(allocator, "01", 9)
    assert len(offer(allocator, "02", 9)) == 3
    assert [allocator.settle(name, True).status for name in (first, second)] == ["matched"] * 2
    assert offer(allocator, "02", 9) == []
    allocator.settle(third, False)
    assert len(offer(allocator, "02", 9)) == 1


def test_an_offer_that_a_cut_budget_cannot_pay_is_missed_also_after_its_period():
    old = Allocator(one_campaign("5,,,", outcomes="0.5"), feedback=True)
    offers = offer(old, "01", 9)
    new = Allocator(one_campaign("2,,,", outcomes="0.5"), feedback=True)
    new.continue_from(old)
    assert new.settle(offers[0], True).status == "matched"
    offer(new, "02", 1)
    assert [new.settle(name, True).reason for name in offers[1:3]] == [None, "no_capacity"]
