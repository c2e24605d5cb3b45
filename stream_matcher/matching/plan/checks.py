"""Checks a market from a stored plan, since compiled code indexes by it and checks nothing."""

from collections.abc import Mapping
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from stream_matcher.limits import (
    LAST_MS,
    MAX_CAPACITY,
    MAX_DEDUPE_LIMIT,
    MAX_FLIGHT_PERIODS,
    MAX_LENGTH_MS,
)
from stream_matcher.market.limits import KINDS, NO_END_MS, NO_START_MS, UNLIMITED, Limits
from stream_matcher.market.model import Market
from stream_matcher.market.targeting import Targeting
from stream_matcher.times.grammar import DAY_MS

_LARGEST_NUMBER = 1e100


def check_stored_market(market: Market) -> None:
    """Raises `ValueError`, with the cause, for a market that no planner could have stored."""
    edges, types, advertisers = market.weight.size, len(market.types), len(market.advertisers)
    layout = {  # each array's dtype, length and largest value
        "edge_advertiser": (np.int32, edges, advertisers - 1),
        "edge_type": (np.int32, edges, types - 1),
        "weight": (np.float64, edges, _LARGEST_NUMBER),
        "probability": (np.float64, edges, 1),
        "rate": (np.float64, types, _LARGEST_NUMBER),
        "profile": (np.float64, market.profile.size, 1),
    }
    _check_arrays(vars(market), layout)
    if (market.edge_type[1:] < market.edge_type[:-1]).any():
        raise ValueError("its edges are out of order")
    settings, timezone = market.settings, market.settings.timezone
    for name, value, most in (
        ("period", settings.period_ms, MAX_LENGTH_MS),
        ("dedupe", settings.dedupe_ms, MAX_LENGTH_MS),
        ("dedupe_limit", settings.dedupe_limit, MAX_DEDUPE_LIMIT),
    ):
        if value is not None and not 0 < value <= most:
            raise ValueError(f"its {name} is out of range")
    try:
        ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"this machine has no time zone {timezone!r:.80}") from None
    _check_flights(market.limits, settings.period_ms)
    if market.targeting or settings.attributes:
        _check_targeting(market, market.targeting)


def stored_limits(advertisers: int, capacity: Any, others: Mapping[str, Any]) -> Limits:
    """Raises `ValueError` or `KeyError`. The arrays are checked first, since a table casts them."""
    _check_arrays({"capacity": capacity}, {"capacity": (np.int64, advertisers, MAX_CAPACITY)})
    if others:
        layout = (np.int64, advertisers, UNLIMITED)
        _check_arrays(others, dict.fromkeys(KINDS[1:], layout))
        _check_arrays(others, dict.fromkeys(["start_ms", "end_ms"], layout), least=NO_START_MS)
    return Limits.of(advertisers, capacity, **others)


def _check_flights(limits: Limits, period_ms: int | None) -> None:
    length_ms = limits.end_ms - limits.start_ms
    longest_ms = MAX_FLIGHT_PERIODS * (period_ms or 0)
    is_open = (limits.start_ms == NO_START_MS) | (limits.end_ms == NO_END_MS)
    if (
        (length_ms <= 0).any()
        or (limits.has_total & (is_open | (length_ms > longest_ms))).any()
        or (limits.has_flight.any() and not longest_ms)
        or (limits.turning_points_ms > LAST_MS + DAY_MS).any()
    ):
        raise ValueError("its flights are out of range")


def _check_targeting(market: Market, targeting: Targeting | None) -> None:
    if targeting is None or not targeting.attributes or not targeting.conditions:
        raise ValueError("it has attributes or rules, but not both")
    rules = len(targeting.conditions)
    layout = {
        "advertiser": (np.int32, rules, len(market.advertisers) - 1),
        "weight": (np.float64, rules, _LARGEST_NUMBER),
        "probability": (np.float64, rules, 1),
    }
    _check_arrays(vars(targeting), layout)
    if set(map(len, targeting.conditions)) != {len(targeting.attributes)}:
        raise ValueError("its rules do not fit its attributes")


def _check_arrays(
    arrays: Mapping[str, Any], layout: Mapping[str, tuple[type, int, float]], least: int = 0
) -> None:
    for name, (dtype, length, most) in layout.items():
        array = arrays[name]
        if array.dtype != dtype or array.shape != (length,):
            raise ValueError(f"its {name} has the wrong type or length")
        if length and not least <= array.min() <= array.max() <= most:
            raise ValueError(f"its {name} is out of range")
