from dataclasses import replace

import numpy as np
import pytest

from stream_matcher.evaluation import optimum
from stream_matcher.evaluation.optimum import Hindsight
from stream_matcher.market.limits import Limits
from stream_matcher.market.model import build_market
from tests.planning.written_out import sm_lp
from tests.random_markets import random_market


def written_out(market, arrived):
    return sm_lp(replace(market, rate=arrived))


@pytest.mark.parametrize("weights", ["equal", "advertiser", "edge"])
@pytest.mark.parametrize("chances", ["sure", "edge"])
def test_equals_the_written_out_lp(weights, chances):
    rng = np.random.default_rng(0)
    for _ in range(25):
        market = random_market(rng, weights=weights, chances=chances)
        arrived = rng.poisson(1.5, len(market.types))
        assert Hindsight(market).optimum(arrived) == pytest.approx(written_out(market, arrived))


def test_the_lp_solver_takes_over_from_long_searches(monkeypatch):
    monkeypatch.setattr(optimum, "_MAX_LOOKS", 0)
    monkeypatch.setattr(optimum, "_SOLVER_SET_UP_LOOKS", 3)
    rng = np.random.default_rng(1)
    for _ in range(10):
        market = random_market(rng)
        arrived = rng.poisson(1.5, len(market.types))
        assert Hindsight(market).optimum(arrived) == pytest.approx(written_out(market, arrived))


def test_huge_counts_scale_the_value():
    rng = np.random.default_rng(2)
    market = random_market(rng, size=30)
    arrived = rng.poisson(2, len(market.types))
    huge = Hindsight(
        replace(market, limits=Limits.of(len(market.capacity), market.capacity * 10**11))
    )
    assert huge.optimum(arrived * 10**11) == pytest.approx(written_out(market, arrived) * 1e11)


def test_tiny_weights_count_beside_huge_ones():
    edges = [0, 1, 1, 2], [0, 1, 2, 1]
    market = build_market("m", "abc", "xyz", *edges, weight=[1e9, 3e-6, 2e-6, 2e-6])
    hindsight = Hindsight(market)
    assert hindsight.optimum(np.array([0, 1, 1])) == pytest.approx(4e-6, rel=1e-12, abs=0)
    assert hindsight.optimum(np.array([1, 1, 1])) - 1e9 == pytest.approx(4e-6, abs=3e-7)


@pytest.mark.parametrize("dead", [{"limits": 0}, {"weight": 0}, {"probability": 0}])
def test_a_market_that_can_earn_nothing(dead):
    assert Hindsight(build_market("m", "a", "x", [0], [0], **dead)).optimum(np.array([5])) == 0
