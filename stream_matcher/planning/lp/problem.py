"""What all of the paper's LPs share: types supply traffic, and advertisers take it over edges.

Such a problem is solved as a min-cost flow where it is one, and otherwise by SciPy's HiGHS.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which loads a part only when it is used
from numpy.typing import ArrayLike

from stream_matcher.market.model import Market
from stream_matcher.market.money import in_currency
from stream_matcher.numerics.arrays import Flags, Floats, Indices, Ints
from stream_matcher.numerics.circulation import HUB, Network, min_cost_circulation

# Any k edges of an advertiser carry at most g(k), which is 1 from k = 3 on.
G1, G2 = 1 - math.exp(-1), 1 - math.exp(-2)
# As g is concave, g(k) = Σ δj · min(k, j) over j = 1, 2, 3.
DELTAS = (2 * G1 - G2, 2 * G2 - G1 - 1, 1 - G2)

_NO_EDGE = -1


@dataclass(frozen=True)
class Solution:
    f: Floats  # the paper's f, for each of the market's edges: expected offers in a period
    value: float


@dataclass(frozen=True)
class Problem:
    """The edges that can earn something, with rates and capacities cut to what they can carry.

    The cut changes no solution. It keeps an unlimited advertiser from setting the solvers' scale.
    """

    market: Market
    edges: Ints  # their indices in the market
    advertiser: Indices
    type: Indices
    probability: Floats
    gain: Floats
    rate: Floats
    capacity: Floats

    @classmethod
    def of(cls, market: Market, rate: Floats | Ints) -> "Problem":
        gain = market.probability * market.weight
        is_open = (market.capacity[market.edge_advertiser] > 0) & (rate[market.edge_type] > 0)
        edges = np.flatnonzero(is_open & (gain > 0))
        u, v, p = market.edge_advertiser[edges], market.edge_type[edges], market.probability[edges]
        supply = np.minimum(rate, np.bincount(v, market.capacity[u] / p, len(rate)))
        reach = np.bincount(u, supply[v] * p, len(market.capacity))
        capacity = np.minimum(market.capacity, 2 * reach)  # twice, so that the cut never binds
        return cls(market, edges, u, v, p, gain[edges], supply, capacity)

    def solution(self, flow: Floats) -> Solution:
        f = np.zeros(len(self.market.weight))
        f[self.edges] = flow
        return Solution(f, float((flow * self.gain).sum()))

    def least_mean_gain(self) -> float:
        """A lower bound on the best value for each unit of flow. It sets HiGHS's scale."""
        u, v = self.advertiser, self.type
        supply, intake = self.rate[v], self.capacity[u] / self.probability
        one_edge = self.gain * np.minimum(supply, intake)
        spread = self.gain * np.minimum(supply / np.bincount(v)[v], intake / np.bincount(u)[u])
        most_flow = min(self.rate.sum(), self.capacity.sum() / self.probability.min())
        return float(max(one_edge.max(), spread.sum()) / most_flow)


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


def max_value_offers(lp: Problem, spenders: Flags | None = None) -> Floats:
    """The best f of SM's LP, in which `spenders` are also held to their budgets."""
    matrix, limits = vertex_constraints(lp)
    # HiGHS's tolerances are absolute, so a typical gain must be about 1.
    scale = lp.least_mean_gain()
    if spenders is not None:
        budgets = in_currency(lp.market.limits.budget[spenders])
        shape = len(spenders), len(lp.edges)
        spend = scipy.sparse.csr_array(
            (lp.gain / scale, (lp.advertiser, np.arange(shape[1]))), shape
        )
        matrix = scipy.sparse.vstack([matrix, spend[np.flatnonzero(spenders)]])
        limits = np.append(limits, budgets / scale)
    return maximize(lp.gain / scale, matrix, limits)


def vertex_constraints(lp: Problem) -> tuple[Any, Floats]:
    """The rows Σ f ≤ r for each type and Σ p·f ≤ b for each advertiser."""
    limits = np.concatenate([lp.rate, lp.capacity])
    rows = np.concatenate([lp.type, len(lp.rate) + lp.advertiser])
    columns = np.tile(np.arange(len(lp.edges)), 2)
    entries = np.concatenate([np.ones(len(lp.edges)), lp.probability])
    return scipy.sparse.csc_array((entries, (rows, columns)), (len(limits), len(lp.edges))), limits


def central_optimum(matrix: Any, limits: Floats, highest: Floats) -> Floats:
    """Maximize Σ f, with f in the middle of all optima.

    Unlike a corner, that breaks few of the rows that are yet to be added.
    """
    with warnings.catch_warnings():
        # SciPy warns that it passes on HiGHS's own option.
        warnings.simplefilter("ignore", scipy.optimize.OptimizeWarning)
        return maximize(
            gain=np.ones(len(highest)),
            matrix=matrix,
            limits=limits,
            bounds=np.column_stack([np.zeros(len(highest)), highest]),
            options={"run_crossover": "off", "presolve": False},
        )


def maximize(gain: Floats, matrix: Any, limits: Floats, **details: Any) -> Floats:
    result = scipy.optimize.linprog(-gain, A_ub=matrix, b_ub=limits, method="highs-ipm", **details)
    if not result.success:
        raise RuntimeError(f"the LP was not solved: {result.message}")
    f: Floats = np.maximum(result.x, 0.0)
    return f
