"""Connections to a cluster's brokers, and the small requests that go over them."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

from aiokafka import errors
from aiokafka.conn import create_conn
from aiokafka.protocol.admin import CreateTopicsRequest, DeleteRecordsRequest
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.coordination import FindCoordinatorRequest
from aiokafka.protocol.offset import OffsetRequest

from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.failures import (
    NETWORK_ERRORS,
    KafkaFailure,
    check,
    network_failure,
)
from stream_matcher.service.kafka.limits import FRAMING_BYTES, BatchLimit
from stream_matcher.service.kafka.metadata import Metadata, Topic, read_metadata, read_topic_configs

__all__ = [
    "EARLIEST",
    "GROUP",
    "LATEST",
    "REQUEST_TIMEOUT_MS",
    "TRANSACTION",
    "Cluster",
    "KafkaFailure",
    "Partition",
    "Topic",
    "by_partition",
    "by_topic",
    "check",
    "discard",
]

REQUEST_TIMEOUT_MS = 10_000
EARLIEST, LATEST = -2, -1
GROUP, TRANSACTION = 0, 1

_BOOTSTRAP_TIMEOUT_S = 4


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


def by_partition(topics: list[tuple[str, list[Any]]]) -> dict[Partition, tuple[Any, ...]]:
    """Flatten a response whose partitions start with an index and an error code."""
    flat = {}
    for topic, partitions in topics:
        for index, code, *fields in partitions:
            check(code, Partition(topic, index))
            flat[Partition(topic, index)] = tuple(fields)
    return flat


class Cluster:
    """Use it with `async with`, and drop it at the first failure: leaders are looked up once."""

    def __init__(self, connection: Connection, topics: Iterable[str] = ()) -> None:
        self.connection = connection
        self.topics: dict[str, Topic] = {}  # those asked for that exist
        self.brokers: dict[int, tuple[str, int]] = {}
        self.controller = -1
        self.batch_limits: dict[str, BatchLimit] = {}  # by topic
        self.throttled_until_s = 0.0  # by `time.monotonic`: until then a quota holds us back
        self._wanted = list(topics)
        self._coordinators: dict[tuple[int, str], int] = {}
        self._links: dict[tuple[int, str], asyncio.Task[Any]] = {}

    async def __aenter__(self) -> Self:
        """Ask all the bootstrap servers at once, so that a dead one costs no time."""
        probes = [asyncio.create_task(self._bootstrap(a)) for a in self.connection.addresses]
        try:
            for remaining, probe in enumerate(asyncio.as_completed(probes), 1 - len(probes)):
                try:
                    self._learn(*await probe)
                    break
                except KafkaFailure as failure:
                    if failure.is_refusal or not remaining:
                        raise
        finally:
            for task in probes:
                discard(task)
        return self

    async def __aexit__(self, *_: object) -> None:
        for link in self._links.values():
            if link.done() and not link.cancelled() and not link.exception():
                link.result().close()
            discard(link)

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
        return self.batch_limits[topic].size_bytes - FRAMING_BYTES

    async def describe(self, names: Iterable[str]) -> Metadata:
        """The cluster and these topics as they are now. A topic's failure is not raised."""
        return await read_metadata(partial(self.send, self.controller), names)

    async def topic_configs(self, names: Iterable[str]) -> dict[str, dict[str, str]]:
        """Each topic's settings. They are empty if it is missing, or we may not read them."""
        return await read_topic_configs(partial(self.send, self.controller), names)

    async def send(self, node: int, request: Any, lane: str = "") -> Any:
        """A broker answers each connection in order, so requests that wait take their own lane."""
        if node not in self.brokers:
            raise KafkaFailure(f"broker {node} is not in the cluster")
        key = node, lane
        try:
            link = self._links.get(key)
            if link is None or (link.done() and not link.result().connected()):  # closed when idle
                link = self._links[key] = asyncio.create_task(self._connect(self.brokers[node]))
            return await (link.result() if link.done() else await asyncio.shield(link)).send(
                request
            )
        except NETWORK_ERRORS as error:
            raise network_failure(self.brokers[node], error) from None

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

    async def group_offsets(
        self, group: str, partitions: Iterable[Partition]
    ) -> dict[Partition, tuple[int, str]]:
        """Each committed offset, or -1, with the text that was committed beside it."""
        nested = by_topic((partition, ()) for partition in partitions)
        request = OffsetFetchRequest(group, [(t, [p for (p,) in rows]) for t, rows in nested])
        response = await self.send(await self.coordinator(GROUP, group), request, "group")
        check(response.error_code, group)
        reordered = [(t, [(p, e, o, m) for p, o, m, e in rows]) for t, rows in response.topics]
        return {p: (offset, text) for p, (offset, text) in by_partition(reordered).items()}

    async def create_topic(
        self, name: str, partitions: int, replicas: int, config: Mapping[str, str]
    ) -> None:
        topic: Any = (name, partitions, replicas, [], list(config.items()))
        request = CreateTopicsRequest([topic], REQUEST_TIMEOUT_MS, validate_only=False)
        ((_, code, message),) = (await self.send(self.controller, request)).topic_errors
        if code != errors.TopicAlreadyExistsError.errno:
            check(code, f"cannot create the topic {name} ({message})")

    async def trim(self, partition: Partition, before_offset: int) -> None:
        topics = by_topic([(partition, (before_offset,))])
        request = DeleteRecordsRequest(topics, REQUEST_TIMEOUT_MS // 2)
        response = await self.send(self.leader(partition), request, "trim")
        check(response.topics[0][1][0][2], partition)

    async def _bootstrap(
        self, address: tuple[str, int]
    ) -> tuple[Metadata, dict[str, dict[str, str]]]:
        try:
            async with asyncio.timeout(_BOOTSTRAP_TIMEOUT_S):
                link = await self._connect(address)
                try:
                    metadata = await read_metadata(link.send, self._wanted)
                    return metadata, await read_topic_configs(link.send, metadata.topics)
                finally:
                    link.close()
        except NETWORK_ERRORS as error:
            raise network_failure(address, error) from None

    def _learn(self, metadata: Metadata, configs: dict[str, dict[str, str]]) -> None:
        for failure in metadata.failures.values():
            if failure.code != errors.UnknownTopicOrPartitionError.errno:
                raise failure
        self.brokers, self.controller = metadata.brokers, metadata.controller
        self.topics = metadata.topics
        self.batch_limits = {
            n: BatchLimit(topic.id, configs[n]) for n, topic in self.topics.items()
        }

    async def _connect(self, address: tuple[str, int]) -> Any:
        return await create_conn(
            *address,
            client_id="stream-matcher",
            request_timeout_ms=REQUEST_TIMEOUT_MS,
            **self.connection.security.client_options,
        )


def discard(task: asyncio.Task[Any]) -> None:
    """Cancel a task whose result, or failure, no longer matters."""
    task.cancel()
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
