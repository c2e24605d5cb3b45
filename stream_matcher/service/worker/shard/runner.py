"""A shard's life on Kafka: fence, recover, then one transaction for each batch."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial

from stream_matcher.matching.plan.model import Plan
from stream_matcher.service import layout, topics
from stream_matcher.service.clock import now_ms
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.cluster import Cluster, Partition
from stream_matcher.service.kafka.group import Group
from stream_matcher.service.kafka.reader import Fetched, Reader
from stream_matcher.service.kafka.writer import Transactions
from stream_matcher.service.worker.batch import Batch, Deliver
from stream_matcher.service.worker.health import Heartbeat
from stream_matcher.service.worker.settings import WorkerSettings
from stream_matcher.service.worker.shard.committer import Committer, Transaction
from stream_matcher.service.worker.shard.counters import Counters
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.plans import PlanLoader
from stream_matcher.service.worker.shard.shard import RoutedRecord, Shard, Table
from stream_matcher.service.worker.shard.storage.changelog import SavedShard
from stream_matcher.service.worker.shard.storage.recovery import Recovered, recover
from stream_matcher.service.worker.shard.storage.witness import WitnessWriter
from stream_matcher.service.worker.shard.writes import Writes

log = logging.getLogger(__name__)

_BATCH_BYTES = 3 << 19  # larger ones no longer fit the processor's cache
_PLENTY_OF_RECORDS = 20_000
_PLAN_BYTES_PER_BATCH = 64 << 20


class RoutedBatch(Batch):
    """One event of the `decide` agent: the next records of one shard."""

    def __init__(
        self, routed: Partition, records: list[RoutedRecord], shard: Shard, committer: Committer
    ) -> None:
        super().__init__(routed, records[0].offset)
        self.records = records
        self.shard = shard
        self._committer = committer

    def begin_transaction(self) -> Transaction:
        self.records.clear()  # so that shards that wait for Kafka hold little memory
        return self._committer.begin()


@dataclass(frozen=True)
class WorkerContext:
    """What a worker's shards share."""

    settings: WorkerSettings
    table: Table
    counters: Counters
    deliver: Deliver
    sensing_commit: Callable[[], AbstractContextManager[None]]


class ShardRunner:
    """After a failure, `run` it again: memory is dropped and goes back to the last commit."""

    def __init__(
        self, number: int, context: WorkerContext, group: Group, heartbeat: Heartbeat
    ) -> None:
        self._number = number
        self._context = context
        self._group = group
        self._heartbeat = heartbeat
        self._in_batch = asyncio.Lock()
        self._witness: WitnessWriter | None = None
        self._known_plans: dict[str, Plan] = {}  # by publication, to recover without loading

    async def finish_batch(self) -> None:
        """Wait until the batch in flight has ended, and let no other begin."""
        await self._in_batch.acquire()
        if self._witness is not None:
            await self._witness.flush()

    async def run(self, cluster: Cluster) -> None:
        name = cluster.connection.transactional_id(f"shard-{self._number}")
        transactions = await Transactions.fence(cluster, name)
        recovered = await recover(cluster, self._number, self._heartbeat)
        saved, routed = recovered.saved, layout.partition_for(cluster, topics.ROUTED, self._number)
        shard = Shard(self._context.table, saved.checkpoint, self._context.settings)
        plans = PlanLoader(cluster, self._context.settings)
        self._witness = WitnessWriter(cluster.connection, self._group, routed)
        committer = Committer(
            cluster,
            transactions,
            shard,
            number=self._number,
            recovered=recovered,
            witness=self._witness,
            compression=self._context.settings.compression,
            around_commit=self._context.sensing_commit,
            on_commit=partial(self._report, shard),
        )
        try:
            await self._restore(shard, saved, plans)
            await self._own_up_to_losses(recovered, committer)
            positions = {routed: saved.checkpoint.resume_offset}
            with Reader(cluster, positions, batch_bytes=_BATCH_BYTES, committed=False) as reader:
                await self._serve(reader, shard, plans, committer)
        finally:
            plans.close()
            committer.close()
            self._witness.close()
            self._witness = None
            left = shard.leave_table()
            self._known_plans |= {
                m.saved.publication.id: m.allocator.plan for m in left if m.allocator
            }

    async def _restore(self, shard: Shard, saved: SavedShard, plans: PlanLoader) -> None:
        for market in saved.markets.values():
            allocator = await plans.load(
                market.publication, self._known_plans.get(market.publication.id)
            )
            self._context.counters.refused_plans += allocator is None
            shard.add(LiveMarket(market, allocator))
            self._heartbeat.beat_recovering()
        self._known_plans.clear()
        self._context.counters.recoveries += 1
        log.info("shard %d recovered %d markets", self._number, len(saved.markets))

    async def _own_up_to_losses(self, recovered: Recovered, committer: Committer) -> None:
        """The commit comes first. If it fails, we may only have asked a broker that is behind."""
        if recovered.losses or recovered.saved.checkpoint.loss:
            await committer.begin().commit(Writes(changes=recovered.repairs, must_commit=True))
        for loss in recovered.losses:
            log.error("%s", loss)
            self._context.counters.state_losses += 1

    async def _serve(
        self, reader: Reader, shard: Shard, plans: PlanLoader, committer: Committer
    ) -> None:
        self._heartbeat.beat(backlog=self._heartbeat.backlog)
        while True:
            # Each market in a batch has a fixed cost, so with plenty to come, let it fill.
            is_plenty = shard.router_backlog > _PLENTY_OF_RECORDS
            for fetched in await reader.poll(min_bytes=_BATCH_BYTES if is_plenty else 1):
                self._heartbeat.backlog = fetched.backlog
                async for records in _prepare(fetched, shard, plans, self._heartbeat):
                    async with self._in_batch:
                        batch = RoutedBatch(fetched.partition, records, shard, committer)
                        await self._context.deliver(batch)
                if fetched.backlog or not shard.merger.is_stalled:
                    self._heartbeat.beat(backlog=fetched.backlog)

    def _report(self, shard: Shard, writes: Writes) -> None:
        committed_ms, backlog = now_ms(), self._heartbeat.backlog
        if writes:
            self._heartbeat.beat(backlog=backlog, has_worked=True)
        self._context.counters.add(writes, committed_ms, self._context.table)
        waiting_since_ms = shard.merger.oldest_held_ms or committed_ms
        if backlog or shard.merger.is_behind:
            decided = [int(times.max()) for times in writes.timestamps_ms if len(times)]
            waiting_since_ms = min([waiting_since_ms, *decided])
        self._heartbeat.lag_s = max(0, committed_ms - waiting_since_ms) / 1000


async def _prepare(
    fetched: Fetched, shard: Shard, plans: PlanLoader, heartbeat: Heartbeat
) -> AsyncIterator[list[RoutedRecord]]:
    """Decode records and load their plans, in batches that hold a bounded amount of plans."""
    records: list[RoutedRecord] = []
    plan_bytes = 0
    for offset, value in zip(fetched.offsets, fetched.values, strict=True):
        try:
            message = wire.decode_routed(value)
        except ValueError as error:
            log.error("%s: skipped the record at %d: %s", fetched.partition, offset, error)
            continue
        loaded = None
        if isinstance(message, wire.Announce) and shard.is_new(offset):
            plans.preload(message.publication)
        elif isinstance(message, wire.Switch) and shard.is_new(offset):
            loaded = await plans.load(message.publication)
            heartbeat.beat_recovering()
            plan_bytes += message.publication.size_bytes
        records.append(RoutedRecord(offset, len(value or b""), message, loaded))
        if plan_bytes > _PLAN_BYTES_PER_BATCH:
            yield records
            records, plan_bytes = [], 0
    if records:
        yield records
