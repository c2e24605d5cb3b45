"""What a budget means to a steady market: a capacity where it can, or else a lower guarantee."""

import numpy as np

from stream_matcher.market.limits import UNLIMITED
from stream_matcher.market.model import Market
from stream_matcher.market.money import cost_in_units
from stream_matcher.numerics.arrays import Flags, Floats, Ints


def cost_range(market: Market) -> tuple[Ints, Ints]:
    """The least and the most that a match costs each advertiser."""
    rules, cheapest = market.targeting, market.highest_weight.copy()
    np.minimum.at(
        cheapest, rules.advertiser if rules else market.edge_advertiser, (rules or market).weight
    )
    return cost_in_units(cheapest), cost_in_units(market.highest_weight)


def has_real_budget(market: Market) -> Flags:
    """Whose budget can run out before its capacity does."""
    budget, (_, dearest) = market.limits.budget, cost_range(market)
    return np.asarray(
        (budget < UNLIMITED) & (dearest > 0) & (budget // dearest.clip(1) < market.capacity)
    )


def guarantee_with_money(market: Market, f: Floats, without_money: float) -> float:
    """What is left of SM's guarantee where a match is refused because its cost does not fit.

    Let k be an advertiser's budget over its largest weight. It spends at least the lesser of what
    SM proposes and its budget less that weight. Proposals vary most when all have the largest
    weight, so it earns at least E[min(Poisson(k), k − 1)] / k of its part of the LP.

    If its capacity b can run out too, the two losses are at worst added. That of the capacity is
    1 − E[min(Poisson(b), b)] / b.
    """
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
