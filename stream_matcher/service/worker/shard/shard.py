"""A shard's state machine: records of the routed topic in, one transaction's writes out."""

import logging
from collections.abc import Iterable, MutableMapping
from dataclasses import dataclass

import numpy as np

from stream_matcher.market.events import REPLAY_PREFIX, Decision
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.model import Market
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.results import TOO_FAR_AHEAD
from stream_matcher.service.formats import wire
from stream_matcher.service.formats.guidance import record_keys
from stream_matcher.service.worker.settings import WorkerSettings
from stream_matcher.service.worker.shard.intake.intake import (
    Intake,
    Received,
    ReportedOutcome,
)
from stream_matcher.service.worker.shard.intake.merging import Merger
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.storage.changelog import Change, Checkpoint, Retired
from stream_matcher.service.worker.shard.unknown_types import UnknownTypeWatch
from stream_matcher.service.worker.shard.writes import Writes

log = logging.getLogger(__name__)

Table = MutableMapping[str, LiveMarket]


@dataclass(frozen=True, slots=True)
class RoutedRecord:
    offset: int
    size_bytes: int
    message: wire.Routed
    loaded: Allocator | None = None  # for a `Switch`, unless its plan was refused


class Shard:
    """Owns the table's entries for the markets that hash to it. It does no I/O."""

    def __init__(self, table: Table, checkpoint: Checkpoint, settings: WorkerSettings) -> None:
        self.names: set[str] = set()
        self.router_backlog = 0
        self._table = table
        self._settings = settings
        self._shards = checkpoint.shards
        self._routed_id = checkpoint.routed_id
        self._loss = checkpoint.loss
        self._read_offset = checkpoint.read_offset
        self.merger = Merger(checkpoint.released)
        self._intake = Intake(self._market_of, settings.max_time_ahead_s)
        self._unknown_types = UnknownTypeWatch()
        self._touched: dict[str, LiveMarket] = {}
        self._with_offers: set[str] = set()

    def is_new(self, offset: int) -> bool:
        """False for records that a recovery reads again only to find what was held."""
        return offset >= self._read_offset

    def add(self, market: LiveMarket) -> None:
        self._table[market.name] = market
        self.names.add(market.name)
        if market.saved.state.offers:
            self._with_offers.add(market.name)

    def leave_table(self) -> list[LiveMarket]:
        return [self._table.pop(name) for name in self.names]

    def checkpoint(self) -> Checkpoint:
        held = self.merger.first_held_offset
        return Checkpoint(
            shards=self._shards,
            resume_offset=self._read_offset if held is None else held,
            read_offset=self._read_offset,
            released=self.merger.released,
            market_count=len(self.names),
            routed_id=self._routed_id,
            loss=self._loss,
        )

    def all_changes(self) -> list[Change]:
        return [change for name in self.names for change in self._table[name].saved.all_changes()]

    def process(self, records: list[RoutedRecord], now_ms: int) -> Writes:
        """A pack waits in the merger until a watermark releases it, and is then decided."""
        writes, expiry_ms = Writes(), 0
        for record in records:
            if 0 < self._loss.doubtful_until_offset <= record.offset:  # only if Kafka lost state
                self.merger.advance(wire.NO_BACKLOG)
                self._decide_ready(expiry_ms, now_ms, writes)
                self._loss.doubtful_until_offset = 0
            match record.message:
                case wire.Pack(wire.Source(wire.REPLAY_TOPIC)) as pack:
                    if self.is_new(record.offset):
                        self.merger.pass_on(pack)
                case wire.Pack() as pack:
                    self.merger.add(pack, record.offset, record.size_bytes)
                case wire.Watermark(watermark_ms, clock_ms, backlog):
                    self.router_backlog = backlog
                    self.merger.advance(watermark_ms)
                    expiry_ms = max(expiry_ms, min(watermark_ms, clock_ms))
                case wire.Rewind(source, offset):
                    self.merger.rewind(source.key, offset)
                case wire.Switch() as switch if self.is_new(record.offset):
                    self._decide_ready(expiry_ms, now_ms, writes)
                    self._switch(switch, record.loaded, writes)
                case wire.Retire(name) if self.is_new(record.offset):
                    self._decide_ready(expiry_ms, now_ms, writes)
                    self._retire(name, writes)
                case wire.Adjust() as adjustment if self.is_new(record.offset):
                    self._decide_ready(expiry_ms, now_ms, writes)
                    self._adjust(adjustment, writes)
            self._read_offset = max(self._read_offset, record.offset + 1)
        self._decide_ready(expiry_ms, now_ms, writes)
        return writes

    def _decide_ready(self, expiry_ms: int, now_ms: int, writes: Writes) -> None:
        """Outcomes and timeouts go first, since they free capacity."""
        packs = self.merger.take()
        writes.must_commit |= bool(packs)
        outcomes = [
            outcome
            for pack in packs
            if pack.source.is_outcomes
            for outcome in self._intake.outcomes(pack, writes.dead_letters)
        ]
        early = self._settle(outcomes, writes)
        self._expire(expiry_ms, writes)
        if impressions := [pack for pack in packs if not pack.source.is_outcomes]:
            for name, received in self._intake.impressions(
                impressions, writes.dead_letters
            ).items():
                self._decide(name, received, now_ms, writes)
        for outcome in self._settle(early, writes):  # it may share a batch with its impression
            has_plan = outcome.market in self.names
            writes.ignored_outcomes[outcome.market if has_plan else ""] += 1
            if not has_plan:
                writes.dead_letters.append(outcome.without_plan())
        self._save_touched(writes)

    def _decide(self, name: str, received: Received, now_ms: int, writes: Writes) -> None:
        market, impressions = self._table.get(name), received.impressions
        matches = writes.replayed if name.startswith(REPLAY_PREFIX) else writes.live
        writes.timestamps_ms.append(received.timestamps_ms.copy())
        if market is None or market.allocator is None or self._loss.may_be_decided_already(name):
            matches.add(_without_plan(name, impressions), impressions, received.headers)
            writes.without_plan += len(impressions)
            return
        self._touched[name], market.latest_ms = market, int(impressions.times_ms[-1])
        if name in self._loss.markets:
            newest_ms = int(max(impressions.times_ms.max(), received.timestamps_ms.max()))
            self._loss.forfeit(market.allocator, newest_ms, int(impressions.periods[0]))

        decisions = market.allocator.decide(impressions, now_ms)

        self._unknown_types.note(market.allocator.plan.market, decisions, now_ms)
        if (is_refused := decisions.result == TOO_FAR_AHEAD).any():
            cause = f"`period` is over {self._settings.max_period_jump} ahead of the current one"
            refused, kept = np.flatnonzero(is_refused).tolist(), np.flatnonzero(~is_refused)
            writes.dead_letters += [received.dead_letter(row, cause) for row in refused]
            decisions, received = decisions[kept], received[kept]
        matches.add(decisions, received.impressions, received.headers)

    def _settle(self, outcomes: Iterable[ReportedOutcome], writes: Writes) -> list[ReportedOutcome]:
        """Returns the outcomes that found no open offer."""
        unmatched = []
        for outcome in outcomes:
            market = self._table.get(outcome.market)
            settlement = (
                market and market.allocator and market.allocator.settle(outcome.id, outcome.success)
            )
            if market and settlement:
                self._touched[market.name] = market
                writes.settlements.append(settlement)
            else:
                unmatched.append(outcome)
        return unmatched

    def _expire(self, expiry_ms: int, writes: Writes) -> None:
        for name in self._with_offers:
            market = self._table[name]
            if market.allocator and (expired := market.allocator.expire(expiry_ms)):
                self._touched[name] = market
                writes.settlements += expired

    def _save_touched(self, writes: Writes) -> None:
        for name, market in self._touched.items():
            writes.changes += market.saved.new_changes()
            writes.market_counters.append(market.take_counters())
            (self._with_offers.add if market.saved.state.offers else self._with_offers.discard)(
                name
            )
        self._touched.clear()

    def _switch(self, switch: wire.Switch, fresh: Allocator | None, writes: Writes) -> None:
        publication = switch.publication
        old = self._table.get(publication.market)
        if old is not None and old.saved.publication.id == publication.id:
            return  # the planner sent its marker twice
        if switch.is_overtaken(old.saved.publication if old else None):
            writes.obsolete_keys += record_keys(publication)
            return
        if fresh is None:
            writes.refused_plans += 1
            writes.obsolete_keys += record_keys(publication)
            return
        market = LiveMarket.start(publication, fresh, old)
        self.add(market)
        if old is None:
            self._loss.note_first_plan(fresh)
        else:
            writes.obsolete_keys += record_keys(old.saved.publication)
        writes.changes += market.saved.all_changes(has_saved_ids=True)
        log.info("%r follows plan %s (%s)", market.name, fresh.plan.hash, fresh.plan.policy)

    def _adjust(self, adjustment: wire.Adjust, writes: Writes) -> None:
        """One from before a loss of state is stale, since spend that came after it is gone."""
        market, writes.must_commit = self._table.get(adjustment.market), True
        if market and market.allocator and not self._loss.may_be_decided_already(market.name):
            market.allocator.adjust(adjustment.id, adjustment.spends)
            writes.changes += market.saved.all_changes(has_saved_ids=True)
            log.info("%r has applied the adjustment %s", market.name, adjustment.id)
        else:
            log.error("%r has no plan, so an adjustment of it is dropped", adjustment.market)

    def _retire(self, name: str, writes: Writes) -> None:
        writes.retired.append(name)
        writes.must_commit = True
        self._loss.note_retirement(name)
        if name not in self.names:
            return
        self.names.remove(name)
        self._with_offers.discard(name)
        self._unknown_types.forget(name)
        saved = self._table.pop(name).saved
        writes.settlements += [offer.missed("retired") for offer in saved.state.offers]
        writes.changes.append(Retired(name))
        writes.obsolete_keys += record_keys(saved.publication)
        log.info("%r is retired", name)

    def _market_of(self, name: str) -> Market | None:
        market = self._table.get(name)
        return market.allocator.plan.market if market and market.allocator else None


def _without_plan(market: str, impressions: Impressions) -> list[Decision]:
    return [
        Decision(own_id, market, own_type, None, None, "unmatched", None, 0.0, None, "no_plan")
        for own_id, own_type in zip(impressions.ids, impressions.types, strict=True)
    ]
