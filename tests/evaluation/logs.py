"""Logs that tests make in memory."""

from stream_matcher.market.impressions import NO_PERIOD, Impressions
from stream_matcher.times.grammar import NO_TIME


def log_of(types, times_ms=NO_TIME, periods=NO_PERIOD):
    ids = [f"i{n}" for n in range(len(types))]
    return Impressions.of(list(map(str, types)), ids, time_ms=times_ms, period=periods)


def split(log, size):
    return [log[start : start + size] for start in range(0, len(log), size)]
