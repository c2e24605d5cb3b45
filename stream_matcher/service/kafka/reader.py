"""Reads partitions in whole batches, as columns."""

import asyncio
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.memory_records import MemoryRecords

from stream_matcher.service.kafka.cluster import (
    Cluster,
    KafkaFailure,
    Partition,
    by_partition,
    by_topic,
    check,
    discard,
)

LONG_POLL_S = 0.25

_MAX_RESPONSE_BYTES = 64 << 20
_RECORD_OVERHEAD_BYTES = 16


class _LeaderFetch(FetchRequest):
    """From version 11 a follower answers too, so a change of leader would go unnoticed."""

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        lowest, highest = versions[self.API_KEY]
        return super().prepare({self.API_KEY: (lowest, min(highest, 10))})


@dataclass(slots=True)
class Fetched:
    """The next committed records of one partition. There may be none, only gaps."""

    partition: Partition
    next_offset: int
    end_offset: int
    offsets: list[int] = field(default_factory=list)
    timestamps_ms: list[int] = field(default_factory=list)
    keys: list[bytes | None] = field(default_factory=list)
    values: list[bytes | None] = field(default_factory=list)
    headers: list[list[tuple[str, bytes]]] = field(default_factory=list)  # only if asked for
    # By offset: why a whole batch was not read. A record with an empty value stands in for it.
    rejected: dict[int, str] = field(default_factory=dict)
    size_bytes: int = 0

    @property
    def backlog(self) -> int:
        return max(0, self.end_offset - self.next_offset)


class Reader:
    """Use it with `with`. It keeps at most one fetch open at each broker."""

    def __init__(
        self,
        cluster: Cluster,
        positions: dict[Partition, int],
        *,
        batch_bytes: int,
        committed: bool = True,
        with_headers: bool = False,
        lane: str = "fetch",
    ) -> None:
        self.positions = positions
        self._cluster = cluster
        self._batch_bytes = batch_bytes
        self._committed = committed
        self._with_headers = with_headers
        self._lane = lane
        self._led = cluster.by_leader(positions)
        self._fetches: dict[int, asyncio.Task[Any]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for fetch in self._fetches.values():
            discard(fetch)

    async def poll(
        self,
        timeout_s: float | None = None,
        *,
        skip: Collection[Partition] = (),
        wait_s: float = LONG_POLL_S,
        min_bytes: int = 1,
    ) -> list[Fetched]:
        """Wait for a broker's answer. A broker waits up to `wait_s` for `min_bytes` to gather."""
        for node, led in self._led.items():
            wanted = [partition for partition in led if partition not in skip]
            if wanted and node not in self._fetches:
                request = self._request(wanted, wait_s, min_bytes)
                self._fetches[node] = asyncio.create_task(
                    self._cluster.send(node, request, self._lane)
                )
        if not self._fetches:
            await asyncio.sleep(wait_s if timeout_s is None else timeout_s)
            return []
        await asyncio.wait(self._fetches.values(), timeout=timeout_s, return_when="FIRST_COMPLETED")
        answered = [node for node, fetch in self._fetches.items() if fetch.done()]
        return [f for node in answered for f in self._unpack(self._fetches.pop(node).result())]

    def _request(self, partitions: list[Partition], wait_s: float, min_bytes: int) -> Any:
        # Only the first partition with data may exceed the size asked for, so they take turns.
        turn = time.monotonic_ns() // 1000 % len(partitions)
        ordered = partitions[turn:] + partitions[:turn]
        topics = by_topic((p, (self.positions[p], self._batch_bytes)) for p in ordered)
        return _LeaderFetch(
            int(wait_s * 1000), min_bytes, _MAX_RESPONSE_BYTES, self._committed, topics
        )

    def _unpack(self, response: Any) -> Iterator[Fetched]:
        check(response.error_code, "fetch")
        for partition, row in by_partition(response.topics).items():
            high_watermark, stable_offset, _, aborted, data = row
            end_offset = stable_offset if self._committed else high_watermark
            fetched = Fetched(partition, self.positions[partition], end_offset)
            read_batches(fetched, data or b"", aborted or [], self._batch_bytes, self._with_headers)
            self.positions[partition] = fetched.next_offset
            yield fetched


def read_batches(
    fetched: Fetched,
    data: bytes,
    aborted: list[tuple[int, int]],
    max_bytes: int,
    with_headers: bool = False,
) -> None:
    """Add the committed records in `data`. `max_bytes` bounds what compression can unfold to."""
    upcoming = sorted(aborted, key=lambda transaction: transaction[1], reverse=True)
    aborting: set[int] = set()
    batches = MemoryRecords(data)
    while batches.has_next() and fetched.size_bytes < max_bytes:
        batch = batches.next_batch()
        if not batch.validate_crc():
            raise KafkaFailure(f"{fetched.partition}: corrupt batch at {fetched.next_offset}")
        while upcoming and upcoming[-1][1] < batch.next_offset:
            aborting.add(upcoming.pop()[0])
        if batch.is_control_batch:
            marker = next(batch, None)  # compaction can leave the batch empty (KAFKA-7467)
            if marker is not None and ControlRecord.parse(marker.key) == ABORT_MARKER:
                aborting.discard(batch.producer_id)
        elif not (batch.is_transactional and batch.producer_id in aborting):
            _add_records(fetched, batch, with_headers)
        fetched.next_offset = max(fetched.next_offset, batch.next_offset)


def _add_records(fetched: Fetched, batch: Any, with_headers: bool) -> None:
    records = list(batch)
    if batch.base_offset < fetched.next_offset:
        records = [record for record in records if record.offset >= fetched.next_offset]
    values = [record.value for record in records]
    fetched.values += values
    fetched.keys += [record.key for record in records]
    fetched.offsets += [record.offset for record in records]
    fetched.timestamps_ms += [record.timestamp for record in records]
    if with_headers:
        fetched.headers += [record.headers for record in records]
    fetched.size_bytes += sum(map(len, filter(None, values))) + _RECORD_OVERHEAD_BYTES * len(values)
