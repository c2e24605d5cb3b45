"""An entry of the table: a market's state, and how much of it the changelog has."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from stream_matcher.matching.bookkeeper import MarketState
from stream_matcher.matching.plan.model import format_version
from stream_matcher.matching.progress import largest_advertisers
from stream_matcher.matching.results import COUNTER_CELLS
from stream_matcher.matching.state.ledger import CLOCK_CELLS, END_MS, PERIOD, POSITION, SERIAL
from stream_matcher.numerics.arrays import Ints
from stream_matcher.service.formats.wire import Publication
from stream_matcher.service.worker.shard.storage.changelog import (
    Change,
    KeptAccounts,
    SavedMarket,
    cell_changes,
    id_changes,
    offer_changes,
)
from stream_matcher.service.worker.shard.writes import MarketCounters
from stream_matcher.times.grammar import format_time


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
    """`state` is `None` while the plan cannot be loaded. What is saved then waits for a new one."""

    def __init__(self, saved: SavedMarket, state: MarketState | None) -> None:
        self.name = saved.publication.market
        self.saved = saved
        self.state = state
        self.latest_ms = 0  # the time of the last impression
        self.zone: tzinfo = ZoneInfo(state.plan.market.settings.timezone) if state else UTC
        if state is not None:
            state.engine.cells[:] = saved.cells
            state.offers, state.departed = saved.offers, saved.departed
            state.engine.recent_ids, state.accounts = saved.recent_ids, saved.accounts

    @cached_property
    def watched(self) -> dict[str, int]:
        """The advertisers that have metrics of their own, with their indices."""
        if self.state is None:
            return {}
        market = self.state.plan.market
        return {market.advertisers[index]: index for index in largest_advertisers(market).tolist()}

    def summary(self) -> MarketSummary:
        if self.state is None:
            plan_hash = self.saved.publication.plan_hash
            return MarketSummary(plan_hash, None, None, 0, 0.0, {}, len(self.saved.offers))
        plan, ledger = self.state.plan, self.state.engine.ledger
        period: int | str | None = int(ledger.clock[PERIOD]) if ledger.clock[SERIAL] else None
        if ledger.clock[END_MS] > 0:
            period = format_time(int(ledger.clock[PERIOD]), plan.market.settings.timezone)
        spenders = ledger.spent.nonzero()[0].tolist()
        return MarketSummary(
            plan=plan.hash,
            policy=plan.policy,
            period=period,
            impressions=int(ledger.clock[POSITION]),
            value=float(ledger.value[0]),
            spent={plan.market.advertisers[index]: int(ledger.spent[index]) for index in spenders},
            pending_offers=len(self.state.offers),
        )

    def take_counters(self) -> MarketCounters:
        """What the engine has counted since the last call."""
        assert self.state is not None
        counters = self.state.engine.counters
        taken = MarketCounters(self.name, counters[self._counted], self.watched)
        counters[self._counted] = 0
        return taken

    @cached_property
    def _counted(self) -> Ints:
        return np.array(
            [*range(COUNTER_CELLS), *(COUNTER_CELLS + n for n in self.watched.values())]
        )

    @classmethod
    def start(
        cls, publication: Publication, fresh: MarketState, old: "LiveMarket | None"
    ) -> "LiveMarket":
        """The market under a newly published plan. `fresh` has seen no impression."""
        since_ms = publication.published_ms
        if old is not None and old.saved.publication.plan_hash == publication.plan_hash:
            since_ms = old.saved.active_since_ms
            fresh = old.state or cls(old.saved, fresh).state or fresh
        elif old is not None and old.state is not None:
            fresh.continue_from(old.state)
        elif old is not None:
            clock = old.saved.cells[:CLOCK_CELLS]
            fresh.continue_from_lost_plan(clock, old.saved.offers, old.saved.recent_ids)
            fresh.accounts = {
                name: account
                for name, account in old.saved.accounts.items()
                if name not in fresh.plan.market.advertiser_index
            }
        fresh.offers.journal.clear()  # the caller saves the whole market
        saved = SavedMarket(
            publication=publication,
            active_since_ms=since_ms,
            cells=fresh.engine.cells.copy(),
            offers=fresh.offers,
            departed=fresh.departed,
            recent_ids=fresh.engine.recent_ids,
            accounts=fresh.accounts,
            plan_version=format_version(fresh.plan),
        )
        return cls(saved, fresh)

    def new_changes(self) -> Iterator[Change]:
        """What has changed since the last call. If its transaction fails, the entry is dropped."""
        if self.state is None:
            return
        cells, journal = self.state.engine.cells, self.state.offers.journal
        moved = (cells != self.saved.cells).nonzero()[0]
        self.saved.cells[moved] = cells[moved]
        yield from cell_changes(self.name, cells, moved)
        if journal:
            self.state.offers.journal = []
            yield from offer_changes(self.name, journal)
        if names := self.state.changed_accounts:
            self.state.changed_accounts = set()
            yield KeptAccounts(self.name, {name: self.state.accounts[name] for name in names})
        if recent := self.saved.recent_ids:
            yield from id_changes(self.name, recent, recent.take_unsaved())
