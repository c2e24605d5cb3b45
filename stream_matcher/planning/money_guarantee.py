"""What is left of SM's guarantee where a match is refused because its cost does not fit a budget.

Let k be an advertiser's budget over its largest weight. It spends at least the lesser of what SM
proposes and its budget less that weight. Proposals vary most when all have the largest weight, so
it earns at least E[min(Poisson(k), k − 1)] / k of its part of the LP.

If its capacity b can run out too, the two losses are at worst added. That of the capacity is
1 − E[min(Poisson(b), b)] / b.
"""

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Floats
from stream_matcher.planning.stages import cost_range, has_real_budget


def guarantee_with_money(market: Market, f: Floats, without_money: float) -> float:
    """For a steady market: each advertiser's own guarantee, weighted by its part of the LP."""
    parts = np.bincount(
        market.edge_advertiser, f * market.probability * market.weight, len(market.capacity)
    )
    spenders = np.flatnonzero(has_real_budget(market) & (parts > 0))
    if not len(spenders):
        return without_money
    cheapest, dearest = (costs[spenders] for costs in cost_range(market))
    budget, capacity = market.limits.budget[spenders], market.capacity[spenders]
    k = budget / dearest
    ratio = _mean_of_lesser(k, (k - 1).clip(0)) / k
    b = capacity.astype(np.float64)
    can_fill = (cheapest == 0) | (capacity < budget // cheapest.clip(1))
    ratio -= np.where(can_fill, 1 - _mean_of_lesser(b, b) / b, 0)
    loss = parts[spenders] @ (without_money - ratio.clip(0, without_money))
    return float(without_money - loss / parts.sum())


def _mean_of_lesser(mean: Floats, cap: Floats) -> Floats:
    """E[min(Poisson(mean), cap)]."""
    from scipy.special import pdtr, pdtrc  # slow to import

    whole = np.floor(cap)
    below = np.where(whole > 0, mean * pdtr((whole - 1).clip(0), mean), 0)
    return np.asarray(below + cap * pdtrc(whole, mean))
