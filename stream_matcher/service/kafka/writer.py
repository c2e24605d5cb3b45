"""Writes records in whole batches, plainly or in a transaction."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import repeat
from typing import Any, Self

from aiokafka import errors
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.protocol.transaction import (
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
)
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from stream_matcher.service.clock import now_ms
from stream_matcher.service.kafka.batches import CODECS
from stream_matcher.service.kafka.cluster import (
    TRANSACTION,
    Cluster,
    Partition,
    by_partition,
    by_topic,
    indexes_by_topic,
)
from stream_matcher.service.kafka.columns import FramedBatch, Spans, frame
from stream_matcher.service.kafka.failures import KafkaFailure, check
from stream_matcher.service.kafka.link import REQUEST_TIMEOUT_MS

Headers = list[tuple[str, bytes | None]]

# A quota can draw a transaction out for minutes. A dead owner's need not time out soon, since the
# next owner's fence aborts it. This is the most that brokers allow by default.
_TRANSACTION_TIMEOUT_MS = 900_000
_SHORTEST_TIMEOUT_MS = 1000
_COORDINATOR_LANE = "transaction"  # so that a commit does not wait out the last write's throttle
_ALL_REPLICAS = -1
_SEQUENCE_MODULUS = 2**31
_TOO_LARGE = {errors.MessageSizeTooLargeError.errno, errors.RecordListTooLargeError.errno}
_BUSY = {errors.ConcurrentTransactions.errno, errors.CoordinatorLoadInProgressError.errno}


class Outbox:
    """Records on their way to Kafka, already in its batch format."""

    def __init__(
        self,
        cluster: Cluster,
        *,
        transactional: bool = False,
        compression: Mapping[Partition, str] = {},
    ) -> None:
        self.batches: dict[Partition, list[Any]] = defaultdict(list)
        self.counts: dict[Partition, list[int]] = defaultdict(list)
        self._cluster = cluster
        self._transactional = transactional
        self._compression = compression

    def __bool__(self) -> bool:
        return bool(self.batches)

    def add(self, partition: Partition, key: bytes | None, value: bytes | None) -> None:
        self.extend(partition, [key], [value])

    def extend(
        self,
        partition: Partition,
        keys: Iterable[bytes | None],
        values: Iterable[bytes | None],
        headers: Iterable[Headers] = repeat([]),
    ) -> None:
        timestamp_ms = now_ms()
        if partition not in self.batches or isinstance(self.batches[partition][-1], FramedBatch):
            self._new_batch(partition)
        append, count = self.batches[partition][-1].append, self.counts[partition][-1]
        for key, value, header in zip(keys, values, headers, strict=False):
            if append(count, timestamp_ms, key, value, header) is None:
                self.counts[partition][-1] = count
                append, count = self._new_batch(partition).append, 0
                append(count, timestamp_ms, key, value, header)
            count += 1
        self.counts[partition][-1] = count

    def extend_at_once(self, partition: Partition, spans: Spans) -> None:
        """What `extend` does, many times as fast. It cannot compress."""
        limit = self._cluster.batch_limits[partition.topic].size_bytes
        for batch, count in frame(spans, limit, now_ms(), self._transactional):
            self.batches[partition].append(batch)
            self.counts[partition].append(count)

    def _new_batch(self, partition: Partition) -> Any:
        codec = CODECS[self._compression.get(partition, "none")]
        limit = self._cluster.batch_limits[partition.topic].size_bytes
        batch = DefaultRecordBatchBuilder(2, codec, self._transactional, -1, -1, -1, limit)
        self.batches[partition].append(batch)
        self.counts[partition].append(0)
        return batch


async def produce(
    cluster: Cluster, outbox: Outbox, transactional_id: str | None = None
) -> dict[Partition, range]:
    """Write in order, to all replicas. Returns the span of offsets in each partition."""
    spans: dict[Partition, range] = {}

    async def write(node: int, partitions: list[Partition]) -> None:
        # A request holds one batch for each partition.
        for turn in range(max(len(outbox.batches[p]) for p in partitions)):
            due = [p for p in partitions if turn < len(outbox.batches[p])]
            sizes = {p: outbox.batches[p][turn].size() for p in due}
            topics = by_topic((p, (outbox.batches[p][turn].build(),)) for p in due)
            request = ProduceRequest(transactional_id, _ALL_REPLICAS, REQUEST_TIMEOUT_MS, topics)
            response = await cluster.send(node, request)
            for topic, rows in response.topics:
                for index, code, *_ in rows:
                    if code in _TOO_LARGE:
                        cluster.batch_limits[topic].lower(sizes[Partition(topic, index)])
            for partition, (offset, *_) in by_partition(response.topics).items():
                first = spans[partition].start if turn else offset
                spans[partition] = range(first, offset + outbox.counts[partition][turn])

    try:
        async with asyncio.TaskGroup() as writes:
            for node, partitions in cluster.by_leader(outbox.batches).items():
                writes.create_task(write(node, partitions))
    except* KafkaFailure as failures:
        raise failures.exceptions[0] from None
    return spans


class Transactions:
    """One transactional id. After a failure, `fence` again: that aborts what was left open."""

    def __init__(self, cluster: Cluster, name: str, coordinator: int, granted: Any) -> None:
        self._cluster = cluster
        self._name = name
        self._coordinator = coordinator
        self._producer: tuple[int, int] = granted.producer_id, granted.producer_epoch
        self._sequences: Counter[Partition] = Counter()

    @classmethod
    async def fence(
        cls, cluster: Cluster, name: str, timeout_ms: int = _TRANSACTION_TIMEOUT_MS
    ) -> Self:
        """Fence any former owner. When this returns, its last transaction has ended for good.

        The timeout is halved until the brokers allow it.
        """
        coordinator = await cluster.coordinator(TRANSACTION, name)
        while True:
            request = InitProducerIdRequest(name, timeout_ms)
            granted = await _ask_until_free(cluster, coordinator, request, lambda r: [r.error_code])
            is_too_long = granted.error_code == errors.InvalidTransactionTimeout.errno
            if not is_too_long or timeout_ms <= _SHORTEST_TIMEOUT_MS:
                check(granted.error_code, name)
                return cls(cluster, name, coordinator, granted)
            timeout_ms = max(_SHORTEST_TIMEOUT_MS, timeout_ms // 2)

    async def enlist(self, partitions: Collection[Partition]) -> None:
        """Begin a transaction on these partitions, once the quotas let us write to them."""
        for node in self._cluster.by_leader(partitions):
            await self._cluster.link(node).wait_out_throttle()
        topics = indexes_by_topic(partitions)
        response = await _ask_until_free(
            self._cluster,
            self._coordinator,
            AddPartitionsToTxnRequest(self._name, *self._producer, topics),
            lambda reply: [code for _, rows in reply.errors for _, code in rows],
        )
        by_partition(response.errors)

    async def write(self, outbox: Outbox) -> dict[Partition, range]:
        for partition, batches in outbox.batches.items():
            for batch, count in zip(batches, outbox.counts[partition], strict=True):
                batch.set_producer_state(*self._producer, self._sequences[partition])
                self._sequences[partition] = (
                    self._sequences[partition] + count
                ) % _SEQUENCE_MODULUS
        return await produce(self._cluster, outbox, self._name)

    async def commit(self) -> None:
        request = EndTxnRequest(self._name, *self._producer, True)
        response = await self._cluster.send(self._coordinator, request, _COORDINATOR_LANE)
        check(response.error_code, self._name)


async def _ask_until_free(
    cluster: Cluster, coordinator: int, request: Any, codes: Callable[[Any], list[int]]
) -> Any:
    """A coordinator is busy while it loads, or writes the last transaction's markers."""
    deadline_s, pause_s = time.monotonic() + REQUEST_TIMEOUT_MS / 1000, 0.001
    while True:
        response = await cluster.send(coordinator, request, _COORDINATOR_LANE)
        if _BUSY.isdisjoint(codes(response)) or time.monotonic() > deadline_s:
            return response
        await asyncio.sleep(pause_s)
        pause_s = min(0.1, pause_s * 1.5)
