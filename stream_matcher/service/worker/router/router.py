"""Moves impressions and outcomes to the shard of their market.

It needs no transaction. It commits offsets after its packs are written, so after a failure it
repeats some, and shards drop the repeats by their source offsets.
"""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import repeat

from stream_matcher.service import topics
from stream_matcher.service.clock import now_ms
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.cluster import LATEST, Cluster, Partition, discard
from stream_matcher.service.kafka.group import Group
from stream_matcher.service.kafka.reader import LONG_POLL_S, Fetched, Reader
from stream_matcher.service.kafka.writer import Outbox, produce
from stream_matcher.service.worker.batch import Batch, Deliver, Destination
from stream_matcher.service.worker.health import Heartbeat
from stream_matcher.service.worker.router.frontier import HighestOffsets, Progress, read_bookmark
from stream_matcher.service.worker.router.packing import InputBatch, Packer
from stream_matcher.service.worker.router.resuming import input_partitions, resume

_ROUND_BYTES = 2 << 20  # over all partitions
_MIN_FETCH_BYTES = 32 << 10
_ROUND_S = 0.01  # a live stream is routed at most this often, so that batches form
_RECHECK_S = 0.005  # while another router's backlog holds records back
_HEARTBEAT_S = 0.5  # watermarks also expire offers, so they flow when nothing else does
_LONE_COMMIT_S = 0.25


Packs = Mapping[int, list[bytes]]  # records for the routed topic, by shard


@dataclass(frozen=True)
class RouterContext:
    """What outlasts a router's run."""

    packer: Packer
    deliver: Deliver
    highest_offsets: HighestOffsets


class FetchedBatch(Batch):
    """One event of the `route` agent: the next records of a worker's input partitions."""

    def __init__(self, router: "Router", fetches: list[Fetched]) -> None:
        first = next(fetched for fetched in fetches if fetched.offsets)
        super().__init__(first.partition, first.offsets[0])
        self._router = router
        self._fetches = fetches

    async def pack_by_shard(self) -> Packs:
        """Find each record's market, and gather the records of each shard."""
        return await self._router.pack(self._fetches)

    async def send(self, topic: Destination, packs: Packs) -> None:
        """Write the packs, and then a watermark that says up to which time shards may decide."""
        await self._router.send(topic.get_topic_name(), packs)

    def commit_offsets(self) -> None:
        """Only after `send`. The commit itself goes on in the background."""
        self._router.advance(self._fetches)


class Router:
    """One run over one assignment. It ends with the first `KafkaFailure`."""

    def __init__(
        self, cluster: Cluster, group: Group, context: RouterContext, heartbeat: Heartbeat
    ) -> None:
        self._cluster = cluster
        self._group = group
        self._context = context
        self._heartbeat = heartbeat
        self._highest_offsets = context.highest_offsets
        self._group_name = cluster.connection.name(topics.GROUP)
        self._routed = cluster.connection.name(topics.ROUTED)
        impressions = cluster.partitions(cluster.connection.name(topics.IMPRESSIONS))
        self._fetch_bytes = max(_MIN_FETCH_BYTES, _ROUND_BYTES // len(impressions))
        self._own: dict[Partition, Progress] = {}
        self._others: list[Partition] = []
        self._held_until_ms: dict[int, int] = {}  # by shard: the newest merge time not yet settled
        self._watermark = wire.Watermark(0, 0, 0)
        self._clock_ms = 0  # when the round's records were fetched
        self._uncommitted: dict[Partition, tuple[int, str]] = {}
        self._commit_wanted = asyncio.Event()

    async def run(self, assigned: set[Partition]) -> None:
        self._own = await resume(self._cluster, self._group, assigned, self._highest_offsets)
        self._others = [p for p in input_partitions(self._cluster) if p not in assigned]
        for partition in self._own:
            self._commit_soon(partition)
        positions = {partition: own.position.offset for partition, own in self._own.items()}
        committing = asyncio.create_task(self._keep_committing())
        try:
            with Reader(
                self._cluster,
                positions,
                batch_bytes=self._fetch_bytes,
                with_headers=True,
                is_hot=True,
            ) as reader:
                while not committing.done():
                    await self._round(reader)
            committing.result()
        finally:
            discard(committing)

    async def pack(self, fetches: list[Fetched]) -> Packs:
        packs: dict[int, list[bytes]] = {}
        max_record_bytes = self._cluster.max_record_bytes(self._routed)
        for fetched in fetches:
            if not fetched.offsets:
                continue
            progress = self._own[fetched.partition]
            batch = InputBatch(progress.source, fetched, self._clock_ms)
            packed = await self._context.packer.pack(batch, max_record_bytes)
            progress.add(packed.last_merge_ms, fetched.size_bytes)
            for shard, records in packed.records.items():
                packs.setdefault(shard, []).extend(records)
                held_until_ms = self._held_until_ms.get(shard, 0)
                self._held_until_ms[shard] = max(held_until_ms, packed.last_merge_ms)
        return packs

    async def send(self, topic: str, packs: Packs) -> None:
        own_ms = min(progress.frontier_ms for progress in self._own.values())
        watermark_ms = min(own_ms, await self._others_frontier_ms())
        watermark = wire.Watermark(watermark_ms, self._clock_ms, self._backlog)
        shards, outbox = self._cluster.partitions(topic), Outbox(self._cluster)
        for shard, records in packs.items():
            outbox.extend(shards[shard], repeat(None), records)
        for shard in packs.keys() | self._shards_waiting_for(watermark, len(shards)):
            outbox.add(shards[shard], None, wire.encode(watermark))
        await produce(self._cluster, outbox)

    def advance(self, fetches: list[Fetched]) -> None:
        """Move past these records, which must have been sent."""
        for partition, progress in self._own.items():
            was_paused = progress.is_paused
            progress.pace(self._watermark.watermark_ms, max_lead_bytes=2 * self._fetch_bytes)
            if progress.is_paused and not was_paused:  # others must not take it for idle
                self._commit_soon(partition)
        for fetched in fetches:
            progress = self._own[fetched.partition]
            if progress.position.offset != fetched.next_offset:
                progress.move_to(fetched.next_offset, fetched.timestamps_ms)
                self._commit_soon(fetched.partition)
        has_worked = any(fetched.offsets for fetched in fetches)
        self._heartbeat.beat(backlog=self._backlog, has_worked=has_worked)

    @property
    def _backlog(self) -> int:
        return sum(progress.backlog for progress in self._own.values())

    async def _round(self, reader: Reader) -> None:
        paused = [partition for partition, progress in self._own.items() if progress.is_paused]
        is_waiting = bool(paused or self._held_until_ms)
        fetches = await reader.poll(
            _RECHECK_S if is_waiting else None,
            skip=paused,
            wait_s=_RECHECK_S if paused or self._backlog else LONG_POLL_S,
        )
        started_s, self._clock_ms = time.monotonic(), now_ms()
        for fetched in fetches:
            self._own[fetched.partition].backlog = fetched.backlog
        if any(fetched.offsets for fetched in fetches):
            await self._context.deliver(FetchedBatch(self, fetches))
            if not self._backlog:
                await asyncio.sleep(started_s + _ROUND_S - time.monotonic())
        else:  # the agent has nothing to do, but a watermark may be due
            await self.send(self._routed, {})
            self.advance(fetches)

    async def _others_frontier_ms(self) -> int:
        if not self._others:
            return wire.NO_BACKLOG
        ends = await self._cluster.offsets(self._others, LATEST)
        committed = await self._cluster.group_offsets(self._group_name, self._others)
        frontier_ms = wire.NO_BACKLOG
        for partition, end in ends.items():
            topic_id = self._cluster.topics[partition.topic].id
            position, bookmark = read_bookmark(committed[partition])
            if bookmark is not None and bookmark.topic_id == topic_id:
                self._highest_offsets.advance(topic_id, partition.partition, position)
                if position.offset < end:
                    frontier_ms = min(frontier_ms, bookmark.frontier_at(now_ms()))
            elif end:  # its router has not begun, so records of any age may wait there
                frontier_ms = 0
        return frontier_ms

    def _shards_waiting_for(self, watermark: wire.Watermark, shards: int) -> set[int]:
        """Those that hold records if it has moved, and now and then all. It counts as sent."""
        waiting: set[int] = set()
        if watermark.watermark_ms != self._watermark.watermark_ms:
            waiting.update(self._held_until_ms)
        self._watermark.watermark_ms = watermark.watermark_ms
        if abs(watermark.clock_ms - self._watermark.clock_ms) >= _HEARTBEAT_S * 1000:
            self._watermark.clock_ms = watermark.clock_ms
            waiting.update(range(shards))
        held = self._held_until_ms.items()
        self._held_until_ms = {shard: ms for shard, ms in held if ms >= watermark.watermark_ms}
        return waiting

    def _commit_soon(self, partition: Partition) -> None:
        progress = self._own[partition]
        self._highest_offsets.advance(
            progress.source.topic_id, partition.partition, progress.position
        )
        self._uncommitted[partition] = progress.bookmark(now_ms())
        self._commit_wanted.set()

    async def _keep_committing(self) -> None:
        """In the background, so that neither a commit nor a rebalance holds up the routing."""
        while await self._commit_wanted.wait():
            self._commit_wanted.clear()
            bookmarks, self._uncommitted = self._uncommitted, {}
            is_committed = await self._group.commit(self._cluster, bookmarks)
            if not is_committed:
                self._uncommitted = bookmarks | self._uncommitted
                self._commit_wanted.set()
            if not (is_committed and self._others):  # otherwise other routers wait for the news
                await asyncio.sleep(_LONE_COMMIT_S)
