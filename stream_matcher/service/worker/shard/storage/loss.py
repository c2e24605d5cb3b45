"""Keeps state that Kafka has lost from becoming free capacity."""

import logging
from collections.abc import Iterable

import msgspec

from stream_matcher.market.events import REPLAY_PREFIX
from stream_matcher.matching.allocator import Allocator

log = logging.getLogger(__name__)


class Loss(msgspec.Struct, array_like=True):
    """The markets whose spend is unknown.

    Each forfeits the period in which it comes back, and its totals wait for `adjust`.
    """

    noticed_ms: int = 0
    # Routed records before it may have been decided already. It is 0 once the shard is past them.
    doubtful_until_offset: int = 0
    markets: dict[str, int] = {}  # the serial of each one's forfeited period, or 0 until that began
    has_unnamed_markets: bool = False  # so any market that the shard does not have may be one
    retired: set[str] = set()  # but not these

    def __bool__(self) -> bool:
        return bool(self.doubtful_until_offset or self.markets or self.has_unnamed_markets)

    def markets_at_stake(self, live: Iterable[str]) -> list[str] | None:
        """Those whose spend a further loss would make unknown, if they can be named."""
        return None if self.has_unnamed_markets else list({*live, *self.markets})

    def noticed_for(self, market: str) -> int:
        """`noticed_ms` if a market that the shard does not have may be a lost one, or else 0."""
        is_unnamed = self.has_unnamed_markets and market not in self.retired
        return self.noticed_ms if is_unnamed or market in self.markets else 0

    def may_be_decided_already(self, market: str) -> bool:
        return bool(self.doubtful_until_offset) and market in self.markets

    def note_first_plan(self, allocator: Allocator) -> None:
        market = allocator.plan.market.name
        is_in_doubt = self.noticed_for(market) or self.doubtful_until_offset
        if is_in_doubt and not market.startswith(REPLAY_PREFIX):
            self.markets.setdefault(market, 0)
        if market in self.markets:
            allocator.lose_totals(self.noticed_ms)
            log.warning(
                "%r may have spent before its shard lost state, so its advertisers count as full "
                "until the period ends, and a flight with a total takes nothing until `adjust` has "
                "set its spend. To start from zero spend, retire it and publish again",
                market,
            )

    def note_retirement(self, market: str) -> None:
        if not self.doubtful_until_offset:  # or it may be older than the spend that was lost
            self.markets.pop(market, None)
            if self.has_unnamed_markets and not market.startswith(REPLAY_PREFIX):
                self.retired.add(market)

    def forfeit(self, allocator: Allocator, time_ms: int, period: int) -> None:
        """Call it before each batch of one of `markets`, since a new plan may add capacity."""
        market = allocator.plan.market.name
        if not self.markets[market]:
            if not allocator.state.adjustments.lost_ms:  # an earlier release took the first plan
                allocator.lose_totals(self.noticed_ms)
            allocator.begin_period(min(time_ms, self.noticed_ms), period)
            self.markets[market] = allocator.serial
        if self.markets[market] == allocator.serial:
            allocator.count_as_full()
        else:
            del self.markets[market]
