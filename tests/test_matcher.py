from collections import Counter

import numpy as np
import pandas as pd
import pytest

from stream_matcher import InputError, Matcher, plan
from stream_matcher.evaluation.generate import demo
from tests.campaign_sheets import sheet_market
from tests.small_markets import HOUR_MS, impressions, tiny_plan


def advertisers(matcher, count, **fields):
    return [matcher.decide("t", **fields).advertiser for _ in range(count)]


def test_capacity_holds_until_the_next_period():
    matcher = Matcher(tiny_plan({"a": 2, "paused": 0, "b": 1}))
    assert advertisers(matcher, 4) == ["a", "a", "b", None]
    full, refilled = matcher.decide("t"), matcher.decide("t", period=1)
    assert (full.status, full.reason, full.period, full.position) == (
        "unmatched",
        "no_capacity",
        0,
        4,
    )
    assert (refilled.advertiser, refilled.value, refilled.position) == ("a", 10, 0)


def test_an_unknown_type_takes_a_position():
    matcher = Matcher(tiny_plan({"a": 1}))
    assert matcher.decide("other").reason == "unknown_type"
    assert matcher.decide("t").position == 1


def test_a_late_impression_is_charged_to_the_current_period():
    matcher = Matcher(tiny_plan({"a": 1}, period_ms=HOUR_MS))
    matcher.decide("t", time="2026-03-01T10:05:00Z")
    late = matcher.decide("t", time="2026-03-01T09:55:00Z")
    assert (late.period, late.reason) == ("2026-03-01T10:00:00Z", "no_capacity")


def test_spend_carries_over_by_id_even_through_a_plan_without_the_advertiser():
    matcher = Matcher(tiny_plan({"b": 2}))
    assert advertisers(matcher, 2) == ["b", "b"]
    matcher.switch(tiny_plan({"a": 1}))
    assert advertisers(matcher, 2) == ["a", None]
    matcher.switch(tiny_plan({"b": 3, "a": 1}))
    assert advertisers(matcher, 2) == ["b", None]
    matcher.switch(tiny_plan({"b": 1}))
    assert matcher.decide("t").position == 6
    assert advertisers(matcher, 1) + advertisers(matcher, 1, period=1) == [None, "b"]


@pytest.mark.parametrize("policy", ["ew", "vw", "sm"])
def test_no_policy_overspends_after_a_switch(policy):
    market = demo(300)
    matcher, spent = Matcher(plan(market, policy="greedy")), Counter()
    for index, event in enumerate(impressions(market, periods=3)):
        if index == 20:
            matcher.switch(plan(market, policy=policy))
        spent[matcher.decide(event["type"]).advertiser] += 1
    del spent[None]
    assert len(spent) > 20
    assert max(spent.values()) == 1


def test_a_new_period_length_starts_at_the_next_boundary():
    matcher = Matcher(tiny_plan({"a": 1}, period_ms=24 * HOUR_MS))
    matcher.decide("t", time="2026-03-01T09:00Z")
    matcher.switch(tiny_plan({"a": 1}, period_ms=HOUR_MS))
    assert matcher.decide("t", time="2026-03-01T23:00Z").reason == "no_capacity"
    assert matcher.decide("t", time="2026-03-02T00:10Z").period == "2026-03-02T00:00:00Z"
    matcher.switch(tiny_plan({"a": 1}, period_ms=24 * HOUR_MS))
    assert matcher.decide("t", time="2026-03-02T05:00Z").period == "2026-03-02T01:00:00Z"
    assert matcher.decide("t", time="2026-03-02T22:00Z").reason == "no_capacity"


def test_numbered_and_timed_periods_follow_each_other():
    matcher = Matcher(tiny_plan({"a": 1}))
    matcher.decide("t", period=7)
    matcher.switch(tiny_plan({"a": 1}, period_ms=HOUR_MS))
    assert matcher.decide("t", time="2026-03-01T09:10Z").period == 7
    assert matcher.decide("t", time="2026-03-01T10:10Z").period == "2026-03-01T10:00:00Z"
    matcher.switch(tiny_plan({"a": 1}))
    assert matcher.decide("t", time="2026-03-01T10:20Z", period=8).reason == "no_capacity"
    assert matcher.decide("t", time="2026-03-01T11:20Z", period=8).period == 8


def test_simulated_outcomes_follow_the_probability():
    matcher = Matcher(tiny_plan({"a": 10_000}, probability=0.3))
    statuses = Counter(matcher.decide("t").status for _ in range(4000))
    assert statuses.keys() == {"matched", "missed"}
    assert statuses["matched"] / 4000 == pytest.approx(0.3, abs=0.025)


@pytest.mark.parametrize(
    "fields",
    [
        {"type": 7},
        {"id": 7},
        {"time": "noon"},
        {"time": [2026]},
        {"period": 1.5},
        {"period": "one"},
        {"period": float("inf")},
        {"period": 2**63},
        {"type": None},
    ],
)
def test_bad_arguments_are_named(fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        Matcher(tiny_plan({"a": 1})).decide(**{"type": "t"} | fields)


NOON = "2026-03-27T12:00Z"


@pytest.fixture(scope="module")
def campaigns():
    return plan(sheet_market(), policy="greedy")


@pytest.mark.parametrize(
    ("fields", "combination", "advertiser"),
    [
        ({"country": "US", "device": "tv"}, "US/tv", "air"),
        ({"country": np.str_("US"), "device": np.int64(7), "user": object()}, "US/7", "air"),
        ({"country": "US", "device": 7.0}, "US/7", "air"),
        ({"country": "US", "device": "a/b"}, "US/a%2Fb", "air"),
        ({"device": "desktop"}, "/desktop", "bank"),
        ({"country": np.nan, "device": "desktop"}, "/desktop", "bank"),
        ({"country": pd.NA, "device": None, "type": np.nan}, "/", None),
        ({"type": "DE/desktop", "country": "US"}, "DE/desktop", "bank"),
    ],
)
def test_attributes_stand_in_for_a_type(campaigns, fields, combination, advertiser):
    decision = Matcher(campaigns).decide(time=NOON, **fields)
    assert (decision.type, decision.advertiser) == (combination, advertiser)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "give a type, or the attributes country, device"),
        ({"contry": "US", "device": "desktop"}, "no attribute 'contry'. Should it be 'country'"),
        ({"country": 1.5}, "`country` is not text or a whole number"),
        ({"country": "U" * 600, "device": "d" * 600}, "characters in all"),
        ({"country": "US", "time": pd.NaT}, "time must be text, a number or a datetime, not NaT"),
    ],
)
def test_a_bad_field_is_named_and_changes_nothing(campaigns, fields, cause):
    matcher = Matcher(campaigns)
    with pytest.raises(InputError, match=cause):
        matcher.decide(**{"time": NOON} | fields)
    after = matcher.decide(country="US", time=NOON)
    assert (after.id, after.position) == ("1", 0)


@pytest.mark.parametrize(
    "time",
    [
        np.datetime64("2026-03-01T09:30", "ns"),
        pd.Timestamp("2026-03-01T10:30:00.000000001+01:00"),
        np.int64(1_772_357_400),
        np.float64(1_772_357_400_000),
    ],
)
def test_a_time_may_come_from_numpy_or_pandas(time):
    matcher = Matcher(tiny_plan({"a": 1}, period_ms=HOUR_MS))
    assert matcher.decide("t", time=time).period == "2026-03-01T09:00:00Z"


def test_the_gaps_of_a_data_frame_are_fields_left_out():
    frame = pd.DataFrame(
        {"type": "t", "id": ["a", None, "c"], "period": [3, None, 4], "time": pd.NaT}
    )
    matcher = Matcher(tiny_plan({"a": 1}))
    decided = [matcher.decide(**row) for _, row in frame.iterrows()]
    assert [(d.id, d.period) for d in decided] == [("a", 3), ("2", 3), ("c", 4)]
