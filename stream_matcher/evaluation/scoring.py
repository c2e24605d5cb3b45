"""Scores a stream of decisions against the hindsight optimum. It keeps no impression."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stream_matcher.evaluation.optimum import LogOptimum
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.model import Market
from stream_matcher.matching.loop.graph import UNKNOWN
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.times.grammar import NO_TIME

MAX_LISTED_PERIODS = 400


@dataclass(frozen=True)
class Standing:
    """The score of a period, or of the stream so far."""

    impressions: int
    values: Floats  # by policy
    optimum: float

    def ratio(self, policy: int = 0) -> float | None:
        """None where there was nothing to earn."""
        return float(self.values[policy] / self.optimum) if self.optimum else None


@dataclass(frozen=True)
class Score:
    total: Standing
    unknown: int  # impressions of types that the market lacks
    matches: Ints  # by policy and advertiser
    earned: Floats  # likewise
    all_periods: list[int]  # by number or by start
    periods: dict[int, Standing]  # the first ones
    start_ms: int  # of the first impression, or `NO_TIME`
    curve: list[tuple[int, Standing]]  # with the latest time seen, or `NO_TIME`

    @property
    def period_count(self) -> int:
        return len(self.all_periods)


@dataclass(frozen=True)
class _CurvePoint:
    """A point of the curve. Most are thinned out later, so its optimum is not solved yet."""

    time_ms: int
    impressions: int
    values: Floats
    closed_periods: int
    arrived: Ints | None


class Scorer:
    """Follows several policies on one stream. The curve gets up to `points`, evenly spaced."""

    def __init__(self, market: Market, policies: int, points: int = 0) -> None:
        self._optimum = LogOptimum(market)
        self._impressions = self._unknown = 0
        self._start_ms = self._time_ms = NO_TIME
        self._periods: list[int] = []  # those that have ended
        self._ends = [0]  # the impressions before each of them, and after the last
        self._listed_values: list[Floats] = []
        self._closed_values = np.zeros(policies)
        self._period = 0
        self._values = np.zeros(policies)
        self._points = points
        self._stride = 1
        self._curve_points: list[_CurvePoint] = []

    def add(self, batch: Impressions, periods: Ints, values: Floats) -> None:
        """`periods` are the ones charged, and `values` has a row for each policy."""
        types, times_ms = self._optimum.types.indices(batch.types), batch.times_ms
        if not self._impressions:
            self._start_ms = int(times_ms[0])
        self._unknown += int(np.count_nonzero(types == UNKNOWN))
        checkpoints = self._due_checkpoints(len(types))
        changes = (np.flatnonzero(periods[1:] != periods[:-1]) + 1).tolist()
        for start, stop in pairwise(sorted({0, *changes, *checkpoints, len(types)})):
            if periods[start] != self._period:
                self._close_period()
                self._period = int(periods[start])
            self._optimum.add(types[start:stop], times_ms[start:stop])
            self._impressions += stop - start
            self._values += values[:, start:stop].sum(axis=1)
            self._time_ms = max(self._time_ms, int(times_ms[start:stop].max()))
            if stop in checkpoints:
                self._curve_points.append(self._curve_point())

    def finish(self, delivered: Floats) -> Score:
        """`delivered` is as a `Player` has it."""
        self._close_period()
        optima = self._optimum.finish()
        so_far = np.append(0.0, np.cumsum(optima))
        total = Standing(self._impressions, self._closed_values, float(so_far[-1]))
        earlier = [point for point in self._curve_points if point.impressions < self._impressions]
        listed = map(Standing, np.diff(self._ends).tolist(), self._listed_values, optima.tolist())
        return Score(
            total=total,
            unknown=self._unknown,
            matches=delivered[:, 0].astype(np.int64),
            earned=delivered[:, 1],
            all_periods=self._periods,
            periods=dict(zip(self._periods, listed, strict=False)),
            start_ms=self._start_ms,
            curve=[*((p.time_ms, self._solve(p, so_far)) for p in earlier), (self._time_ms, total)],
        )

    def _due_checkpoints(self, count: int) -> range:
        """Places in the next batch. The stream's length is unknown, so the spacing doubles."""
        if not self._points:
            return range(0)
        while self._impressions + count > self._points * self._stride:
            self._stride *= 2
            self._curve_points = self._curve_points[1::2]
        return range(self._stride - self._impressions % self._stride, count + 1, self._stride)

    def _curve_point(self) -> _CurvePoint:
        return _CurvePoint(
            time_ms=self._time_ms,
            impressions=self._impressions,
            values=self._closed_values + self._values,
            closed_periods=len(self._periods),
            arrived=self._optimum.open_period(),
        )

    def _solve(self, point: _CurvePoint, optimum_so_far: Floats) -> Standing:
        """Unless the limits are plain, a period's optimum is spread evenly over its impressions."""
        if point.arrived is None:
            optimum = np.interp(point.impressions, self._ends, optimum_so_far)
        else:
            optimum = optimum_so_far[point.closed_periods] + self._optimum.optimum_of(point.arrived)
        return Standing(point.impressions, point.values, float(optimum))

    def _close_period(self) -> None:
        if self._impressions == self._ends[-1]:
            return
        self._optimum.close_period(self._period)
        self._periods.append(self._period)
        self._ends.append(self._impressions)
        if len(self._periods) <= MAX_LISTED_PERIODS:
            self._listed_values.append(self._values)
        self._closed_values = self._closed_values + self._values
        self._values = np.zeros(len(self._values))
