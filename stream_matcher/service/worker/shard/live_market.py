"""An entry of the table: a market's saved state, and the allocator that decides against it."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.plan.model import format_version
from stream_matcher.matching.progress import largest_advertisers
from stream_matcher.matching.results import COUNTER_CELLS
from stream_matcher.matching.state.ledger import END_MS, PERIOD, POSITION, SERIAL
from stream_matcher.numerics.arrays import Ints
from stream_matcher.service.formats.wire import Publication
from stream_matcher.service.worker.shard.storage.changelog import (
    SavedMarket,
)
from stream_matcher.service.worker.shard.writes import MarketCounters
from stream_matcher.times.grammar import format_time

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MarketSummary:
    """A market's current period. While its plan cannot be loaded, only `plan` is known."""

    plan: str  # the hash
    policy: str | None
    period: int | str | None  # as in a decision; `None` before the first impression
    impressions: int
    value: float
    spent: dict[str, int]  # the matches of each advertiser that has any
    pending_offers: int


class LiveMarket:
    """`allocator` is None while the plan cannot be loaded. The state then waits for a new one."""

    def __init__(self, saved: SavedMarket, allocator: Allocator | None) -> None:
        self.name = saved.publication.market
        self.saved = saved
        self.allocator = allocator
        self.latest_ms = 0  # the time of the last impression
        if allocator is not None:
            allocator.engine.resume(saved.state)

    @classmethod
    def start(cls, publication: Publication, fresh: Allocator, old: "LiveMarket | None") -> Self:
        """The market under a newly published plan. `fresh` has seen no impression."""
        since_ms = publication.published_ms
        if old is not None and old.saved.publication.plan_hash == publication.plan_hash:
            since_ms = old.saved.active_since_ms
            fresh = old.allocator or fresh
            fresh.engine.resume(old.saved.state)
        elif old is not None and old.allocator is not None:
            for warning in fresh.continue_from(old.allocator).warnings:
                log.warning("%r: %s", publication.market, warning)
        elif old is not None:
            fresh.continue_from_lost_plan(old.saved.state, publication.published_ms)
        return cls(
            SavedMarket(publication, since_ms, format_version(fresh.plan), fresh.state), fresh
        )

    @cached_property
    def watched(self) -> dict[str, int]:
        """The advertisers that have metrics of their own, with their indices."""
        if self.allocator is None:
            return {}
        market = self.allocator.plan.market
        return {market.advertisers[index]: index for index in largest_advertisers(market).tolist()}

    def summary(self) -> MarketSummary:
        pending_offers = len(self.saved.state.offers)
        if self.allocator is None:
            plan_hash = self.saved.publication.plan_hash
            return MarketSummary(plan_hash, None, None, 0, 0.0, {}, pending_offers)
        plan, ledger = self.allocator.plan, self.allocator.engine.ledger
        period: int | str | None = int(ledger.clock[PERIOD]) if ledger.clock[SERIAL] else None
        if ledger.clock[END_MS] > 0:
            period = format_time(int(ledger.clock[PERIOD]), plan.market.settings.timezone)
        spenders = ledger.matches.nonzero()[0].tolist()
        return MarketSummary(
            plan=plan.hash,
            policy=plan.policy,
            period=period,
            impressions=int(ledger.clock[POSITION]),
            value=float(ledger.value[0]),
            spent={
                plan.market.advertisers[index]: int(ledger.matches[index]) for index in spenders
            },
            pending_offers=pending_offers,
        )

    def take_counters(self) -> MarketCounters:
        """What the engine has counted since the last call."""
        assert self.allocator is not None
        counters = self.allocator.engine.counters
        taken = MarketCounters(self.name, counters[self._counted], self.watched)
        counters[self._counted] = 0
        return taken

    @cached_property
    def _counted(self) -> Ints:
        return np.array(
            [*range(COUNTER_CELLS), *(COUNTER_CELLS + n for n in self.watched.values())]
        )
