"""What all of the paper's LPs share: types supply traffic, and advertisers take it over edges."""

from dataclasses import dataclass

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Floats, Indices, Ints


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
