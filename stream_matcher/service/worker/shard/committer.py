"""Commits a shard's writes with its state, and trims the topics that this makes obsolete."""

import asyncio
import logging
import time
import uuid
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractContextManager
from itertools import count, repeat

from stream_matcher.service import layout, topics
from stream_matcher.service.clock import now_ms
from stream_matcher.service.kafka.cluster import Cluster, Partition, discard
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.writer import Outbox, Transactions
from stream_matcher.service.worker.batch import Destination
from stream_matcher.service.worker.shard.shard import Shard
from stream_matcher.service.worker.shard.storage.changelog import (
    Checkpoint,
    Retired,
    encode_changes,
)
from stream_matcher.service.worker.shard.storage.recovery import Recovered
from stream_matcher.service.worker.shard.storage.witness import Witness, WitnessWriter
from stream_matcher.service.worker.shard.writes import Matches, Output, Writes

log = logging.getLogger(__name__)

MIN_CHANGELOG_BYTES = 4 << 20  # before a snapshot is worth writing
_SNAPSHOT_EVERY_MS = 3_600_000  # so that a retention of days finds nothing that is needed
_TRIM_EVERY_S = 30
_CHANGELOG_KEY_BYTES = 64


class Transaction:
    """Gathers one batch's records. Consumers see all of them after `commit`, or none."""

    def __init__(
        self,
        cluster: Cluster,
        shard: int,
        compression: str,
        commit: Callable[[Outbox, Writes], Awaitable[None]],
    ) -> None:
        self._cluster = cluster
        self._shard = shard
        self._compression = compression
        self._commit = commit
        self._compressed: dict[Partition, str] = {}
        self._outbox = Outbox(cluster, transactional=True, compression=self._compressed)

    def send(self, topic: Destination, output: Output) -> None:
        """A shard keeps to one partition of the topic, so a market's records stay in order."""
        if output:
            name = topic.get_topic_name()
            partitions = self._cluster.partitions(name)
            partition = partitions[self._shard % len(partitions)]
            self._compressed[partition] = self._compression
            is_plain = self._compression == "none"
            if is_plain and isinstance(output, Matches) and (spans := output.spans()):
                self._outbox.extend_at_once(partition, spans)
            else:
                self._outbox.extend(
                    partition, *output.records(self._cluster.max_record_bytes(name))
                )

    async def commit(self, writes: Writes) -> None:
        """Add the state's changes and a `Checkpoint`, and commit. Raises `KafkaFailure`."""
        outbox, self._outbox = self._outbox, Outbox(self._cluster)  # an idle agent keeps `self`
        await self._commit(outbox, writes)
        writes.replayed.clear()


class Committer:
    def __init__(
        self,
        cluster: Cluster,
        transactions: Transactions,
        shard: Shard,
        *,
        number: int,
        recovered: Recovered,
        witness: WitnessWriter,
        compression: str,
        around_commit: Callable[[], AbstractContextManager[None]],
        on_commit: Callable[[Writes], None],
    ) -> None:
        self._cluster = cluster
        self._transactions = transactions
        self._shard = shard
        self._number = number
        self._witness = witness
        self._compression = compression
        self._around_commit = around_commit
        self._on_commit = on_commit
        self._changelog = layout.partition_for(cluster, topics.CHANGELOG, number)
        self._routed = layout.partition_for(cluster, topics.ROUTED, number)
        self._guidance = layout.partition_for(cluster, topics.GUIDANCE, number)
        self._bytes_until_snapshot = MIN_CHANGELOG_BYTES - recovered.saved.size_bytes
        self._snapshot_due_ms = recovered.changelog_since_ms + _SNAPSHOT_EVERY_MS
        self._trim_due_s = time.monotonic() + _TRIM_EVERY_S
        self._trims: dict[Partition, asyncio.Task[None]] = {}
        # No key repeats, so that even a changelog that someone set to compact loses nothing.
        self._keys = map((uuid.uuid4().hex.encode() + b"/%d").__mod__, count())
        if recovered.saved.has_checkpoint and not recovered.losses:
            self._write_witness(
                recovered.saved.checkpoint, recovered.changelog_end, recovered.saved.markets
            )

    def begin(self) -> Transaction:
        return Transaction(self._cluster, self._number, self._compression, self._commit)

    async def _commit(self, outbox: Outbox, writes: Writes) -> None:
        # If only watermarks were read, reading them again does no harm.
        if writes or time.monotonic() > self._trim_due_s:
            with self._around_commit():
                await self._write(outbox, writes)
        self._on_commit(writes)

    async def _write(self, outbox: Outbox, writes: Writes) -> None:
        is_snapshot = self._bytes_until_snapshot < 0 or now_ms() > self._snapshot_due_ms
        checkpoint = self._shard.checkpoint()
        changes = writes.changes
        if is_snapshot:  # what is retired must also go if the trim fails
            changes = [*(c for c in changes if isinstance(c, Retired)), *self._shard.all_changes()]
        max_bytes = self._cluster.max_record_bytes(self._changelog.topic) - _CHANGELOG_KEY_BYTES
        records = list(encode_changes([*changes, checkpoint], max_bytes))
        outbox.extend(self._changelog, self._keys, records)
        if writes.obsolete_keys:
            outbox.extend(self._guidance, writes.obsolete_keys, repeat(None))

        await self._transactions.enlist(outbox.batches)
        spans = await self._transactions.write(outbox)
        await self._transactions.commit()

        self._write_witness(checkpoint, spans[self._changelog].stop, self._shard.names)
        size_bytes = sum(map(len, records))
        self._bytes_until_snapshot -= size_bytes
        if is_snapshot:
            self._bytes_until_snapshot = max(MIN_CHANGELOG_BYTES, 2 * size_bytes)
            self._snapshot_due_ms = now_ms() + _SNAPSHOT_EVERY_MS
            self._trim(self._changelog, spans[self._changelog].start)
        if time.monotonic() > self._trim_due_s:
            self._trim_due_s = time.monotonic() + _TRIM_EVERY_S
            self._trim(self._routed, checkpoint.resume_offset)

    def close(self) -> None:
        for task in self._trims.values():
            discard(task)

    def _write_witness(self, checkpoint: Checkpoint, end: int, markets: Iterable[str]) -> None:
        witness = Witness(
            changelog_id=self._cluster.topics[self._changelog.topic].id,
            changelog_end=end,
            routed_id=checkpoint.routed_id,
            resume_offset=checkpoint.resume_offset,
            read_offset=checkpoint.read_offset,
            released=dict(checkpoint.released),
            markets=checkpoint.loss.markets_at_stake(markets),
        )
        self._witness.write_soon(witness)

    def _trim(self, partition: Partition, before_offset: int) -> None:
        async def trim() -> None:
            try:
                await self._cluster.trim(partition, before_offset)
            except KafkaFailure as failure:
                log.warning(
                    "could not trim %s, which grows until a trim works: %s", partition, failure
                )

        if partition not in self._trims or self._trims[partition].done():
            self._trims[partition] = asyncio.create_task(trim())
