"""Commits a shard's writes with its state, and trims the topics that this makes obsolete."""

import asyncio
import logging
import time
import uuid
from itertools import count

from stream_matcher.service import topics
from stream_matcher.service.kafka.cluster import Cluster, KafkaFailure, Partition, discard
from stream_matcher.service.kafka.writer import Transactions
from stream_matcher.service.shard.changelog import Retired, encode_changes
from stream_matcher.service.shard.shard import Shard
from stream_matcher.service.shard.writes import Writes

log = logging.getLogger(__name__)

MIN_CHANGELOG_BYTES = 4 << 20  # before a snapshot is worth writing
_TRIM_EVERY_S = 30


class Committer:
    def __init__(
        self, cluster: Cluster, transactions: Transactions, shard: int, changelog_bytes: int
    ) -> None:
        self._cluster = cluster
        self._transactions = transactions
        self._shard = shard
        self._changelog = topics.partition_for(cluster, topics.CHANGELOG, shard)
        self._routed = topics.partition_for(cluster, topics.ROUTED, shard)
        self._bytes_until_snapshot = MIN_CHANGELOG_BYTES - changelog_bytes
        self._trim_due_s = time.monotonic() + _TRIM_EVERY_S
        self._trims: dict[Partition, asyncio.Task[None]] = {}
        # No key repeats, so that even a changelog that someone set to compact loses nothing.
        self._keys = map((uuid.uuid4().hex.encode() + b"/%d").__mod__, count())

    async def commit(self, shard: Shard, writes: Writes) -> None:
        """One transaction: the outputs, the table's changes and the input offsets."""
        is_trim_due = time.monotonic() > self._trim_due_s
        if not writes and not is_trim_due:
            return  # only watermarks were read, and reading them again does no harm
        is_snapshot = self._bytes_until_snapshot < 0
        checkpoint = shard.checkpoint()
        changes = writes.changes
        if is_snapshot:  # what is retired must also go if the trim fails
            changes = [*(c for c in changes if isinstance(c, Retired)), *shard.all_changes()]
        records = list(encode_changes([*changes, checkpoint]))
        outbox = writes.take_outbox(self._cluster, self._shard)
        outbox.extend(self._changelog, self._keys, records)

        await self._transactions.enlist(outbox.batches)
        spans = await self._transactions.write(outbox)
        await self._transactions.commit()

        size_bytes = sum(map(len, records))
        self._bytes_until_snapshot -= size_bytes
        if is_snapshot:
            self._bytes_until_snapshot = max(MIN_CHANGELOG_BYTES, 2 * size_bytes)
            self._trim(self._changelog, spans[self._changelog].start)
        if is_trim_due:
            self._trim_due_s = time.monotonic() + _TRIM_EVERY_S
            self._trim(self._routed, checkpoint.resume_offset)

    def close(self) -> None:
        for task in self._trims.values():
            discard(task)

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
