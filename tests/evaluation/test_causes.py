"""What `status` says of a flight: its pace, why it is behind, and its row for `adjust`."""

from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest

from stream_matcher import Market, plan
from stream_matcher.evaluation.causes import why_behind
from stream_matcher.market.impressions import Impressions
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.progress import pace, taken_share, used_share
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.service.client.status import spend_table
from stream_matcher.times.grammar import DAY_MS, parse_time

START_MS, HOUR_MS = parse_time("2026-03-01"), DAY_MS // 24
ACME = {"advertiser": "acme", "type": "a", "weight": 1, "total_budget": 200}
ACME |= {"start": "2026-03-01", "end": "2026-03-20"}
RIVAL = {"advertiser": "rival", "type": "a", "weight": 2, "budget": 1000}
ELSEWHERE = RIVAL | {"type": "b"}


def publish(rows, old=None, rate=48):
    made = plan(Market.from_rows(rows, rates={"a": rate, "b": 48}, period="1d"), "greedy")
    live = Allocator(made, feedback=True)
    if old:
        live.continue_from(old)
    return live


def run(live, hours, types="aabb"):
    """Returns acme's pace after each hour."""
    paces = []
    for hour in hours:
        kinds = list(types(hour) if callable(types) else types)
        ids = [f"{hour}/{n}" for n in range(len(kinds))]
        live.decide(Impressions.of(kinds, ids, time_ms=START_MS + hour * HOUR_MS))
        paces.append(pace(live.engine)[0])
    return paces


def cause(live, hour):
    found = why_behind(live.engine, START_MS + hour * HOUR_MS).get(0)
    return found and found.word


@pytest.mark.parametrize("weight", [1, 3, 30])
@pytest.mark.parametrize("types", ["aabb", lambda hour: "a" * 20 if hour % 24 == 23 else "b"])
def test_a_flight_on_schedule_reads_100_per_cent_at_any_hour(weight, types):
    live = publish([ACME | {"weight": weight}])
    assert set(run(live, range(24 * 6), types)) == {1}
    assert cause(live, 24 * 6) is None


@pytest.mark.parametrize("edit", [{"end": "2026-04-19"}, {"total_budget": 150}])
def test_so_does_one_that_an_edit_left_ahead_of_its_line(edit):
    live = publish([ACME])
    run(live, range(240))
    assert set(run(publish([ACME | edit], live), range(240, 300))) == {1}


def test_behind_is_spend_over_what_was_due_and_ahead_is_spend_over_the_total():
    live = publish([ACME])
    run(live, range(48))
    assert run(live, [24 * 5], "b") == [20 / 50]
    assert run(publish([ACME | {"total_budget": 10}], live), [24 * 5], "b") == [2]


@pytest.mark.parametrize("clock_hour", [60, 9999], ids=["at noon", "long after"])
@pytest.mark.parametrize(
    ("rows", "rate", "types", "word"),
    [
        ([ACME, RIVAL], 48, "aabb", "outbid"),
        ([ACME, ELSEWHERE], 4, lambda hour: "bb" if hour % 6 else "abb", "traffic"),
        ([ACME, ELSEWHERE], 48, lambda hour: "bb" if hour % 6 else "abb", "traffic"),
        ([ACME, ELSEWHERE], 48, lambda hour: "" if hour % 6 else "ab", "traffic"),
        ([ACME, RIVAL], 48, "bbbb", "traffic"),
        ([ACME, RIVAL], 4, lambda hour: "bb" if hour % 6 else "abb", "traffic"),
        ([ACME | {"budget": 5}], 48, "aabb", "period_limit"),
        ([ACME | {"capacity": 3, "weight": 1.5}], 48, "aabb", "period_limit"),
        ([ACME | {"budget": 10}, RIVAL], 48, "aabb", "outbid"),
        ([ACME | {"budget": 10}], 48, lambda hour: "aabb" if hour > 47 else "b", "budget"),
        ([ACME | {"probability": 0.5}], 48, "aabb", "offers_waiting"),
        ([ACME], 48, lambda hour: "ab" if hour > 47 else "b", "catching_up"),
    ],
)
def test_the_cause_of_a_flight_that_is_behind(rows, rate, types, word, clock_hour):
    live = publish(rows, rate=rate)
    assert run(live, range(60), types)[-1] < 1
    assert cause(live, clock_hour) == word


def table(live):
    return spend_table(SimpleNamespace(allocator=live))[1:]


def test_unknown_spend_is_never_a_number():
    live = publish([ACME])
    run(live, range(30))
    live.lose_totals(START_MS + 30 * HOUR_MS)
    ledger = live.engine.ledger
    assert np.isnan([pace(live.engine), used_share(ledger)]).all()
    assert taken_share(live.plan.market, ledger) is None
    assert (cause(live, 30), table(live)) == ("spend_unknown", [("acme", None, None)])

    live.adjust("id", {"acme": Spend(None, 12 * 10**7, may_lower=False)})
    assert (pace(live.engine)[0], used_share(ledger)[0]) == (1, 12 / 20)
    assert (cause(live, 30), table(live)) == (None, [("acme", 12, None)])


def test_the_table_has_each_flight_that_may_still_spend(caplog):
    paused = ACME | {"advertiser": "=paused", "type": "b", "weight": 0.0000001}
    over = ACME | {"advertiser": "over", "end": "2026-03-01", "weight": 1.5}
    live = publish([ACME, paused, over, ELSEWHERE | {"weight": 0}])
    run(live, range(25), "ab")
    live = publish([ACME | {"advertiser": "ACME"}, RIVAL], live)
    live.adjust("id", {"coming": Spend(7, None, may_lower=False)})
    assert table(live) == [
        ("'=paused", Decimal("0.0000025"), 25),
        ("ACME", 1, 1),
        ("coming", None, 7),
    ]
    assert "lacks a running flight of '=paused'," in caplog.text
