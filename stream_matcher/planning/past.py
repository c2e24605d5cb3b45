"""Periods like those of a market's history, scaled to its forecast.

The history gives the order and the bursts, and the forecast gives the amounts. So rates that were
edited are obeyed. Traffic that the history lacks is drawn independently, as is all of it where
there is no history.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stream_matcher.market.model import History, Market
from stream_matcher.matching.rules.traffic import cumulative_shares, elapsed_when_due
from stream_matcher.numerics.arrays import Floats, Indices
from stream_matcher.planning.trials import Arrivals

_MOST_REPEATS = 2.0  # of a past impression. More would make bursts that never were
_ROUNDING = 1e-6  # a rate that `estimate` wrote is this close to its history's
_NO_HISTORY = History(np.zeros(2, np.int64), np.zeros(0, np.int32), *np.zeros((3, 0)))


class Period(NamedTuple):
    types: Indices
    gone: Floats  # the share of a period's traffic that is due by each impression's time


class Past:
    def __init__(self, market: Market) -> None:
        self._market = market
        self._history = history = market.history or _NO_HISTORY
        self.periods = history.periods
        logged = np.bincount(history.type, history.count, len(market.rate)) / self.periods
        scale = np.divide(market.rate, logged, out=np.zeros(len(logged)), where=logged > 0)
        self._scale = np.where(abs(scale - 1) < _ROUNDING, 1.0, scale.clip(0, _MOST_REPEATS))
        self._unlogged = np.where(self._scale == 1, 0, market.rate - logged * self._scale).clip(0)
        self._since, self._until = _in_shares_of_traffic(history, len(market.profile))
        counts = np.append(0, np.cumsum(history.count * self._scale[history.type]))
        totals = np.diff(counts[history.period_start]) + self._unlogged.sum()
        self.volumes: Floats = totals / market.horizon

    def period(
        self, index: int, rng: np.random.Generator, factor: Floats | float = 1.0, jitter: float = 0
    ) -> Period:
        """A past period, with each type's traffic times `factor` and times moved by `jitter`."""
        history = self._history
        rows = np.arange(*history.period_start[index : index + 2])
        expected = history.count[rows] * (self._scale * factor)[history.type[rows]]
        rows = np.repeat(rows, (expected + rng.random(len(rows))).astype(np.int64))
        logged_gone = rng.uniform(self._since[rows], self._until[rows])
        kinds = np.flatnonzero(self._unlogged).astype(np.int32)
        drawn = np.repeat(kinds, rng.poisson((self._unlogged * factor)[kinds]))
        if jitter:
            logged_gone = 1 - abs(1 - abs(logged_gone + rng.uniform(-jitter, jitter, len(rows))))
        gone = np.append(logged_gone, rng.random(len(drawn)))
        order = np.argsort(gone)
        return Period(np.append(history.type[rows], drawn)[order], gone[order])

    def arrivals(self, periods: int, rng: np.random.Generator) -> Iterator[Arrivals]:
        """The latest periods, in their order, and numbered from 0."""
        for number, index in enumerate(range(max(0, self.periods - periods), self.periods)):
            types, gone = self.period(index, rng)
            yield Arrivals(
                types=types,
                period=np.full(len(types), number),
                position=np.arange(len(types)),
                elapsed=elapsed_when_due(self._market.profile, gone),
            )


def _in_shares_of_traffic(history: History, slices: int) -> tuple[Floats, Floats]:
    """By the history's own profile, so that one which was edited is obeyed too."""
    is_too_coarse = not len(history.count) or (history.until - history.since)[0] * slices > 1.5
    if not slices or is_too_coarse:
        return history.since, history.until
    bounds = np.linspace(0, 1, slices + 1)
    counts, _ = np.histogram(history.since, bounds, weights=history.count)
    shares = cumulative_shares(counts / counts.sum())
    return np.interp(history.since, bounds, shares), np.interp(history.until, bounds, shares)
