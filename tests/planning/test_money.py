"""Which policies take budgets, what is guaranteed with them, and the LPs that hold them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import poisson

from stream_matcher import InputError, plan
from stream_matcher.evaluation.generate import adwords, draw_log, publisher
from stream_matcher.evaluation.replay import replay
from stream_matcher.limits import MAX_CAPACITY
from stream_matcher.market.limits import Limits
from stream_matcher.market.model import build_market
from stream_matcher.market.money import budget_in_units
from stream_matcher.planning.playing import Player
from stream_matcher.planning.traffic import draw_traffic
from stream_matcher.times.grammar import DAY_MS


def budgeted(weights, rates, budget, capacity=MAX_CAPACITY, copies=1):
    """Advertisers that each have these types to themselves."""
    edges, owners = np.arange(copies * len(weights)), np.repeat(range(copies), len(weights))
    return build_market(
        "m",
        [f"a{n}" for n in range(copies)],
        [f"t{n}" for n in edges],
        owners,
        edges,
        weight=np.tile(weights, copies),
        rate=np.tile(rates, copies),
        limits=Limits.of(copies, capacity, budget=budget_in_units(budget)),
    )


def test_ew_and_vw_fit_just_where_a_budget_comes_down_to_a_capacity():
    assert plan(budgeted([3, 3], [4, 4], budget=10), "vw").lp_value == pytest.approx(9)
    with pytest.raises(InputError, match=r"'a0' has a budget and several weights\. Policy sm fits"):
        plan(budgeted([3, 1], [4, 4], budget=10), "ew")


@pytest.mark.parametrize(("k", "proved"), [(2, 0.432), (3, 0.584), (100, 1 - 1 / math.e)])
def test_sm_earns_its_guarantee_where_a_small_bid_blocks_a_large_one(k, proved):
    made = plan(budgeted([1, 0.001], [k - 0.005, 5], budget=k, copies=200), "sm")
    assert made.guarantee == pytest.approx(proved, abs=0.001)
    player, periods = Player.of_trials([made]), 400 // k
    for batch in draw_traffic(made.market, range(periods), np.random.default_rng(0)):
        player.play(batch)
    earned = player.delivered[0, 1].sum() / periods / made.lp_value
    assert earned > made.guarantee - 0.005
    assert earned < 1 - 1 / math.e or k == 100, (
        "without money's own bound, the claim would be false"
    )


def test_a_capacity_beside_a_budget_lowers_the_guarantee():
    def loss(mean, cap):
        counts = np.arange(100)
        return 1 - poisson.pmf(counts, mean) @ np.minimum(counts, cap) / mean

    made = plan(budgeted([1, 0.1], [3, 10], budget=3.5, capacity=8), "sm")
    assert made.guarantee == pytest.approx(1 - loss(3.5, 2.5) - loss(8, 8))


@pytest.mark.parametrize("spread", [0, 0.3], ids=["a flow", "HiGHS"])
def test_the_optimum_of_a_log_is_the_lp_written_out(spread):
    rng, days = np.random.default_rng(1), 4
    sold, _ = publisher(6, impressions=200, days=days)
    weight = (sold.weight * rng.lognormal(0, spread, len(sold.weight))).round(5)
    limits = Limits.of(
        6, **sold.limits.columns | {"capacity": 30, "budget": sold.limits.totals[1] // 2}
    )
    shape = sold.name, sold.advertisers, sold.types, sold.edge_advertiser, sold.edge_type
    settings = replace(sold.settings, attributes=())
    market = build_market(*shape, weight=weight, rate=sold.rate, limits=limits, settings=settings)
    (log,) = draw_log(market, days)

    first_day = log.times_ms[0] // DAY_MS
    day, edge = (each.ravel() for each in np.indices((days, len(weight))))
    u, v, w = market.edge_advertiser[edge], market.edge_type[edge], market.weight[edge]
    start, end = (ms // DAY_MS - first_day for ms in (limits.start_ms, limits.end_ms))
    rows = []
    for d in range(days):
        today = np.array(log.types)[log.times_ms // DAY_MS == first_day + d].tolist()
        rows += [((day == d) & (v == t), today.count(name)) for t, name in enumerate(market.types)]
        for a in range(len(start)):
            due = np.clip((d + 1 - start[a]) / (end[a] - start[a]), 0, 1)
            rows.append(((day == d) & (u == a), 30 * (start[a] <= d < end[a])))
            rows.append((((day == d) & (u == a)) * w, limits.budget[a] / 1e7))
            rows.append((((day <= d) & (u == a)) * w, limits.totals[1, a] / 1e7 * due))
    best = linprog(-w, np.array([row for row, _ in rows], float), [limit for _, limit in rows])
    score = replay(plan(market, "greedy"), [log]).score
    assert score.total.optimum == pytest.approx(-best.fun, rel=1e-5)
    assert score.total.values[0] < score.total.optimum


@pytest.mark.slow
def test_auto_nearly_earns_the_lp_over_flights_where_even_shares_cannot():
    market, rates = publisher(15, impressions=3000, days=6)
    log = list(draw_log(market, 6, rates=rates))
    made = plan(market)
    auto, greedy = (replay(each, log).score.total for each in (made, plan(market, "greedy")))
    assert auto.ratio() > 0.985 > greedy.ratio()
    assert auto.values[0] > 6 * made.lp_value


@pytest.mark.slow
def test_auto_nearly_earns_the_lp_of_a_keyword_auction():
    market = adwords(40, queries=4800)
    log = list(draw_log(market, 3))
    auto, greedy = (replay(plan(market, p), log).score.total.ratio() for p in ("auto", "greedy"))
    assert auto > 0.985 > 0.96 > greedy
