"""Keeps a log's traffic in its order, at a bounded size however long the log is.

A row counts the impressions of one type in one *tick*, a short slice of a period. When there are
too many rows, the oldest periods go first. Then ticks get longer, and last of all rows are sampled.
"""

from collections.abc import Collection

import numpy as np

from stream_matcher.logs.history import HistoryRows
from stream_matcher.numerics.arrays import Ints

MAX_ROWS = 250_000
MAX_PERIODS = 56

_LEAST_PERIODS = 14  # fewer are kept only if the log has no more
_MOST_TICKS, _LEAST_TICKS = 86_400, 48  # in a period
_PERIOD, _TICK, _TYPE, _COUNT = range(4)


class HistoryRecorder:
    def __init__(self, period_ms: int | None) -> None:
        self._is_timed = period_ms is not None
        self._tick = max(1, (period_ms or 0) // _MOST_TICKS)
        self._least_count = 1  # smaller rows are sampled
        self._first_period = -(2**63)
        self._parts = [np.zeros((4, 0), dtype=np.int64)]
        self._rows = 0
        self._rng = np.random.default_rng(0)

    def add(self, period: int, offsets: Ints, types: Ints, counts: Ints) -> None:
        """`offsets` are milliseconds into the period, or positions in one that has no length."""
        if period >= self._first_period:
            self._parts.append(np.stack([np.full(len(types), period), offsets, types, counts]))
            self._rows += len(types)
        if self._rows > 2 * MAX_ROWS:
            self._parts = [self._shrunk()]
            self._rows = self._parts[0].shape[1]

    def finish(self, type_names: list[str], without: Collection[int]) -> HistoryRows | None:
        """The rows of all periods but these. None if there are none."""
        self._parts = [part[:, ~np.isin(part[_PERIOD], list(without))] for part in self._parts]
        periods, ticks, types, counts = self._shrunk()
        if not len(periods):
            return None
        moments = periods + ticks if self._is_timed else periods
        return HistoryRows(moments, [type_names[index] for index in types.tolist()], counts)

    def _shrunk(self) -> Ints:
        rows = self._merged(np.concatenate(self._parts, axis=1))
        periods, sizes = np.unique(rows[_PERIOD], return_counts=True)
        fitting = int(np.count_nonzero(np.cumsum(sizes[::-1]) <= MAX_ROWS))
        if len(periods) > (kept := int(np.clip(fitting, _LEAST_PERIODS, MAX_PERIODS))):
            self._first_period = int(periods[-kept])
            rows = rows[:, rows[_PERIOD] >= self._first_period]
        while rows.shape[1] > MAX_ROWS and rows[_TICK].max() > 4 * self._tick * _LEAST_TICKS:
            self._tick *= 4
            rows = self._merged(rows)
        while rows.shape[1] > MAX_ROWS:
            rows = rows[:, self._rng.random(rows.shape[1]) * self._least_count < rows[_COUNT]]
            rows[_COUNT] = rows[_COUNT].clip(self._least_count)
            self._least_count *= 2 if rows.shape[1] > MAX_ROWS else 1
        return rows

    def _merged(self, rows: Ints) -> Ints:
        """One row for each tick and type, in order."""
        rows[_TICK] -= rows[_TICK] % self._tick
        rows = rows[:, np.lexsort(rows[_TYPE::-1])]
        is_first = np.append(True, np.diff(rows[:_COUNT]).any(axis=0))[: rows.shape[1]]
        merged = rows[:, is_first]
        if len(is_first):
            merged[_COUNT] = np.add.reduceat(rows[_COUNT], np.flatnonzero(is_first))
        return merged
