"""The paper's figures, on the neighbourhoods that its proofs name as the worst.

A neighbourhood is a list of (advertiser, type, F). Dummies complete its degrees.
"""

import math
from functools import partial

import numpy as np
import pytest

from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.results import MATCHED
from stream_matcher.matching.rules.copies import EDGE
from stream_matcher.planning.policies import ew, vw
from stream_matcher.planning.rounding import deal
from tests.deciding import play
from tests.planning.graphs import market_of, matches_by_edge

BLOCKS, PERIODS = 2000, 1000
LARGE_AND_SMALL = [(0, 0, 2), (0, 1, 1)]
THREE_SMALL = [(0, 0, 1), (0, 1, 1), (0, 2, 1)]
SMALL_BESIDE_TWO_LARGE = [(0, 0, 2), (0, 1, 1), (1, 1, 2)]
C1 = [(0, 0, 2), (1, 0, 1), (0, 1, 1), (1, 1, 2)]

ew1, ew2 = partial(ew.ew, q=0.0), partial(ew.ew, q=1.0)


def planned(guide, k, block):
    """A plan for many blocks, whose edges stay in the order given: by type, then advertiser."""
    u, v, units = np.array(block).T
    number = np.arange(BLOCKS)[:, None]
    market = market_of((number * (u.max() + 1) + u).ravel(), (number * (v.max() + 1) + v).ravel())
    rule = guide(market, np.tile(units / k, BLOCKS), np.random.default_rng(0))
    return Plan(market, "test", 0, rule, 0.0)


def chances(guide, k, block, periods=PERIODS):
    """That each edge of a block is matched."""
    return matches_by_edge(planned(guide, k, block), periods).reshape(BLOCKS, -1).mean(axis=0)


def test_ew0_matches_an_edge_of_the_first_matching_and_of_the_second():
    plan = planned(ew.ew0, 2, [(0, 0, 1), (0, 1, 1)])
    engine, rng, n = Engine(plan), np.random.default_rng(0), plan.market.horizon
    on_first = on_second = 0
    for period in range(PERIODS):
        types = rng.integers(n, size=n)
        matched = play(engine, types, periods=period).result == MATCHED
        first_position = np.full(n, n)
        np.minimum.at(first_position, types, np.arange(n))
        is_first = first_position[types] == np.arange(n)
        on_first += (matched & is_first).sum()
        on_second += (matched & ~is_first).sum()
    # Each block has one edge in M1, which only a first arrival tries, and one in M2.
    assert on_first / BLOCKS / PERIODS == pytest.approx(0.5808, abs=0.001)
    assert on_second / BLOCKS / PERIODS == pytest.approx(0.1485, abs=0.001)


def test_ew0_matches_an_edge_of_both_matchings():
    assert chances(ew.ew0, 2, [(0, 0, 2)])[0] == pytest.approx(0.6321, abs=0.001)


@pytest.mark.slow
def test_ew1_on_a_large_edge_and_a_small_one_of_type_gamma_2():
    large, small = chances(ew1, 3, LARGE_AND_SMALL, periods=4 * PERIODS)
    assert large * 3 / 2 == pytest.approx(0.67780, abs=0.0008)  # the paper prints 0.679417
    assert small * 3 == pytest.approx(0.751066, abs=0.0015)


def test_ew1_on_small_edges_of_type_gamma_1():
    assert chances(ew1, 3, THREE_SMALL).sum() == pytest.approx(0.751066, abs=0.001)


@pytest.mark.parametrize(
    ("block", "large_ratio"), [(LARGE_AND_SMALL, 0.8539), (SMALL_BESIDE_TWO_LARGE, 0.871245)]
)
def test_ew2_on_a_large_edge_and_a_small_one(block, large_ratio):
    large, small, *_ = chances(ew2, 3, block)
    assert large * 3 / 2 == pytest.approx(large_ratio, abs=0.002)
    assert small * 3 == pytest.approx(0.4455, abs=0.0025)


def test_vw_on_an_advertiser_in_a_c1_cycle():
    assert chances(vw.vw, 3, C1).sum() / 2 == pytest.approx(1 - 2 / math.e**2, abs=0.001)


def test_the_second_modification_mends_the_papers_example():
    def unmodified(*arguments):
        rule = vw.vw(*arguments)
        return rule._replace(share=np.full_like(rule.share, 1 / 3))

    example = [(0, 0, 2), (1, 0, 1), (0, 1, 1), (2, 1, 2)]
    before = chances(unmodified, 3, example, periods=400)[[0, 2]].sum()
    after = chances(vw.vw, 3, example, periods=400)[[0, 2]].sum()
    assert before == pytest.approx(1 - 20 / (9 * math.e**2), abs=0.002)
    assert after == pytest.approx(1 - 0.404667 * math.exp(-1) * 1.6, abs=0.002)  # cases 1 and 3


# A type's neighbours: F of its edge to each, F of that advertiser's other edges, and H'.
CASES = {
    "1": [(1, [], 0.1), (2, [1], 0.9)],
    "2": [(1, [1], 0.15), (2, [1], 0.85)],
    "3": [(2, [], 0.6), (1, [2], 0.4)],
    "3, three small edges": [(2, [], 0.6), (1, [1, 1], 0.4)],
    "4": [(1, [], 0.1), (1, [2], 0.45), (1, [1, 1], 0.45)],
    "5": [(1, [1], 0.2), (1, [2], 0.4), (1, [1, 1], 0.4)],
    "6": [(1, [], 0.15), (1, [1], 0.2), (1, [2], 0.65)],
    "7": [(1, [], 0.1), (1, [], 0.1), (1, [2], 0.8)],
    "8": [(1, [], 0.25), (2, [], 0.75)],
    "9": [(1, [1], 0.3), (2, [], 0.7)],
    "10": [(1, [1], 0.25), (1, [1], 0.25), (1, [1, 1], 0.5)],
    "11": [(2, [1], 1 - 0.2744), (1, [2], 0.2744)],
    "12": [(2, [1], 1 - 0.15877), (1, [1, 1], 0.15877)],
    "6, with a dummy": [(1, [1], 0.2), (1, [2], 0.65)],
    "none: all full": [(1, [2], 1 / 3), (1, [1, 1], 1 / 3), (1, [2], 1 / 3)],
    "none: none full": [(1, [], 1 / 3), (1, [1], 1 / 3), (1, [1], 1 / 3)],
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("step", [1, -1])
def test_each_case_of_the_second_modification(case, step):
    neighbours = CASES[case][::step]
    block = [(u, 0, units) for u, (units, _, _) in enumerate(neighbours)]
    others = [(u, units) for u, (_, more, _) in enumerate(neighbours) for units in more]
    block += [(u, v, units) for v, (u, units) in enumerate(others, start=1)]
    u, v, units = np.array(block).T
    market = market_of(u, v)
    copies = deal(market, units, 3)
    share = vw.second_modification(copies)
    found = [share[0][copies.slots[0, :, EDGE] == edge].sum() for edge in range(len(neighbours))]
    expected = np.array([value for _, _, value in neighbours])
    assert found == pytest.approx(expected)

    # Online, a period's first arrival goes to each neighbour in proportion to H'.
    plan = Plan(market, "vw", 0, vw.vw(market, units / 3, np.random.default_rng(0)), 0.0)
    edges = play(Engine(plan), np.zeros(40_000, dtype=int), periods=np.arange(40_000)).edge
    assert np.bincount(edges) / len(edges) == pytest.approx(expected / expected.sum(), abs=0.01)
