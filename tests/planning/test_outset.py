"""Planning from a live market's open period and spend."""

from dataclasses import replace

import numpy as np
import pytest

from stream_matcher import plan
from stream_matcher.evaluation.outlook import expect_delivery
from stream_matcher.evaluation.revision import from_live
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.limits import Outset
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.plan.file import decode_plan, encode_plan
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.planning.policies import auto, price
from stream_matcher.planning.stages import cut_into_stages, look_ahead
from tests.running_flights import ACME, live_after, market_of, noon, run_days, switched

EARLY = ACME | {"advertiser": "early", "total_budget": 3, "end": "2026-03-03"}
LATE = ACME | {"advertiser": "late", "total_budget": 5, "start": "2026-03-16"}


@pytest.fixture(autouse=True)
def little_learning(monkeypatch):
    monkeypatch.setattr(price, "_EDGE_LOOKS", 3_000_000)


def starting(day, market, *matches):
    spent = np.outer([1, 100_000], matches)
    return replace(market, outset=Outset(Calendar(market).number(noon(day)), spent))


def test_stages_before_the_outset_are_dropped_and_the_first_still_starts_at_zero():
    made = plan(starting(11, market_of(ACME, EARLY, LATE), 500, 300, 0), "sm")
    stored = decode_plan(encode_plan(made))
    midnight = [noon(day) - 43_200_000 for day in (16, 21)]
    assert [stage.start_ms for stage in stored.stages] == [0, *midnight]
    assert [stage.lp_value for stage in stored.stages] == pytest.approx([1.5, 2.5, 0])
    assert made.lp_value == pytest.approx(2)
    assert made.guarantee


@pytest.mark.parametrize("policy", ["sm", "price", "auto"])
@pytest.mark.parametrize("spent", [0, 1000, 1800])
def test_a_flight_is_planned_to_reach_its_total_from_wherever_it_stands(policy, spent):
    made = plan(starting(11, market_of(ACME), spent), policy)
    expected = expect_delivery(made)
    assert made.lp_value == pytest.approx((2000 - spent) / 1000)
    assert 0.9 * (2000 - spent) <= expected.delivery.got[0, 0] <= 2000 - spent
    assert expected.shortfalls() == [None]


def test_a_flight_with_time_left_keeps_its_arrears_in_reserve_for_one_that_ends():
    urgent = ACME | {"advertiser": "urgent", "cpm": 9, "total_budget": 27, "end": "2026-03-13"}
    market = starting(11, market_of(ACME, urgent), 0, 0)
    first, second, _ = look_ahead(market, cut_into_stages(market))
    # All of three days' traffic goes to urgent, and acme then catches up in seven.
    assert first.fixed[1, 0] + first.growth[0] * 13e7 == pytest.approx(13e7)
    assert second.fixed[1, 0] + second.growth[0] * 20e7 == pytest.approx(0, abs=1)
    assert second.market.capacity[0] == pytest.approx(2000 / 7, abs=1)


@pytest.mark.parametrize("policy", ["sm", "price", "auto"])
@pytest.mark.parametrize(("day", "spent"), [(25, 2000), (11, 3000)])
def test_a_market_with_nothing_left_to_deliver_still_has_a_plan(policy, day, spent):
    made = plan(starting(day, market_of(ACME), spent), policy)
    assert made.lp_value == 0
    assert not expect_delivery(made).delivery.got.any()


def test_a_miniature_keeps_the_share_that_is_spent():
    huge = market_of(ACME | {"total_budget": 2e6}, rates={"t": 5e7})
    small = auto.miniature(starting(11, huge, 150e6))
    assert small.outset.spent[1, 0] / small.limits.totals[1, 0] == pytest.approx(0.75)
    assert small.limits.totals[1, 0] < huge.limits.totals[1, 0]


def test_unknown_spend_has_no_floor_and_the_flight_goes_on_once_it_is_adjusted():
    live = live_after(range(1, 11), market_of(ACME))
    live.lose_totals(noon(10))
    made = plan(from_live(market_of(ACME), live, noon(10)), "sm")
    assert made.guarantee is None
    live = switched(live, made)
    assert run_days(live, [11]) == 0
    live.adjust("once", {"acme": Spend(1100, 11 * 10**7, may_lower=False)})
    assert run_days(live, [12]) > 0.8


def test_no_floor_is_stated_where_an_even_share_of_the_rest_fits_no_match():
    assert plan(starting(11, market_of(ACME), 1990), "sm").guarantee
    assert plan(starting(11, market_of(ACME), 1995), "sm").guarantee is None


def test_the_plan_stays_the_same_through_the_open_period_whatever_the_wall_clock():
    market = market_of(ACME, LATE)
    live = live_after(range(1, 6), market)
    live = switched(live, plan(market_of(ACME | {"total_budget": 10}, LATE), "greedy"))
    run_days(live, [6])
    first = plan(from_live(market, live, noon(6)), "sm")
    live = switched(live, first)
    assert run_days(live, [6], seed=1) > 0
    assert plan(from_live(market, live, noon(300)), "sm").hash == first.hash
    assert first.hash != plan(market, "sm").hash


def test_with_no_open_period_only_adjusted_spend_gives_an_outset():
    market = market_of(ACME)
    live = Allocator(plan(market, "greedy"))
    assert from_live(market, None, noon(11)).outset is None
    assert from_live(market, live, noon(11)).outset is None
    live.adjust("once", {"acme": Spend(700, 7 * 10**7, may_lower=False)})
    period, spent, _ = from_live(market, live, noon(11)).outset
    assert (period, spent.tolist()) == (Calendar(market).number(noon(11)), [[700], [7 * 10**7]])


def test_planning_daily_from_the_spend_makes_up_for_an_outage_and_an_edit():
    def month(prepare):
        live, value = live_after([1], market_of(ACME, LATE)), 1.0
        for day in range(6, 21):
            market = market_of(ACME | {"total_budget": 20 if day < 12 else 30}, LATE)
            live = switched(live, plan(prepare(market, live), "sm"))
            value += run_days(live, [day])
        return value

    assert month(lambda market, live: from_live(market, live, 0)) > 0.98 * 35
    assert month(lambda market, _: market) < 0.8 * 35
