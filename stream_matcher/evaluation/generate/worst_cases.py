"""Markets on which a policy earns little more than its guarantee.

Each repeats one small block until it has about the edges asked for, as the guarantees are for
large markets. The weights steer the LP, and tell the kinds of edge or advertiser apart.
"""

from collections.abc import Callable, Sequence

import numpy as np

from stream_matcher.evaluation.generate.realistic import numbered
from stream_matcher.market.model import Market, build_market


def large_edges(edges: int = 3_000) -> Market:
    """For EW: each vertex is full, and one of its edges has the highest f there is, 1 − 1/e."""
    block = [((v + step) % 7, v, w) for v in range(7) for step, w in ((0, 3), (1, 2), (3, 1))]
    return _repeat("large-edges", block, edges)


def small_edges(edges: int = 3_000) -> Market:
    """For EW: rates and capacities of 3, which round to small edges only."""
    return _repeat("small-edges", [(0, 0, 1)], edges, rate=3, capacity=3)


def cycles(edges: int = 3_000) -> Market:
    """For VW: two types that share two advertisers, which can round to the cycle C1."""
    return _repeat("cycles", [(u, v, 1) for u in range(2) for v in range(2)], edges)


def lopsided(edges: int = 3_000) -> Market:
    """For VW: a full advertiser among part-filled ones, which needs the second modification."""
    full = [(0, v, 10) for v in range(3)]
    others = [(1, 0, 1), (2, 1, 5), (3, 1, 4), (4, 2, 5), (5, 2, 4)]
    return _repeat("lopsided", full + others, edges)


def trickle(edges: int = 3_000) -> Market:
    """For SM: rare types and uncertain offers that just fill each advertiser."""
    return _repeat("trickle", [(0, v, 1 + v) for v in range(4)], edges, rate=0.5, probability=0.5)


def coin_flips(edges: int = 3_000) -> Market:
    """For sm-uniform: p = ½, and each type's second choice is as busy as its first."""
    block = [((v + step) % 7, v, 1) for v in range(14) for step in (0, 1, 3)]
    return _repeat("coin-flips", block, edges, probability=0.5)


WORST_CASES: dict[str, Callable[[int], Market]] = {
    family.__name__.replace("_", "-"): family
    for family in (large_edges, small_edges, cycles, lopsided, trickle, coin_flips)
}


def _repeat(
    name: str,
    block: Sequence[tuple[int, int, int]],
    edges: int,
    *,
    rate: float = 1.0,
    capacity: int = 1,
    probability: float = 1.0,
) -> Market:
    """Disjoint copies of a block of (advertiser, type, weight)."""
    u, v, weight = np.array(block).T
    count = max(1, edges // len(block))
    advertisers, types = int(u.max()) + 1, int(v.max()) + 1
    number = np.arange(count)[:, None]
    return build_market(
        name=name,
        advertisers=numbered("advertiser", count * advertisers),
        types=numbered("segment", count * types),
        edge_advertiser=(number * advertisers + u).ravel(),
        edge_type=(number * types + v).ravel(),
        weight=np.tile(weight, count),
        probability=probability,
        rate=rate,
        limits=capacity,
    )
