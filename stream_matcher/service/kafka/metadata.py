"""What a cluster says about its brokers and topics.

This needs version 10 of Kafka's Metadata request, the first with topic ids. aiokafka stops at 5.
"""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Any

from aiokafka.protocol.admin import DescribeConfigsRequest
from aiokafka.protocol.types import Boolean, CompactArray, Int16, Int32, Int64

from stream_matcher.service.kafka.failures import KafkaFailure, failure_for
from stream_matcher.service.kafka.link import TAGS, TEXT, flexible_request

Send = Callable[[Any], Awaitable[Any]]

# Each is the position of a bit in Kafka's sets of authorized operations.
_OPERATIONS = {
    3: "Read",
    4: "Write",
    5: "Create",
    6: "Delete",
    7: "Alter",
    8: "Describe",
    9: "ClusterAction",
    10: "DescribeConfigs",
    11: "AlterConfigs",
    12: "IdempotentWrite",
}
_OPERATIONS_NOT_GIVEN = -(2**31)
_TOPIC_RESOURCE = 2


@dataclass(frozen=True)
class Topic:
    """Each list has an entry for each partition, and holds the numbers of brokers."""

    id: str  # new when the topic is deleted and made again
    leaders: list[int]
    replicas: list[list[int]]
    in_sync: list[list[int]]


@dataclass(frozen=True)
class Metadata:
    cluster_id: str
    brokers: dict[int, tuple[str, int]]  # those that are up
    controller: int
    topics: dict[str, Topic]
    failures: dict[str, KafkaFailure]  # of the other topics: missing, forbidden or badly named
    topic_operations: dict[str, frozenset[str] | None]  # allowed on each, if the broker says


async def read_metadata(send: Send, names: Iterable[str]) -> Metadata:
    """Describe the cluster and these topics. It creates no topic."""
    response = await send(_Metadata([(0, 0, name, {}) for name in names], False, True, True, {}))
    topics, failures = {}, {}
    for code, name, id_high, id_low, _, partitions, *_ in response.topics:
        if code:
            failures[name] = failure_for(code, name)
            continue
        rows = sorted(partitions, key=lambda row: row[1])
        topics[name] = Topic(
            id=f"{(id_high ^ id_low) % 2**64:016x}",
            leaders=[row[2] for row in rows],
            replicas=[row[4] for row in rows],
            in_sync=[row[5] for row in rows],
        )
    return Metadata(
        cluster_id=response.cluster_id,
        brokers={node: (host, port) for node, host, port, *_ in response.brokers},
        controller=response.controller_id,
        topics=topics,
        failures=failures,
        topic_operations={row[1]: _name_operations(row[6]) for row in response.topics},
    )


async def read_topic_configs(send: Send, names: Iterable[str]) -> dict[str, dict[str, str]]:
    """Each topic's settings. They are empty if the topic is missing, or we may not read them."""
    configs: dict[str, dict[str, str]] = {name: {} for name in names}
    if configs:
        response = await send(DescribeConfigsRequest([(_TOPIC_RESOURCE, n, None) for n in configs]))
        for _, _, _, name, entries in response.resources:
            configs[name] = {key: value for key, value, *_ in entries if value is not None}
    return configs


def _name_operations(bits: int) -> frozenset[str] | None:
    """The operations in one of Kafka's bit sets, as ACLs name them."""
    if bits == _OPERATIONS_NOT_GIVEN:
        return None
    return frozenset(name for bit, name in _OPERATIONS.items() if bits >> bit & 1)


_NODES = CompactArray(Int32)
_TOPIC_ID = (("id_high", Int64), ("id_low", Int64))
_BROKERS = CompactArray(("node", Int32), ("host", TEXT), ("port", Int32), ("rack", TEXT), TAGS)
_PARTITIONS = CompactArray(
    ("error_code", Int16),
    ("index", Int32),
    ("leader", Int32),
    ("epoch", Int32),
    ("replicas", _NODES),
    ("in_sync", _NODES),
    ("offline", _NODES),
    TAGS,
)
_TOPICS = CompactArray(
    ("error_code", Int16),
    ("name", TEXT),
    *_TOPIC_ID,
    ("is_internal", Boolean),
    ("partitions", _PARTITIONS),
    ("operations", Int32),
    TAGS,
)
_Metadata = flexible_request(
    "Metadata",
    api_key=3,
    version=10,
    asks=[
        ("topics", CompactArray(*_TOPIC_ID, ("name", TEXT), TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_operations", Boolean),
        ("include_topic_operations", Boolean),
    ],
    answers=[
        ("throttle_time_ms", Int32),
        ("brokers", _BROKERS),
        ("cluster_id", TEXT),
        ("controller_id", Int32),
        ("topics", _TOPICS),
        ("operations", Int32),
    ],
)
