"""Logs that tests make in memory."""

import numpy as np

from stream_matcher.logs.reading import LogBatch
from stream_matcher.market.events import NO_PERIOD
from stream_matcher.times.grammar import NO_TIME


def log_of(types, times_ms=NO_TIME, periods=NO_PERIOD):
    count = len(types)
    columns = (np.broadcast_to(column, count) for column in (times_ms, periods))
    return LogBatch([f"i{n}" for n in range(count)], list(map(str, types)), *columns)


def split(log, size):
    return [log[start : start + size] for start in range(0, len(log), size)]
