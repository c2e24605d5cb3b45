from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_matcher.evaluation.generate import advertising, demo
from stream_matcher.planning.lp.paper import solve_main_lp, solve_sm_lp, solve_uniform_lp
from stream_matcher.planning.lp.problem import G1, G2
from tests.planning import written_out
from tests.planning.graphs import at_advertisers, at_types, market_of, markets, seeded

WIDE = st.floats(-6, 9).map(lambda exponent: 10**exponent)
CHANCES = st.sampled_from([1, 0]) | st.floats(0.01, 1)
FRACTIONS = st.just(0) | st.floats(0.001, 50)


def check(market, solution, best):
    assert solution.value == pytest.approx(best, rel=1e-6)
    successes = solution.f * market.probability
    assert solution.value == pytest.approx((successes * market.weight).sum())
    assert (solution.f >= 0).all()
    assert (at_types(market, solution.f) <= market.rate + 1e-7).all()
    assert (at_advertisers(market, successes) <= market.capacity + 1e-7).all()


@seeded
@given(markets() | markets(weights=WIDE))
def test_the_flow_equals_the_written_out_lp_with_rates_and_capacities(market):
    check(market, solve_main_lp(market), written_out.main_lp(market))


@seeded
@given(markets(rates=st.just(1), capacities=st.just(1)))
def test_the_flow_keeps_the_edge_and_pair_constraints(market):
    f = solve_main_lp(market).f
    for advertiser in range(len(market.advertisers)):
        own = np.sort(f[market.edge_advertiser == advertiser])
        assert own[-1:].sum() <= G1 + 1e-12
        assert own[-2:].sum() <= G2 + 1e-12


@pytest.mark.parametrize("market", [demo(1500), advertising(200, impressions=50)], ids=repr)
def test_the_flow_equals_the_written_out_lp_where_paths_are_long(market):
    check(market, solve_main_lp(market), written_out.main_lp(market))


@seeded
@given(
    markets(rates=FRACTIONS, weights=WIDE)
    | markets(rates=FRACTIONS, probabilities=CHANCES)
    | markets(rates=FRACTIONS, probabilities=CHANCES, weights=WIDE)
)
def test_sm_equals_its_written_out_lp(market):
    check(market, solve_sm_lp(market), written_out.sm_lp(market))


@pytest.mark.parametrize("side", ["edge_advertiser", "edge_type"])
def test_sm_equals_its_written_out_lp_where_p_depends_on_one_side(side):
    market = advertising(400, impressions=300)
    market = replace(market, probability=np.linspace(0.1, 1, 40)[getattr(market, side)])
    check(market, solve_sm_lp(market), written_out.sm_lp(market))


@settings(seeded, max_examples=60)
@given(
    markets(size=4, weights=st.just(2), rates=st.integers(0, 2), capacities=st.integers(0, 1)),
    st.sampled_from([1, 0.9, 0.6, 0.5, 0.3, 0.05]),
)
def test_lazy_rows_equal_all_subsets_written_out(market, p):
    market = replace(market, probability=market.probability * p)
    check(market, solve_uniform_lp(market), written_out.uniform_lp(market))


def test_a_set_may_end_within_the_copies_of_a_type():
    market = market_of([0, 0, 1], [0, 1, 1], rate=[3, 2], probability=0.55)
    check(market, solve_uniform_lp(market), written_out.uniform_lp(market))


@pytest.mark.parametrize("solve", [solve_main_lp, solve_sm_lp])
def test_many_light_edges_count_beside_a_heavy_one(solve):
    weight = np.append(1e9, np.tile([30.0, 70.0], 1000))
    u = np.append(0, np.repeat(np.arange(1, 1001), 2))
    light = 70 * G1 + 30 * (G2 - G1) if solve is solve_main_lp else 70
    heavy = 1e9 * G1 if solve is solve_main_lp else 1e9
    value = solve(market_of(u, np.arange(2001), weight=weight)).value
    assert value == pytest.approx(heavy + 1000 * light, rel=1e-6)


def test_a_rare_heavy_edge_and_an_unlimited_advertiser_do_not_set_the_scale():
    market = market_of(
        [0, 1, 2], [0, 1, 1], weight=[1e4, 2e-6, 1e-6], rate=[1e-4, 1e6], limits=[1, 1000, 10**12]
    )
    assert solve_sm_lp(market).value == pytest.approx(1 + 2e-3 + 0.999, rel=1e-6)
