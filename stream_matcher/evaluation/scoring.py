"""Scores a stream of decisions against the hindsight optimum, in memory that does not grow."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stream_matcher.evaluation.optimum import Hindsight
from stream_matcher.market.events import NO_TIME
from stream_matcher.market.model import Market
from stream_matcher.matching.loop import UNKNOWN
from stream_matcher.numerics.arrays import Floats, Ints

MAX_LISTED_PERIODS = 400
NOBODY = -1  # in place of an advertiser's index


@dataclass(frozen=True, slots=True)
class Sales:
    """What one policy made of each impression of a batch."""

    advertiser: Ints  # whose capacity was spent, or `NOBODY`
    value: Floats


@dataclass(frozen=True)
class Standing:
    """The score of a period, or of the stream so far."""

    impressions: int
    values: Floats  # by policy
    optimum: float

    @property
    def ratios(self) -> Floats:
        """Where there was nothing to earn, nothing was lost."""
        return self.values / self.optimum if self.optimum else np.ones(len(self.values))


@dataclass(frozen=True)
class Score:
    total: Standing
    unknown: int  # impressions of types that the market lacks
    matches: Ints  # by policy and advertiser
    period_count: int
    periods: dict[int, Standing]  # the first ones, by number or by start
    start_ms: int  # of the first impression, or `NO_TIME`
    curve: list[tuple[int, Standing]]  # with the latest time seen, or `NO_TIME`


@dataclass(frozen=True)
class _CurvePoint:
    """A point of the curve. Most are thinned out later, so its optimum is not solved yet."""

    time_ms: int
    impressions: int
    values: Floats
    closed_optimum: float
    arrived: Ints


class Scorer:
    """Follows several policies on one stream. The curve gets up to `points`, evenly spaced."""

    def __init__(self, market: Market, policies: int, points: int = 0) -> None:
        self._hindsight = Hindsight(market)
        self._matches = np.zeros((policies, len(market.advertisers)), dtype=np.int64)
        self._impressions = self._unknown = self._period_count = 0
        self._start_ms = self._time_ms = NO_TIME
        self._closed = Standing(0, np.zeros(policies), 0.0)
        self._periods: dict[int, Standing] = {}
        self._period = 0
        self._values = np.zeros(policies)
        self._arrived = np.zeros(len(market.types), dtype=np.int64)
        self._points = points
        self._stride = 1
        self._curve_points: list[_CurvePoint] = []

    def add(self, types: Ints, times_ms: Ints, periods: Ints, sales: Sequence[Sales]) -> None:
        """`periods` are the ones charged, and `sales` has an entry for each policy."""
        if not self._impressions:
            self._start_ms = int(times_ms[0])
        for matches, sold in zip(self._matches, sales, strict=True):
            np.add.at(matches, sold.advertiser[sold.advertiser != NOBODY], 1)
        values = np.array([sold.value for sold in sales])
        checkpoints = self._due_checkpoints(len(types))
        changes = (np.flatnonzero(periods[1:] != periods[:-1]) + 1).tolist()
        for start, stop in pairwise(sorted({0, *changes, *checkpoints, len(types)})):
            if periods[start] != self._period:
                self._close_period()
                self._period = int(periods[start])
            known = types[start:stop][types[start:stop] != UNKNOWN]
            np.add.at(self._arrived, known, 1)
            self._unknown += stop - start - len(known)
            self._impressions += stop - start
            self._values += values[:, start:stop].sum(axis=1)
            self._time_ms = max(self._time_ms, int(times_ms[start:stop].max()))
            if stop in checkpoints:
                self._curve_points.append(self._curve_point())

    def finish(self) -> Score:
        self._close_period()
        earlier = [point for point in self._curve_points if point.impressions < self._impressions]
        curve = [(point.time_ms, self._solve(point)) for point in earlier]
        return Score(
            total=self._closed,
            unknown=self._unknown,
            matches=self._matches,
            period_count=self._period_count,
            periods=self._periods,
            start_ms=self._start_ms,
            curve=[*curve, (self._time_ms, self._closed)],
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
        values = self._closed.values + self._values
        return _CurvePoint(
            self._time_ms, self._impressions, values, self._closed.optimum, self._arrived.copy()
        )

    def _solve(self, point: _CurvePoint) -> Standing:
        optimum = point.closed_optimum + self._hindsight.optimum(point.arrived)
        return Standing(point.impressions, point.values, optimum)

    def _close_period(self) -> None:
        impressions = self._impressions - self._closed.impressions
        if not impressions:
            return
        period = Standing(impressions, self._values.copy(), self._hindsight.optimum(self._arrived))
        self._closed = Standing(
            self._impressions,
            self._closed.values + period.values,
            self._closed.optimum + period.optimum,
        )
        self._period_count += 1
        if self._period_count <= MAX_LISTED_PERIODS:
            self._periods[self._period] = period
        self._values[:] = self._arrived[:] = 0
