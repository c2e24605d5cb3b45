"""Periods drawn from a market's forecast, and a plan's decisions on them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_matcher.market.impressions import Impressions
from stream_matcher.market.model import Market, Settings
from stream_matcher.matching.loop.engine import Decided, Engine
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.rules.traffic import elapsed_when_due
from stream_matcher.numerics.arrays import Floats, Indices, Ints
from stream_matcher.numerics.coded import Coded

_BATCH_ARRIVALS = 65_536
# A rule sees only the share of a period that is gone, so a trial's period can have any length.
_PERIOD_MS = 3_600_000


class Arrivals(NamedTuple):
    """Some whole periods, or a stretch of a long one."""

    types: Indices
    period: Ints
    position: Ints
    elapsed: Floats  # all 0 if the market has no period length


class Trial:
    """Decides arrivals by the plan of a market with no flights, with simulated outcomes."""

    def __init__(self, plan: Plan) -> None:
        if plan.market.settings.period_ms:
            plan = replace(plan, market=replace(plan.market, settings=Settings(_PERIOD_MS)))
        self._engine = Engine(plan)

    def decide(self, arrivals: Arrivals) -> Decided:
        within_ms = (arrivals.elapsed * (_PERIOD_MS - 1)).astype(np.int64)
        times_ms = arrivals.period * _PERIOD_MS + within_ms
        types = Coded(self._engine.plan.market.types, arrivals.types)
        return self._engine.decide(Impressions.of(types, time_ms=times_ms, period=arrivals.period))


def draw_arrivals(market: Market, periods: int, rng: np.random.Generator) -> Iterator[Arrivals]:
    """Each period's n arrivals, drawn independently by the rates and timed by the profile."""
    if not market.rate.any():
        return
    n = market.horizon
    batch_periods = max(1, _BATCH_ARRIVALS // n)
    for first_period in range(0, periods, batch_periods):
        numbers = np.arange(first_period, min(first_period + batch_periods, periods))
        for first in range(0, n, _BATCH_ARRIVALS):
            positions = np.arange(first, min(first + _BATCH_ARRIVALS, n))
            shape = len(numbers), len(positions)
            types, elapsed = draw_types(market, shape, rng), np.zeros(shape)
            if market.settings.period_ms:
                ranks = first + len(positions) * np.sort(rng.random(shape))
                elapsed = elapsed_when_due(market.profile, ranks / n)
            yield Arrivals(
                types.ravel(),
                period=np.repeat(numbers, len(positions)),
                position=np.tile(positions, len(numbers)),
                elapsed=elapsed.ravel(),
            )


def draw_types(
    market: Market, shape: tuple[int, int], rng: np.random.Generator, lump: float = 1.0
) -> Indices:
    """Independent draws by the rates. Counting and shuffling is faster than a search for each.

    Where each stands for a lump of arrivals, the counts vary only as much as the arrivals' do.
    """
    expected = np.flatnonzero(market.rate).astype(np.int32)
    size = shape[0] * shape[1]
    counts = rng.multinomial(round(size * lump), market.rate[expected] / market.rate.sum())
    if lump > 1:
        ends = np.cumsum(counts) / counts.sum() * size + rng.uniform(0, 0.999)
        counts = np.diff(ends.astype(np.int64), prepend=0)
    return rng.permutation(np.repeat(expected, counts)).reshape(shape)


def half_width(samples: Floats) -> float:
    """Of the 95% interval for the mean of two or more samples, by Student's t."""
    from scipy.special import stdtrit  # slow to import

    scale = np.abs(samples).max() or 1.0  # squares of huge weights would overflow
    deviation = scale * (samples / scale).std(ddof=1)
    return float(stdtrit(len(samples) - 1, 0.975) * deviation / np.sqrt(len(samples)))
