"""A new sheet or plan, held against the market that is live."""

from dataclasses import dataclass

from stream_matcher.market.model import Market
from stream_matcher.matching.allocator import Allocator


@dataclass(frozen=True)
class StatusQuo:
    """What a broker holds of a market at one moment."""

    now_ms: int
    live: Allocator | None = None  # None for a new market, and for one that is not known
    is_known: bool = True  # False if its state or its plan cannot be read


def from_live(market: Market, live: Allocator | None, now_ms: int) -> Market:
    """The market with the outset to plan it from."""
    return market
