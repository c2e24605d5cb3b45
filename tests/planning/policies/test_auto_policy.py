from dataclasses import replace

import numpy as np
import pytest

from stream_matcher import Market, plan
from stream_matcher.evaluation.generate import advertising, demo
from stream_matcher.evaluation.replay import replay
from stream_matcher.logs.reading import read_log
from stream_matcher.market.limits import Limits
from stream_matcher.market.model import build_market
from stream_matcher.matching.plan.model import Candidate
from stream_matcher.planning import playing
from stream_matcher.planning.lp.paper import solve_sm_lp
from stream_matcher.planning.planner import POLICIES, Planner
from stream_matcher.planning.policies import auto, price
from stream_matcher.planning.policies.price import ForecastRounds


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(ForecastRounds, "MAX_ROUNDS", 30)
    monkeypatch.setattr(playing, "_ARRIVALS", 30_000)


def test_the_default_earns_most_and_keeps_the_best_guarantee_as_its_floor(hasty):
    market = demo(400)
    made, safest = plan(market), plan(market, "paper")
    values = {entry.policy: entry.value for entry in made.comparison}
    assert list(values) == Planner(market).fitting()
    assert made.policy == max(values, key=values.get) == "price"
    assert (made.guarantee, made.floor, made.lp_value) == (None, safest.guarantee, safest.lp_value)
    assert values["price"] > made.floor * made.lp_value
    assert plan(market).hash == made.hash


def test_bad_prices_are_not_chosen(hasty, monkeypatch):
    def too_dear(market, f, rng, ahead):
        rule = price.price(market, f, rng, ahead)
        return rule._replace(table=rule.table + np.float32(1000))

    monkeypatch.setitem(POLICIES, "price", replace(price.PRICE, guide=too_dear))
    assert plan(demo(400)).policy != "price"


def test_fractional_rates_leave_sms_floor_and_no_warning(hasty, caplog):
    market = demo(200)
    made = plan(replace(market, rate=market.rate * 0.7))
    assert made.floor == POLICIES["sm"].guarantee
    assert not caplog.records


def test_a_winner_that_falls_short_of_the_floor_is_warned_of(hasty, caplog):
    rare_and_dear = build_market("m", "ab", "xy", [0, 1], [0, 1], weight=[1, 1e9], rate=[1, 1e-7])
    made = plan(rare_and_dear)
    assert f"auto chose {made.policy} for market 'm', but in simulation it earned 1" in caplog.text
    assert "below the floor of 63.8" in caplog.text


@pytest.mark.parametrize(("ci95", "is_warned_of"), [(0.9, True), (1.1, False)])
def test_a_shortfall_within_the_interval_is_not_warned_of(caplog, ci95, is_warned_of):
    made = plan(build_market("m", "a", "x", [0], [0], weight=100), "sm")
    winner = Candidate("sm", value=made.floor * 100 - 1, ci95=ci95, trials=9, guarantee=made.floor)
    auto.check_floor(replace(made, comparison=(winner,)))
    assert bool(caplog.records) == is_warned_of


def test_backfill_on_edge_weights_leaves_no_floor(hasty):
    assert plan(advertising(200), backfill=True).floor is None


@pytest.mark.parametrize("dead", [{}, {"rate": 0}, {"limits": 0}, {"weight": 0}, {"rate": 0.01}])
def test_a_market_of_one_edge(hasty, dead):
    made = plan(build_market("m", "a", "x", [0], [0], **dead))
    assert max(entry.value for entry in made.comparison) == (dead in ({}, {"rate": 0.01}))


@pytest.mark.parametrize("chance", [1, 1e-2, 1e-6])
def test_a_huge_market_is_tried_in_miniature(hasty, monkeypatch, chance):
    monkeypatch.setattr(auto, "_MINIATURE_HORIZON", 30_000)
    market = advertising(200, impressions=10**10)
    capacity = (market.capacity * chance).astype(np.int64)
    market = replace(
        market,
        probability=market.probability * chance,
        limits=Limits.of(len(market.advertisers), capacity),
    )
    made = plan(market)
    assert made.market is market
    assert made.lp_value == pytest.approx(solve_sm_lp(market).value)
    assert 0.96 < max(entry.value for entry in made.comparison) / made.lp_value < 1.01


def test_on_a_real_log_it_keeps_up_with_greedy(data_folder):
    market, log = Market.read(data_folder / "zozo-men"), data_folder / "zozo-men/arrivals.csv"
    chosen, greedy = (
        replay(plan(market, policy), read_log(log, market)).score.total.ratio()
        for policy in ("auto", "greedy")
    )
    assert chosen >= greedy - 0.002
