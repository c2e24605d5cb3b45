from dataclasses import replace

import numpy as np
import pytest

from stream_matcher import Market, plan
from stream_matcher.evaluation.generate import advertising
from stream_matcher.evaluation.optimum import Hindsight
from stream_matcher.evaluation.simulate import simulate
from stream_matcher.market.model import Settings, build_market
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.loop.graph import build_graph
from stream_matcher.matching.plan.file import decode_plan, encode_plan
from stream_matcher.matching.rule import UNIT
from stream_matcher.matching.rules.price import PriceRule, profit, quote_at
from stream_matcher.planning import prices
from stream_matcher.planning.playing import Player
from stream_matcher.planning.policies.price import ForecastRounds
from stream_matcher.planning.traffic import draw_traffic, type_indices
from stream_matcher.times.grammar import DAY_MS
from tests.deciding import play

SWING = (1 + 0.6 * np.cos(np.arange(24) * np.pi / 12)) / 24


@pytest.fixture
def hasty(monkeypatch):
    """A fifth of the usual effort."""
    monkeypatch.setattr(ForecastRounds, "MAX_ROUNDS", 100)


def ratio_under(made, truth, periods=40):
    rng, hindsight = np.random.default_rng(0), Hindsight(truth)
    value = optimum = 0.0
    for _ in range(periods):
        (batch,) = draw_traffic(truth, range(1), rng)
        value += Player.of_trials([made]).play(batch)[0].value.sum()
        optimum += hindsight.optimum(np.bincount(type_indices(batch), minlength=len(truth.types)))
    return value / optimum


def test_a_lone_advertisers_prices_solve_bellmans_equation(hasty, monkeypatch):
    monkeypatch.setattr(ForecastRounds, "markdowns", (1,))
    weight, rate, chance = np.array([1.0, 3.0, 8.0]), np.array([40, 18, 6]), 0.5
    market = build_market(
        "m", "a", "xyz", [0] * 3, range(3), weight=weight, rate=rate, probability=chance, limits=4
    )
    value, exact = np.zeros(5), []
    for _ in range(6400):  # in continuous time, 100 steps to an arrival
        exact.append(np.diff(value))
        value[1:] += np.maximum(0, weight - exact[-1][:, None]) @ (chance * rate / 6400)
    np.testing.assert_allclose(
        plan(market, "price").rule.table[0, :, :4], exact[-100::-100], atol=0.08
    )


@pytest.mark.parametrize(
    ("market", "least"),
    [
        (advertising(1000), 0.97),
        (advertising(600, impressions=300_000), 0.99),
        (advertising(600, impressions=3000, clicks=True), 0.97),
    ],
    ids=["small capacities", "large capacities", "clicks"],
)
def test_it_nears_the_optimum_and_beats_greedy_and_sm(hasty, market, least):
    trials = max(2, 30_000 // market.horizon)
    priced, *others = simulate(market, ["price", "greedy", "sm"], trials=trials).results
    assert priced.ratio > max(least, *(other.ratio for other in others))


def test_tiny_probabilities_and_fractional_rates(hasty):
    market = advertising(300, impressions=1000)
    market = replace(market, rate=market.rate * 500.5, probability=market.probability / 500)
    priced, greedy = simulate(market, ["price", "greedy"], trials=6).results
    assert priced.ratio > max(0.95, greedy.ratio + 0.05)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_unit_of_weight_does_not_matter(hasty, scale):
    market = advertising(300)
    scaled = replace(market, weight=market.weight * scale)
    ratios = [ratio_under(plan(each, "price"), each) for each in (market, scaled)]
    assert ratios[1] == pytest.approx(ratios[0], abs=0.003)


def test_with_equal_weights_it_declines_nothing_however_high_the_demand(hasty):
    made = plan(build_market("m", "a", "x", [0], [0], weight=0.1, rate=5000, limits=3), "price")
    assert play(Engine(made), [0] * 4).value.tolist() == [0.1, 0.1, 0.1, 0]


def test_ties_are_drawn_evenly(hasty):
    market = build_market("m", "abc", "x", range(3), [0] * 3, rate=0, limits=10**6)
    edges = play(Engine(plan(market, "price")), [0] * 30_000).edge
    np.testing.assert_allclose(np.bincount(edges), 10_000, atol=300)


def test_prices_are_marked_down_by_the_share_that_earns_most(hasty, monkeypatch):
    def table_with(*markdowns):
        monkeypatch.setattr(ForecastRounds, "markdowns", markdowns)
        return plan(advertising(100), "price").rule.table

    np.testing.assert_allclose(table_with(0, 0.99), 0.99 * table_with(1), rtol=1e-6)


@pytest.mark.parametrize(
    ("gone", "volume", "units", "expected"),
    [(0.5, 0, 1, 8), (0.5, 0, 4, 2), (0.5, 0.5, 1, 12), (0.75, 0, 2, 3)],
    ids=["the last unit", "more room", "between two volumes", "half the traffic to come"],
)
def test_a_price_is_read_from_the_table_by_room_traffic_and_volume(gone, volume, units, expected):
    table = np.array([[[8, 6, 4, 2, 0]], [[16, 12, 8, 4, 0]]], dtype=np.float32)
    rule = PriceRule(table, np.array([[0.0, 3, 1]]), np.zeros(0), swing=0.0, horizon=1)
    graph = build_graph(build_market("m", "a", "x", [0], [0], weight=20, limits=4))
    quote, room = quote_at(rule, gone, volume), np.array([units * UNIT])
    assert 20 - profit(rule, quote, graph, room, 0, is_listed=False) == pytest.approx(expected)


@pytest.mark.slow
def test_a_clock_corrects_for_the_real_volume(hasty):
    market = replace(advertising(1000, daily=True), profile=SWING)
    made = plan(market, "price")
    trusting = replace(made, market=replace(market, settings=Settings()))
    for volume in (0.65, 1.4):
        truth = replace(market, rate=market.rate * volume)
        assert ratio_under(made, truth) > max(0.96, ratio_under(trusting, truth) + 0.01)


@pytest.mark.slow
def test_an_unknown_swing_does_not_pass_for_a_wrong_volume(hasty):
    market = replace(advertising(1000, daily=True), profile=np.zeros(0))
    made = plan(market, "price")
    for hours in (0, 6, 12, 18):
        swinging = replace(market, profile=np.roll(SWING, hours))
        assert ratio_under(made, swinging) > ratio_under(made, market) - 0.01


def test_a_large_table_is_cut_to_its_limit(hasty, monkeypatch):
    monkeypatch.setattr(prices, "_MAX_CELLS", 1500)
    market = advertising(300, impressions=3000)
    made = plan(market, "price")
    assert made.rule.table.size <= 1500
    assert ratio_under(made, market) > 0.96


def test_the_plan_is_reproducible_and_survives_its_file(hasty):
    market = advertising(200, daily=True)
    made = plan(market, "price", seed=3)
    assert encode_plan(plan(market, "price", seed=3)) == encode_plan(made)
    assert ratio_under(decode_plan(encode_plan(made)), market, 3) == ratio_under(made, market, 3)


@pytest.mark.parametrize(
    ("name", "trials", "least"),
    [
        ("hi-tech", 2000, 0.968),
        ("caltech36", 200, 0.968),
        ("ce-gn", 100, 0.994),
        ("beause", 100, 0.996),
        ("gmission", 60, 0.977),
    ],
)
def test_real_markets(data_folder, name, trials, least):
    (result,) = simulate(Market.read(data_folder / name), ["price"], trials=trials).results
    assert result.ratio >= least


def test_a_wrong_volume_on_a_real_market(data_folder, hasty):
    market = replace(
        Market.read(data_folder / "gmission"), profile=SWING, settings=Settings(DAY_MS)
    )
    made = plan(market, "price")
    for volume in (0.65, 0.8, 1.4):
        assert ratio_under(made, replace(market, rate=market.rate * volume), 12) >= 0.965
