"""Checks a market from a stored plan, since compiled code indexes by it and checks nothing."""

from collections.abc import Mapping
from zoneinfo import ZoneInfo

import numpy as np

from stream_matcher.limits import (
    LAST_MS,
    MAX_CAPACITY,
    MAX_DEDUPE_LIMIT,
    MAX_FLIGHT_PERIODS,
    MAX_LENGTH_MS,
)
from stream_matcher.market.contracts import NO_END_MS, NO_START_MS, UNLIMITED, Contracts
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
        "capacity": (np.int64, advertisers, MAX_CAPACITY),
        "profile": (np.float64, market.profile.size, 1),
    }
    _check_arrays(market, layout)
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
    if market.contracts:
        _check_contracts(market, market.contracts)
    if market.targeting or settings.attributes:
        _check_targeting(market, market.targeting)


def _check_contracts(market: Market, contracts: Contracts) -> None:
    layout = (np.int64, len(market.advertisers), UNLIMITED)
    _check_arrays(contracts, dict.fromkeys(["budget", "total_capacity", "total_budget"], layout))
    _check_arrays(contracts, dict.fromkeys(["start_ms", "end_ms"], layout), least=NO_START_MS)
    length_ms = contracts.end_ms - contracts.start_ms
    longest_ms = MAX_FLIGHT_PERIODS * (market.settings.period_ms or 0)
    is_open = (contracts.start_ms == NO_START_MS) | (contracts.end_ms == NO_END_MS)
    if (
        (length_ms <= 0).any()
        or (contracts.has_total & (is_open | (length_ms > longest_ms))).any()
        or (contracts.has_flight.any() and not longest_ms)
        or (contracts.turning_points_ms() > LAST_MS + DAY_MS).any()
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
    _check_arrays(targeting, layout)
    if set(map(len, targeting.conditions)) != {len(targeting.attributes)}:
        raise ValueError("its rules do not fit its attributes")


def _check_arrays(
    owner: object, layout: Mapping[str, tuple[type, int, float]], least: int = 0
) -> None:
    for name, (dtype, length, most) in layout.items():
        array = getattr(owner, name)
        if array.dtype != dtype or array.shape != (length,):
            raise ValueError(f"its {name} has the wrong type or length")
        if length and not least <= array.min() <= array.max() <= most:
            raise ValueError(f"its {name} is out of range")
