"""The paper's LPs as min-cost flows."""

import math

import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Flags, Floats, Ints
from stream_matcher.numerics.circulation import HUB, Network, min_cost_circulation
from stream_matcher.planning.lp.problem import Problem, Solution

# Any k edges of an advertiser carry at most g(k), which is 1 from k = 3 on.
G1, G2 = 1 - math.exp(-1), 1 - math.exp(-2)
# As g is concave, g(k) = Σ δj · min(k, j) over j = 1, 2, 3.
DELTAS = (2 * G1 - G2, 2 * G2 - G1 - 1, 1 - G2)

_NO_EDGE = -1


def solve_main_lp(market: Market) -> Solution:
    """The paper's benchmark LP (section 2.1), for whole rates and p = 1.

        maximize    Σ w·f
        subject to  Σ f ≤ 1 at each type and each advertiser
                    f ≤ 1 − 1/e on each edge
                    f + f' ≤ 1 − 1/e² on any two edges of an advertiser

    That is over unit copies. An edge's f here is the sum over its b · r copies.
    """
    lp = Problem.of(market, market.rate)
    # With three copies at either end, the first constraint implies the other two.
    is_limited = np.maximum(market.capacity[lp.advertiser], market.rate[lp.type]) < len(DELTAS)
    return lp.solution(max_value_flow(lp, is_limited))


def max_value_flow(lp: Problem, is_limited: Flags) -> Floats:
    """The best f where p = 1. Limited edges also obey g."""
    if not len(lp.edges):
        return np.zeros(0)
    network, edges = build_network(lp, is_limited)
    flow = np.bincount(edges + 1, min_cost_circulation(network), len(lp.edges) + 1)
    return np.asarray(flow[1:], dtype=np.float64)


def build_network(lp: Problem, is_limited: Flags) -> tuple[Network, Ints]:
    """Flow goes from the hub to types, to advertisers and back. Also gives each arc's edge."""
    supply, intake = lp.rate, lp.capacity
    types = HUB + 1 + np.arange(len(supply))
    advertisers = types[-1] + 1 + np.arange(len(intake))
    free = np.flatnonzero(~is_limited)
    u, v = lp.advertiser[free], lp.type[free]
    has_free = np.bincount(u, minlength=len(intake)) > 0
    arcs: list[tuple[ArrayLike, ...]] = [
        (HUB, types, supply, _NO_EDGE),
        (types[v], advertisers[u], np.minimum(supply[v], intake[u]), free),
        (advertisers[has_free], HUB, intake[has_free], _NO_EDGE),
    ]
    # An advertiser has a gate for each j. It takes δj from each edge and j · δj in all.
    limited = np.flatnonzero(is_limited)
    gated, gate = np.unique(lp.advertiser[limited], return_inverse=True)
    b, v = lp.market.capacity[gated], lp.type[limited]
    for j, delta in enumerate(DELTAS, start=1):
        gates = advertisers[-1] + j + len(DELTAS) * np.arange(len(gated))
        arcs += [
            (types[v], gates[gate], delta * b[gate] * lp.market.rate[v], limited),
            (gates, np.where(has_free[gated], advertisers[gated], HUB), j * delta * b, _NO_EDGE),
        ]
    columns = zip(*(np.broadcast_arrays(*block) for block in arcs), strict=True)
    tail, head, capacity, edges = map(np.concatenate, columns)
    cost = -np.append(lp.gain, 0.0)[edges]
    return Network(tail.astype(np.int32), head.astype(np.int32), capacity, cost), edges
