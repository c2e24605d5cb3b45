"""Turns a market with flights into a few markets that are the same in every period.

The paper's model has one period that repeats. So the planner cuts time into *stages*, in which the
same flights are active, and plans each as such a steady market. There, a total is an even share for
each period, and a budget is also a capacity wherever it comes down to one.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from stream_matcher.limits import MAX_STAGES
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.limits import (
    BUDGET,
    CAPACITY,
    TOTAL_BUDGET,
    TOTAL_CAPACITY,
    TOTALS,
    UNLIMITED,
    Limits,
)
from stream_matcher.market.model import Market
from stream_matcher.market.money import cost_in_units
from stream_matcher.numerics.arrays import Flags, Floats, Ints

_EDGES_IN_ALL_STAGES = 1_000_000


@dataclass(frozen=True)
class SteadyStage:
    start_ms: int
    periods: range  # by number. One stands for a stage with no start or no end
    share: float  # its weight in a mean period
    market: Market
    is_exact: bool  # every advertiser may really spend in each period what `market` says


def cut_into_stages(market: Market, most: int = MAX_STAGES) -> list[SteadyStage]:
    """Where there are more than `most`, or than the market's size allows, neighbours are merged."""
    if market.limits.is_plain:
        return [SteadyStage(0, range(1), 1.0, market, is_exact=True)]
    calendar = Calendar(market)
    starts_ms = _period_starts_ms(market.limits, calendar)
    if not starts_ms:
        return [_steady_stage(market, calendar, 0, range(1), share=1.0)]
    most = int(np.clip(_EDGES_IN_ALL_STAGES // len(market.weight), 1, most))
    kept = np.unique(np.linspace(0, len(starts_ms) - 1, most + 1).round().astype(int))
    starts_ms = [starts_ms[index] for index in kept]
    cuts = list(map(calendar.number, starts_ms))
    spans = [range(a, b) for a, b in pairwise([cuts[0] - 1, *cuts, cuts[-1] + 1])]
    lengths = np.array(list(map(len, spans)), dtype=np.float64)
    for end in 0, -1:  # those two count only if a flight is open on that side
        lengths[end] = (calendar.is_active(spans[end].start) & market.limits.has_flight).any()
    return [
        _steady_stage(market, calendar, start_ms, span, share)
        for start_ms, span, share in zip(
            [0, *starts_ms], spans, lengths / lengths.sum(), strict=True
        )
    ]


def typical_period(market: Market) -> Market:
    """One steady market for all flights. Each limit is scaled by how much of them it is active."""
    return max(cut_into_stages(market, most=1), key=lambda stage: stage.share).market


def _period_starts_ms(limits: Limits, calendar: Calendar) -> list[int]:
    """Of each period in which other flights are active than in the one before."""
    starts, ends = (
        np.intersect1d(moments_ms, limits.turning_points_ms).tolist()
        for moments_ms in (limits.start_ms, limits.end_ms)
    )
    return sorted(
        {calendar.window(ms)[0] for ms in starts} | {calendar.window(ms - 1)[1] for ms in ends}
    )


def _steady_stage(
    market: Market, calendar: Calendar, start_ms: int, periods: range, share: float
) -> SteadyStage:
    active = calendar.periods_active(periods) / len(periods)
    limits, totals = market.limits.full.copy(), market.limits.totals
    even = np.where(totals == UNLIMITED, UNLIMITED, totals // calendar.length)
    # A total that is too small for a match in each period is still worth planning for.
    dearest = cost_in_units(market.highest_weight)
    least = np.minimum(totals, np.stack([np.ones_like(dearest), dearest]))
    limits[TOTALS] = np.maximum(even, least)
    is_whole = (active == 0) | (active == 1) & (even >= least).all(axis=0)
    is_exact = bool(is_whole.all()) and _flights_fill_their_periods(market.limits, calendar)
    return SteadyStage(
        start_ms, periods, float(share), with_limits(market, limits, active), is_exact
    )


def _flights_fill_their_periods(limits: Limits, calendar: Calendar) -> bool:
    return all(calendar.window(ms)[0] == ms for ms in limits.turning_points_ms.tolist())


def with_limits(market: Market, limits: Ints, active: Floats | float = 1.0) -> Market:
    """A steady market in which each period has these limits, a row for each of `KINDS`."""
    capacity = np.minimum(limits[CAPACITY], limits[TOTAL_CAPACITY]).clip(0)
    budget = np.minimum(limits[BUDGET], limits[TOTAL_BUDGET]).clip(0)
    capacity = np.ceil(capacity * active).astype(np.int64)
    is_scaled = (budget < UNLIMITED) & (np.asarray(active) < 1)
    budget = np.where(is_scaled, np.ceil(budget * active).astype(np.int64), budget)
    cheapest, _ = cost_range(market)
    is_limited = (budget < UNLIMITED) & (cheapest > 0)
    capacity = np.where(is_limited, np.minimum(capacity, budget // cheapest.clip(1)), capacity)
    return replace(market, limits=Limits.of(len(budget), capacity, budget=budget))


def cost_range(market: Market) -> tuple[Ints, Ints]:
    """The least and the most that a match costs each advertiser."""
    rules, cheapest = market.targeting, market.highest_weight.copy()
    np.minimum.at(
        cheapest, rules.advertiser if rules else market.edge_advertiser, (rules or market).weight
    )
    return cost_in_units(cheapest), cost_in_units(market.highest_weight)


def has_real_budget(market: Market) -> Flags:
    """In a steady market: whose budget can run out before its capacity does."""
    budget, (_, dearest) = market.limits.budget, cost_range(market)
    return np.asarray(
        (budget < UNLIMITED) & (dearest > 0) & (budget // dearest.clip(1) < market.capacity)
    )
