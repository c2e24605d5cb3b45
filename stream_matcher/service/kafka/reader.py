"""Reads partitions in whole batches, as columns."""

import asyncio
import time
from array import array
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

from aiokafka import errors
from aiokafka.errors import CorruptRecordException
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord

from stream_matcher.limits import MAX_UNPACKED_BYTES
from stream_matcher.service.kafka.batches import Record, read_records, split_batches, unpack_batch
from stream_matcher.service.kafka.cluster import Cluster, Partition, by_partition, by_topic, discard
from stream_matcher.service.kafka.columns import read_columns
from stream_matcher.service.kafka.failures import KafkaFailure, check
from stream_matcher.service.kafka.metadata import read_metadata

LONG_POLL_S = 0.25

_MIN_RESPONSE_BYTES, _MAX_RESPONSE_BYTES = 32 << 10, 64 << 20
_POLL_MEMORY_BYTES = 32 << 20  # once a poll's records take this much, no further batch is unpacked
_OBJECT_BYTES = 100  # what Python adds to a record or a header
_STARVED_AFTER_S = 120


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
    offsets: "array[int]" = field(default_factory=lambda: array("q"))
    timestamps_ms: "array[int]" = field(default_factory=lambda: array("q"))
    keys: list[bytes | None] = field(default_factory=list)
    values: list[bytes | None] = field(default_factory=list)
    headers: list[list[tuple[str, bytes | None]]] = field(default_factory=list)  # only if asked for
    # By offset: why a whole batch was not read. A record with an empty value stands in for it.
    rejected: dict[int, str] = field(default_factory=dict)
    size_bytes: int = 0  # unpacked

    @property
    def backlog(self) -> int:
        return max(0, self.end_offset - self.next_offset)

    @property
    def memory_bytes(self) -> int:
        headers = sum(map(len, self.headers)) if any(self.headers) else 0
        return self.size_bytes + _OBJECT_BYTES * (len(self.offsets) + headers)


class _Unpacked(NamedTuple):
    header: Any
    data: bytes
    first_offset: int  # records before it have been read
    error: ValueError | None


class Reader:
    """Use it with `with`. It keeps at most one fetch open at each broker.

    Fetches start small, double when they come back full, and halve when a quota holds us back.
    A broker never answers one that is far beyond the quota, and what is written follows what is
    read, so this also keeps transactions short.
    """

    def __init__(
        self,
        cluster: Cluster,
        positions: dict[Partition, int],
        *,
        batch_bytes: int,
        committed: bool = True,
        with_headers: bool = False,
        is_hot: bool = False,
        lane: str = "fetch",
    ) -> None:
        self.positions = positions
        self._cluster = cluster
        self._batch_bytes = batch_bytes
        self._committed = committed
        self._with_headers = with_headers
        self._is_hot = is_hot  # so many records that a compiled loop is worth loading
        self._lane = lane
        self._led = cluster.by_leader(positions)
        self._fetches: dict[int, asyncio.Task[Any]] = {}
        self._end_offsets = dict(positions)
        self._response_bytes = _MIN_RESPONSE_BYTES
        self._seen_throttle_s = cluster.throttled_until_s
        self._starved_since_s: dict[int, float] = {}  # by broker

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
        fetches: list[Fetched] = []
        room_bytes = _POLL_MEMORY_BYTES
        for node in answered:
            for fetched, data, aborted in self._open(node, self._fetches.pop(node).result()):
                max_bytes = min(self._batch_bytes, room_bytes)
                read_batches(fetched, data, aborted, max_bytes, self._with_headers, self._is_hot)
                room_bytes -= fetched.memory_bytes
                self.positions[fetched.partition] = fetched.next_offset
                fetches.append(fetched)
        self._resize(fetches)
        return fetches

    def _request(self, partitions: list[Partition], wait_s: float, min_bytes: int) -> Any:
        # Only the first partition with data may exceed the size asked for, so they take turns.
        turn = time.monotonic_ns() // 1000 % len(partitions)
        ordered = partitions[turn:] + partitions[:turn]
        topics = by_topic((p, (self.positions[p], self._batch_bytes)) for p in ordered)
        return _LeaderFetch(
            int(wait_s * 1000), min_bytes, self._response_bytes, self._committed, topics
        )

    def _open(self, node: int, response: Any) -> Iterator[tuple[Fetched, bytes, list[Any]]]:
        """For each partition: a `Fetched` to fill, its batches and its aborted transactions."""
        check(response.error_code, "fetch")
        if response.throttle_time_ms and not response.topics:
            self._note_starving(node)
            for partition in self._led[node]:  # nobody may take these for caught up
                position = self.positions[partition]
                end_offset = max(self._end_offsets[partition], position + 1)
                yield Fetched(partition, position, end_offset), b"", []
            return
        self._starved_since_s.pop(node, None)
        for partition, row in by_partition(response.topics).items():
            high_watermark, stable_offset, _, aborted, data = row
            end_offset = stable_offset if self._committed else high_watermark
            self._end_offsets[partition] = end_offset
            fetched = Fetched(partition, self.positions[partition], end_offset)
            yield fetched, data or b"", aborted or []

    def _note_starving(self, node: int) -> None:
        now_s = time.monotonic()
        if now_s - self._starved_since_s.setdefault(node, now_s) > _STARVED_AFTER_S:
            raise KafkaFailure(
                f"{self._led[node][0].topic}: the client quota has let no fetch through for "
                f"{_STARVED_AFTER_S} s (a batch must fit in ten seconds of consumer_byte_rate)"
            )

    def _resize(self, fetches: list[Fetched]) -> None:
        if self._seen_throttle_s != self._cluster.throttled_until_s:
            self._seen_throttle_s = self._cluster.throttled_until_s
            self._response_bytes = max(_MIN_RESPONSE_BYTES, self._response_bytes // 2)
        elif sum(fetched.size_bytes for fetched in fetches) > self._response_bytes // 2:
            self._response_bytes = min(_MAX_RESPONSE_BYTES, self._response_bytes * 2)


def read_batches(
    fetched: Fetched,
    data: bytes,
    aborted: list[tuple[int, int]],
    max_bytes: int,
    with_headers: bool = False,
    is_hot: bool = False,
) -> None:
    """Add the committed records in `data`, and stop at the batch that takes them past `max_bytes`.

    Raises `KafkaFailure` for a batch that fails its checksum: not even its offsets can be trusted.
    """
    upcoming = sorted(aborted, key=lambda transaction: transaction[1], reverse=True)
    aborting: set[int] = set()
    committed: list[_Unpacked] = []
    try:
        for header, batch in split_batches(data):
            if fetched.size_bytes >= max_bytes:
                break
            if not header.validate_crc():
                raise CorruptRecordException
            while upcoming and upcoming[-1][1] < header.next_offset:
                aborting.add(upcoming.pop()[0])
            if header.is_control_batch:
                marker = next(header, None)  # compaction can leave the batch empty (KAFKA-7467)
                if marker is not None and ControlRecord.parse(marker.key) == ABORT_MARKER:
                    aborting.discard(header.producer_id)
            elif not (header.is_transactional and header.producer_id in aborting):
                committed.append(_unpack(fetched, header, batch))
            fetched.next_offset = max(fetched.next_offset, header.next_offset)
    except CorruptRecordException:
        raise KafkaFailure(f"{fetched.partition}: corrupt batch at {fetched.next_offset}") from None
    if not (is_hot and _add_all_at_once(fetched, committed, with_headers)):
        for each in committed:
            _add_batch(fetched, each, with_headers)


def _unpack(fetched: Fetched, header: Any, batch: bytes) -> _Unpacked:
    try:
        unpacked = unpack_batch(header, batch)
    except ValueError as error:
        # It may have been that much work, so it ends the poll.
        fetched.size_bytes += MAX_UNPACKED_BYTES
        return _Unpacked(header, b"", fetched.next_offset, error)
    fetched.size_bytes += len(unpacked)
    return _Unpacked(header, unpacked, fetched.next_offset, None)


def _add_all_at_once(fetched: Fetched, batches: list[_Unpacked], with_headers: bool) -> bool:
    """False, with nothing added, if they must be read one by one."""
    if not batches or any(batch.error for batch in batches):
        return False
    columns = read_columns([batch.data for batch in batches], batches[0].first_offset)
    if columns is not None:
        fetched.offsets.frombytes(columns.offsets.tobytes())
        fetched.timestamps_ms.frombytes(columns.timestamps_ms.tobytes())
        fetched.keys, fetched.values = columns.keys, columns.values
        fetched.headers = columns.headers if with_headers else []
    return columns is not None


def _add_batch(fetched: Fetched, batch: _Unpacked, with_headers: bool) -> None:
    header = batch.header
    try:
        if batch.error:
            raise batch.error
        records = read_records(header, batch.data)
    except ValueError as error:
        first, last = max(header.base_offset, batch.first_offset), header.next_offset - 1
        fetched.rejected[first] = f"offsets {first} to {last} were not read: their batch {error}"
        records = [Record(first, header.max_timestamp, key=None, value=b"", headers=[])]
    if header.base_offset < batch.first_offset:
        records = [record for record in records if record.offset >= batch.first_offset]
    fetched.values += [record.value for record in records]
    fetched.keys += [record.key for record in records]
    fetched.offsets.fromlist([record.offset for record in records])
    fetched.timestamps_ms.fromlist([record.timestamp for record in records])
    if with_headers:
        fetched.headers += [record.headers for record in records]


async def is_past_end(cluster: Cluster, partition: Partition, offset: int) -> bool:
    """Whether an offset above the partition's listed end really lies outside its log.

    The listed end can lag, and so can a broker that has not heard that it is the leader no more.
    """
    try:
        with Reader(cluster, {partition: offset}, batch_bytes=1, lane="probe") as reader:
            await reader.poll(wait_s=0)
        return False
    except KafkaFailure as failure:
        if failure.code != errors.OffsetOutOfRangeError.errno:
            raise
    for node in cluster.brokers:
        metadata = await read_metadata(partial(cluster.send, node), [partition.topic])
        topic = metadata.topics.get(partition.topic)
        if topic is None or topic.leaders != cluster.topics[partition.topic].leaders:
            raise KafkaFailure(f"the brokers disagree on the leaders of {partition.topic}")
    return True
