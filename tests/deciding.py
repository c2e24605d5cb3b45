"""Decides impressions that a test spells out as columns."""

import numpy as np

from stream_matcher.market.impressions import NO_PERIOD, Impressions
from stream_matcher.numerics.coded import Coded
from stream_matcher.times.grammar import NO_TIME


def decide(allocator, ids, types, times_ms, periods, now_ms=0):
    """The decisions, as objects."""
    impressions = Impressions.of(types, ids, time_ms=times_ms, period=periods)
    return list(allocator.decide(impressions, now_ms))


def play(engine, types, times_ms=NO_TIME, periods=NO_PERIOD):
    """The engine's arrays, for types that are given by their index."""
    named = Coded(engine.plan.market.types, np.asarray(types, dtype=np.int64))
    return engine.decide(Impressions.of(named, time_ms=times_ms, period=periods))
