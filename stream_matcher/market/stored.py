"""Checks a market from a stored plan, since compiled code indexes by it and checks nothing."""

from zoneinfo import ZoneInfo

import numpy as np

from stream_matcher.market.model import MAX_CAPACITY, MAX_DEDUPE_LIMIT, Market
from stream_matcher.market.times import DAY_MS

_LARGEST_NUMBER = 1e100
_LONGEST_PERIOD_MS = 3660 * DAY_MS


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
    for name, (dtype, length, most) in layout.items():
        array = getattr(market, name)
        if array.dtype != dtype or array.shape != (length,):
            raise ValueError(f"its {name} has the wrong type or length")
        if length and not 0 <= array.min() <= array.max() <= most:
            raise ValueError(f"its {name} is out of range")
    if (market.edge_type[1:] < market.edge_type[:-1]).any():
        raise ValueError("its edges are out of order")
    settings, timezone = market.settings, market.settings.timezone
    for name, value, most in (
        ("period", settings.period_ms, _LONGEST_PERIOD_MS),
        ("dedupe", settings.dedupe_ms, _LONGEST_PERIOD_MS),
        ("dedupe_limit", settings.dedupe_limit, MAX_DEDUPE_LIMIT),
    ):
        if value is not None and not 0 < value <= most:
            raise ValueError(f"its {name} is out of range")
    try:
        ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"this machine has no time zone {timezone!r:.80}") from None
