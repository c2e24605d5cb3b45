"""Sources of traffic to try plans on: periods drawn from the forecast, or like the history's.

Each makes `Impressions`, as a log does. They have their period's number, counted from 0, and a time
in its window: that row of `windows_ms`, or without those that hour.
"""

from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from stream_matcher.market.impressions import Impressions
from stream_matcher.market.model import History, Market
from stream_matcher.matching.rules.traffic import cumulative_shares, elapsed_when_due
from stream_matcher.numerics.arrays import Floats, Indices, Ints
from stream_matcher.numerics.coded import Coded

# A rule sees only the share of a period that is gone, so a trial's period can have any length.
TRIAL_PERIOD_MS = 3_600_000

_BATCH_ARRIVALS = 65_536
_MOST_REPEATS = 2.0  # of a past impression. More would make bursts that never were
_ROUNDING = 1e-6  # a rate that `estimate` wrote is this close to its history's
_NO_HISTORY = History(np.zeros(2, np.int64), np.zeros(0, np.int32), *np.zeros((3, 0)))


def draw_traffic(
    market: Market, periods: range, rng: np.random.Generator, windows_ms: Ints | None = None
) -> Iterator[Impressions]:
    """Each period's n arrivals, drawn independently by the rates and timed by the profile.

    A batch has some whole periods, or a stretch of a long one.
    """
    if not market.rate.any():
        return
    n = market.horizon
    batch_periods = max(1, _BATCH_ARRIVALS // n)
    for first_period in periods[::batch_periods]:
        numbers = np.arange(first_period, min(first_period + batch_periods, periods.stop))
        for first in range(0, n, _BATCH_ARRIVALS):
            shape = len(numbers), min(_BATCH_ARRIVALS, n - first)
            types, elapsed = draw_types(market, shape, rng), np.zeros(shape)
            if market.settings.period_ms:
                ranks = first + shape[1] * np.sort(rng.random(shape))
                elapsed = elapsed_when_due(market.profile, ranks / n)
            period = np.repeat(numbers, shape[1])
            yield as_impressions(market, types.ravel(), period, elapsed.ravel(), windows_ms)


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


class Past:
    """Periods like those of a market's history, scaled to its forecast.

    The history gives the order and the bursts, and the forecast gives the amounts. So rates that
    were edited are obeyed. Traffic that the history lacks is drawn independently, as is all of it
    where there is no history.
    """

    def __init__(self, market: Market) -> None:
        self._market = market
        self._history = history = market.history or _NO_HISTORY
        self.periods = history.periods
        logged = np.bincount(history.type, history.count, len(market.rate)) / self.periods
        scale = np.divide(market.rate, logged, out=np.zeros(len(logged)), where=logged > 0)
        self._scale = np.where(abs(scale - 1) < _ROUNDING, 1.0, scale.clip(0, _MOST_REPEATS))
        self._unlogged = np.where(self._scale == 1, 0, market.rate - logged * self._scale).clip(0)
        self._unlogged_types = np.flatnonzero(self._unlogged).astype(np.int32)
        self._since, until = _in_shares_of_traffic(history, len(market.profile))
        self._length = until - self._since
        counts = np.append(0, np.cumsum(history.count * self._scale[history.type]))
        totals = np.diff(counts[history.period_start]) + self._unlogged.sum()
        self.volumes: Floats = totals / market.horizon

    def period(
        self, index: int, rng: np.random.Generator, factor: Floats | float = 1.0, jitter: float = 0
    ) -> tuple[Indices, Floats]:
        """A past period's types, and the share of its traffic that is due by the time of each.

        Each type's traffic is multiplied by `factor`, and times are moved by `jitter`.
        """
        history, kinds = self._history, self._unlogged_types
        rows = np.arange(*history.period_start[index : index + 2])
        expected = history.count[rows] * (self._scale * factor)[history.type[rows]]
        rows = rows.repeat((expected + rng.random(len(rows))).astype(np.int64))
        logged_gone = self._since[rows] + self._length[rows] * rng.random(len(rows))
        drawn = kinds.repeat(rng.poisson((self._unlogged * factor)[kinds])) if len(kinds) else kinds
        if jitter:
            logged_gone = 1 - abs(1 - abs(logged_gone + rng.uniform(-jitter, jitter, len(rows))))
        gone = np.concatenate([logged_gone, rng.random(len(drawn))])
        order = gone.argsort()
        return np.concatenate([history.type[rows], drawn])[order], gone[order]

    def traffic(
        self, count: int, rng: np.random.Generator, windows_ms: Ints | None = None
    ) -> Iterator[Impressions]:
        """A batch for each of the latest periods, in their order. Too few are repeated."""
        market = self._market
        latest = (self.period(index, rng) for index in range(self.periods)[-count:])
        for number, (types, gone) in enumerate(islice(cycle(latest), count)):
            elapsed = elapsed_when_due(market.profile, gone)
            yield as_impressions(market, types, number, elapsed, windows_ms)


def _in_shares_of_traffic(history: History, slices: int) -> tuple[Floats, Floats]:
    """By the history's own profile, so that one which was edited is obeyed too."""
    is_too_coarse = not len(history.count) or (history.until - history.since)[0] * slices > 1.5
    if not slices or is_too_coarse:
        return history.since, history.until
    bounds = np.linspace(0, 1, slices + 1)
    counts, _ = np.histogram(history.since, bounds, weights=history.count)
    shares = cumulative_shares(counts / counts.sum())
    return np.interp(history.since, bounds, shares), np.interp(history.until, bounds, shares)


def as_impressions(
    market: Market, types: Indices, period: Ints | int, elapsed: Floats, windows_ms: Ints | None
) -> Impressions:
    """`elapsed` is the share of its period's length that is gone when each comes."""
    start_ms, end_ms = period * TRIAL_PERIOD_MS, (period + 1) * TRIAL_PERIOD_MS
    if windows_ms is not None:
        start_ms, end_ms = windows_ms[period].T
    times_ms = start_ms + (elapsed * (end_ms - 1 - start_ms)).astype(np.int64)
    return Impressions.of(Coded(market.types, types), time_ms=times_ms, period=period)


def type_indices(batch: Impressions) -> Ints | Indices:
    """Of a batch from one of these sources."""
    assert isinstance(batch.types, Coded)
    return batch.types.codes
