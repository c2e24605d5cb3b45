"""What `plan --broker` says of a sheet, against a live market in this process."""

import json

import pytest

from stream_matcher import Market, plan
from stream_matcher.cli.plan_report import report_plan
from stream_matcher.evaluation.revision import StatusQuo, from_live
from stream_matcher.matching.plan.file import decode_plan, encode_plan
from tests.running_flights import ACME, live_after, market_of, noon

BOLT = {"advertiser": "bolt", "type": "t", "cpm": 4, "budget": 0.5, "start": "2026-03-01"}
TARGETED = {"rates": {"US": 600, "CA": 400, "DE": 500}, "attributes": ["country"]}


@pytest.fixture
def report(capsys):
    def run(market, live, day=10, *, policy="greedy", dry=False, text=False, is_known=True):
        made = plan(from_live(market, live, noon(day)), policy)
        status_quo = StatusQuo(noon(day), live, is_known)
        report_plan(made, status_quo, as_json=not text, published_to=None if dry else "there")
        printed = capsys.readouterr().out
        return printed if text else json.loads(printed)

    return run


def by_id(rows):
    return {row["advertiser"]: row for row in rows}


def targeted(name, country, cpm, **limits):
    return {"advertiser": name, "country": country, "cpm": cpm, "start": "2026-03-01"} | limits


def test_each_kind_of_change_is_named_with_its_spend(report, caplog):
    old = {name: ACME | {"advertiser": name, "cpm": 10 + n} for n, name in enumerate("abcde")}
    old["a"] = old["a"] | {"advertiser": "Acme"}
    live = live_after(range(1, 11), market_of(*old.values()))
    new = market_of(
        old["a"] | {"advertiser": "ACME", "total_budget": 30},
        old["b"],
        old["c"] | {"start": "2026-04-01", "end": "2026-04-20"},
        old["d"] | {"end": "2026-03-25", "cpm": 2},
        BOLT,
    )
    changes = by_id(report(new, live)["changes"])
    assert {name: (row["change"], round(row["spent"])) for name, row in changes.items()} == {
        "ACME": ("renamed", 10),
        "bolt": ("added", 0),
        "c": ("renewed", 0),
        "d": ("changed", 10),
        "e": ("removed", 10),
    }
    assert changes["ACME"]["was"] == "Acme"
    assert changes["ACME"]["moves"] == {"total_budget": {"from": 20, "to": 30}}
    assert list(changes["d"]["moves"]) == ["end", "weight"]
    assert "cuts short" in caplog.text
    assert "stream-matcher adjust" in caplog.text
    text = report(new, live, text=True)
    assert "ACME: renamed from Acme: total_budget from 20 to 30 (spent 10.00)" in text
    assert "cpm from 13 to 2" in text


def test_a_new_forecast_or_attribute_changes_no_row_but_a_rule_does(report):
    rows = [targeted("a", "US|CA", 5, budget=1), targeted("b", "DE", 5, budget=1)]
    live = live_after([1], market_of(*rows, **TARGETED))
    wider = {"rates": {"US/tv": 9, "DE/pc": 5}, "attributes": ["country", "device"]}
    same = [row | {"device": ""} for row in rows]
    assert report(market_of(*same, **wider), live)["changes"] == []
    (change,) = report(market_of(same[0], same[1] | {"device": "!tv"}, **wider), live)["changes"]
    assert change["moves"] == {"rules": {"from": ["country=DE"], "to": ["country=DE device=!tv"]}}


def test_a_plain_market_lists_only_so_many_changes_and_counts_no_money(report):
    def plain(weight, capacity):
        rows = [
            {"advertiser": f"a{n:02}", "type": kind, "weight": each, "capacity": capacity}
            for n in range(60)
            for kind, each in zip("tuv", (1, weight if n == 0 else 2, 3), strict=True)
        ]
        return Market.from_rows(rows, rates=dict.fromkeys("tuv", 5))

    live = live_after([], plain(2, 1))
    assert "a00: changed: cpm of some rows\n" in report(plain(2.5, 1), live, text=True)
    text = report(plain(2, 3), live, text=True)
    assert text.count("capacity from 1 to 3") == 50
    assert "and 10 more" in text
    assert [row["spent"] for row in report(plain(2, 3), live)["changes"]] == [None] * 60


@pytest.mark.parametrize(("today", "periods"), [(3, 11), (10, 11), (11, 10), (15, 6)])
def test_delivery_is_what_is_still_to_come_for_a_sheet_and_a_stored_plan(
    today, periods, report, capsys
):
    live = live_after(range(1, 11), market_of(ACME))
    stored = decode_plan(encode_plan(plan(market_of(ACME), "greedy")))
    report_plan(stored, StatusQuo(noon(today), live), as_json=True, published_to="there")
    for summary in json.loads(capsys.readouterr().out), report(market_of(ACME), live, today):
        (row,) = summary["advertisers"]
        assert summary["delivery_periods"] == periods
        assert [row["spent"], row["value"], row["used"]] == pytest.approx([10, 10, 1])


def test_a_flight_that_is_too_far_behind_is_warned_of(report, caplog):
    market = market_of(ACME, rates={"t": 120})
    (row,) = report(market, live_after(range(1, 3), market), 16)["advertisers"]
    assert (row["shortfall"], row["used"]) == ("traffic", pytest.approx(0.4))
    assert "expected to reach 40%" in caplog.text


def test_an_ended_flight_is_said_to_have_ended_and_is_no_shortfall(report, caplog):
    summary = report(market_of(ACME, BOLT), None, 900)
    acme, bolt = summary["advertisers"]
    assert (acme["ended"], acme["matches"], acme["shortfall"]) == (True, 0, None)
    assert (bolt["ended"], bolt["matches"], summary["delivery_periods"]) == (False, 125, 1)
    assert [row["change"] for row in summary["changes"]] == ["added", "added"]
    assert "acme has ended" in report(market_of(ACME), None, 900, text=True)
    assert not caplog.records


def test_lost_spend_is_unknown_and_never_a_number(report, caplog):
    live = live_after(range(1, 11), market_of(ACME))
    live.lose_totals(noon(10))
    edited = market_of(ACME | {"total_budget": 30})
    summary = report(edited, live)
    (row,), (change,) = summary["advertisers"], summary["changes"]
    assert [row["spent"], change["spent"], row["used"], row["matches"]] == [None, None, None, 0]
    assert "needs adjust" in report(edited, live, text=True)
    assert "cannot deliver" not in caplog.text


def test_a_state_that_cannot_be_read_is_not_taken_for_a_new_market(report):
    summary = report(market_of(ACME), None, 11, dry=True, is_known=False)
    assert (summary["changes"], summary["effects"]) == (None, None)
    assert summary["advertisers"][0]["value"] == pytest.approx(10)
    assert "Cannot compare" in report(market_of(ACME), None, dry=True, is_known=False, text=True)


@pytest.mark.parametrize("policy", ["greedy", "sm"])
def test_a_dry_run_says_what_a_new_row_takes_from_whom_and_blames_it_for_no_more(policy, report):
    rows = [
        targeted("home", "US|CA", 2, budget=5),
        targeted("far", "DE", 2, budget=0.9),
        targeted("other", "DE", 3, budget=0.5),
    ]
    stale = {"rates": {"US": 6000, "DE": 90}, "attributes": ["country"]}
    live = live_after([9], market_of(*rows, **stale))
    deal = targeted("deal", "CA", 8, total_capacity=3000, start="2026-03-11", end="2026-03-20")
    new = market_of(*rows, deal, **TARGETED)
    effects = by_id(report(new, live, policy=policy, dry=True)["effects"])
    assert list(effects) == ["deal", "home"]
    assert effects["deal"]["matches"] == pytest.approx(3000, rel=0.04)
    assert effects["home"]["value"] == pytest.approx(-6, rel=0.04)
    assert "on the same traffic" in report(new, live, policy=policy, dry=True, text=True)
    assert report(market_of(*rows, **TARGETED), live, dry=True)["effects"] == []


def test_a_dry_run_follows_a_removed_row_whose_rule_the_new_sheet_lacks(report):
    rows = [targeted("all", "", 2, budget=5), targeted("gone", "CA", 8, budget=5)]
    live = live_after([9], market_of(*rows, **TARGETED))
    effects = by_id(report(market_of(rows[0], **TARGETED), live, dry=True)["effects"])
    gains = {name: effect["matches"] for name, effect in effects.items()}
    assert gains == pytest.approx({"gone": -400, "all": 400}, rel=0.05)


def test_a_dry_run_compares_a_plain_market_with_its_first_flight(report):
    house = {"advertiser": "house", "type": "t", "cpm": 1, "capacity": 1000}
    live = live_after([9], market_of(house))
    effects = by_id(report(market_of(house, ACME), live, dry=True)["effects"])
    gains = {name: effect["matches"] for name, effect in effects.items()}
    assert gains == {"acme": 2000, "house": -2000}
