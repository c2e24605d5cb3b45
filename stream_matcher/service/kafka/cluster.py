"""Connections to a cluster's brokers, what is known of its topics, and the small requests."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from functools import partial
from typing import Any, NamedTuple, Self

from aiokafka import errors
from aiokafka.protocol.admin import DeleteRecordsRequest
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.coordination import FindCoordinatorRequest
from aiokafka.protocol.offset import OffsetRequest

from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.failures import KafkaFailure, check
from stream_matcher.service.kafka.link import REQUEST_TIMEOUT_MS, Address, Link
from stream_matcher.service.kafka.metadata import Metadata, Topic, read_metadata, read_topic_configs

EARLIEST, LATEST = -2, -1
GROUP, TRANSACTION = 0, 1
MAX_BATCH_BYTES = 900_000  # Kafka's default limit is a little over a million
_FRAMING_BYTES = 100  # of a batch that holds one record

_BOOTSTRAP_TIMEOUT_S = 4
_LIMITING_SETTINGS = ("max.message.bytes", "segment.bytes")
_SHARE_USED = 0.9  # compression, ours or the broker's, can make a batch grow a little
_MIN_BATCH_BYTES = 512
_REMEMBERED_S = 600  # a limit that cannot be read may be raised again unseen

_TopicConfigs = dict[str, dict[str, str]]

# By bootstrap servers: what the cluster said last. Its other brokers stand in when those are down.
_last_seen: dict[str, Metadata] = {}


class Partition(NamedTuple):
    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.partition}]"


def by_topic(items: Iterable[tuple[Partition, tuple[Any, ...]]]) -> list[tuple[str, list[Any]]]:
    """Nest the fields of each partition under its topic, as requests want them."""
    nested = defaultdict(list)
    for (topic, partition), fields in items:
        nested[topic].append((partition, *fields))
    return list(nested.items())


def indexes_by_topic(partitions: Iterable[Partition]) -> list[tuple[str, list[int]]]:
    """As `by_topic`, for requests that want no fields."""
    nested = by_topic((partition, ()) for partition in partitions)
    return [(topic, [index for (index,) in rows]) for topic, rows in nested]


def by_partition(topics: list[tuple[str, list[Any]]]) -> dict[Partition, tuple[Any, ...]]:
    """Flatten a response whose partitions start with an index and an error code, or raise one."""
    flat = {}
    for topic, partitions in topics:
        for index, code, *fields in partitions:
            if code != errors.OperationNotAttempted.errno:  # another partition has the cause
                check(code, Partition(topic, index))
            flat[Partition(topic, index)] = tuple(fields)
    return flat


class _Refusal(NamedTuple):
    stated_bytes: int
    lowered_bytes: int
    expires_s: float


# By topic id. A refusal ends its `Cluster`, and it is the next one that needs to know.
_refusals: dict[str, _Refusal] = {}


class BatchLimit:
    """The most bytes that we put in one batch for a topic: by its settings, or its refusals."""

    def __init__(self, topic_id: str, settings: Mapping[str, str]) -> None:
        self._topic_id = topic_id
        stated = [int(settings[name]) for name in _LIMITING_SETTINGS if name in settings]
        self._stated_bytes = min([MAX_BATCH_BYTES, *(int(size * _SHARE_USED) for size in stated)])
        self.size_bytes = self._stated_bytes
        refusal = _refusals.get(topic_id)
        # Settings that have changed since the refusal explain it.
        is_unexplained = refusal and refusal.stated_bytes == self._stated_bytes
        if refusal and is_unexplained and time.monotonic() < refusal.expires_s:
            self.size_bytes = refusal.lowered_bytes

    def lower(self, refused_bytes: int) -> None:
        """A refusal does not say what would fit, so halve the size until something does."""
        self.size_bytes = min(self.size_bytes, max(_MIN_BATCH_BYTES, refused_bytes // 2))
        expires_s = time.monotonic() + _REMEMBERED_S
        _refusals[self._topic_id] = _Refusal(self._stated_bytes, self.size_bytes, expires_s)


class Cluster:
    """Use it with `async with`, and drop it at the first failure: leaders are looked up once."""

    def __init__(self, connection: Connection, topics: Iterable[str] = ()) -> None:
        self.connection = connection
        self.topics: dict[str, Topic] = {}  # those asked for that exist
        self.brokers: dict[int, Address] = {}
        self.controller = -1
        self.batch_limits: dict[str, BatchLimit] = {}  # by topic
        self._wanted = list(topics)
        self._coordinators: dict[tuple[int, str], int] = {}
        self._links: dict[tuple[int, str], Link] = {}

    async def __aenter__(self) -> Self:
        """Learn the brokers and the topics. Raises `KafkaFailure` if no broker tells them."""
        try:
            found = await self._ask_any(self.connection.addresses)
        except KafkaFailure as failure:
            found = await self._ask_known_brokers(failure)
        self._learn(*found)
        return self

    async def __aexit__(self, *_: object) -> None:
        for link in self._links.values():
            link.close()

    @property
    def throttled_until_s(self) -> float:
        """Until when, by `time.monotonic`, a quota holds back any request of this process."""
        return Link.any_throttled_until_s

    def address(self, node: int) -> Address:
        if node not in self.brokers:
            raise KafkaFailure(f"broker {node} is not in the cluster")
        return self.brokers[node]

    def partitions(self, topic: str) -> list[Partition]:
        if topic not in self.topics:
            raise KafkaFailure(f"the topic {topic} does not exist")
        return [Partition(topic, index) for index in range(len(self.topics[topic].leaders))]

    def leader(self, partition: Partition) -> int:
        topic = self.topics.get(partition.topic)
        if topic is None or partition.partition >= len(topic.leaders):
            raise KafkaFailure(f"{partition} does not exist")
        if topic.leaders[partition.partition] not in self.brokers:
            raise KafkaFailure(f"{partition} has no leader")
        return topic.leaders[partition.partition]

    def by_leader(self, partitions: Iterable[Partition]) -> dict[int, list[Partition]]:
        led = defaultdict(list)
        for partition in partitions:
            led[self.leader(partition)].append(partition)
        return led

    def max_record_bytes(self, topic: str) -> int:
        """The most that a record's key, value and headers may hold together in this topic."""
        return self.batch_limits[topic].size_bytes - _FRAMING_BYTES

    async def describe(self, names: Iterable[str]) -> Metadata:
        """The cluster and these topics as they are now. A topic's failure is not raised."""
        return await read_metadata(partial(self.send, self.controller), names)

    async def topic_configs(self, names: Iterable[str]) -> dict[str, dict[str, str]]:
        """Each topic's settings. They are empty if it is missing, or we may not read them."""
        return await read_topic_configs(partial(self.send, self.controller), names)

    def link(self, node: int, lane: str = "") -> Link:
        """A broker answers each connection in order, so requests that wait take their own lane."""
        if (node, lane) not in self._links:
            self._links[node, lane] = Link(self.address(node), self.connection.security)
        return self._links[node, lane]

    async def send(self, node: int, request: Any, lane: str = "") -> Any:
        """The broker's response. Raises `KafkaFailure` if there is none."""
        return await self.link(node, lane).send(request)

    async def coordinator(self, kind: int, key: str) -> int:
        if (kind, key) not in self._coordinators:
            found = await self.send(self.controller, FindCoordinatorRequest(key, kind))
            check(found.error_code, key)
            self._coordinators[kind, key] = found.coordinator_id
        return self._coordinators[kind, key]

    async def offsets(
        self, partitions: Iterable[Partition], at: int, *, committed: bool = True
    ) -> dict[Partition, int]:
        """The `EARLIEST` or `LATEST` offsets. With `committed`, they stop at open transactions."""
        responses = await asyncio.gather(
            *(
                self.send(node, OffsetRequest(-1, committed, by_topic((p, (at,)) for p in led)))
                for node, led in self.by_leader(partitions).items()
            )
        )
        return {p: row[1] for reply in responses for p, row in by_partition(reply.topics).items()}

    async def span(self, partition: Partition, *, committed: bool = True) -> range:
        """The offsets that it holds."""
        first = await self.offsets([partition], EARLIEST)
        end = await self.offsets([partition], LATEST, committed=committed)
        return range(first[partition], end[partition])

    async def group_offsets(
        self, group: str, partitions: Iterable[Partition]
    ) -> dict[Partition, tuple[int, str]]:
        """Each committed offset, or -1, with the text that was committed beside it."""
        request = OffsetFetchRequest(group, indexes_by_topic(partitions))
        response = await self.send(await self.coordinator(GROUP, group), request, "group")
        check(response.error_code, group)
        reordered = [(t, [(p, e, o, m) for p, o, m, e in rows]) for t, rows in response.topics]
        return {p: (offset, text) for p, (offset, text) in by_partition(reordered).items()}

    async def trim(self, partition: Partition, before_offset: int) -> None:
        topics = by_topic([(partition, (before_offset,))])
        request = DeleteRecordsRequest(topics, REQUEST_TIMEOUT_MS // 2)
        response = await self.send(self.leader(partition), request, "trim")
        check(response.topics[0][1][0][2], partition)

    async def _ask_any(self, addresses: Iterable[Address]) -> tuple[Metadata, _TopicConfigs]:
        """Ask them all at once, so that a dead one costs no time."""
        probes = [asyncio.create_task(self._ask(address)) for address in addresses]
        failure = KafkaFailure("no broker is known")
        try:
            for probe in asyncio.as_completed(probes):
                try:
                    return await probe
                except KafkaFailure as latest:
                    if latest.is_refusal:
                        raise
                    failure = latest
            raise failure
        finally:
            for task in probes:
                discard(task)

    async def _ask_known_brokers(self, failure: KafkaFailure) -> tuple[Metadata, _TopicConfigs]:
        """Raises the bootstrap servers' `failure` unless another broker of the cluster answers."""
        known = _last_seen.get(self.connection.servers)
        if known and not failure.is_refusal:
            others = set(known.brokers.values()).difference(self.connection.addresses)
            with suppress(KafkaFailure):
                metadata, configs = await self._ask_any(others)
                if metadata.cluster_id == known.cluster_id:  # an address can pass to another one
                    return metadata, configs
        raise failure

    async def _ask(self, address: Address) -> tuple[Metadata, _TopicConfigs]:
        with closing(Link(address, self.connection.security)) as link:
            send = partial(link.send, timeout_s=_BOOTSTRAP_TIMEOUT_S)
            metadata = await read_metadata(send, self._wanted)
            return metadata, await read_topic_configs(send, metadata.topics)

    def _learn(self, metadata: Metadata, configs: _TopicConfigs) -> None:
        for failure in metadata.failures.values():
            if failure.code != errors.UnknownTopicOrPartitionError.errno:
                raise failure
        self.brokers, self.controller = metadata.brokers, metadata.controller
        self.topics = metadata.topics
        _last_seen[self.connection.servers] = metadata
        self.batch_limits = {
            n: BatchLimit(topic.id, configs[n]) for n, topic in self.topics.items()
        }


def discard(task: asyncio.Task[Any]) -> None:
    """Cancel a task whose result, or failure, no longer matters."""
    task.cancel()
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
