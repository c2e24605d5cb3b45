"""The service's topics: their names, their settings, and which shard a market lives in."""

import asyncio
import time
import zlib
from collections.abc import Awaitable, Callable
from typing import TypeVar

from stream_matcher.errors import ServiceError
from stream_matcher.service.connection import GROUP as GROUP
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.cluster import Cluster, KafkaFailure, Partition

IMPRESSIONS = "impressions"
OUTCOMES = "outcomes"
GUIDANCE = "guidance"
MATCHES = "matches"
SETTLEMENTS = "settlements"
DEAD_LETTERS = "dead-letters"
REPLAY_MATCHES = "replay-matches"
ROUTED = "stream-matcher-routed"
CHANGELOG = "stream-matcher-changelog"

TIME_HEADER = "time_ms"  # of a decision: its impression's time

# Age must never delete these two. Their owner trims what it no longer needs.
_TRIMMED = {
    "cleanup.policy": "delete",
    "retention.ms": "-1",
    "retention.bytes": "-1",
    "segment.bytes": str(64 << 20),
}
_CONFIGS: dict[str, dict[str, str]] = {
    IMPRESSIONS: {},
    OUTCOMES: {},
    GUIDANCE: {"cleanup.policy": "compact", "segment.bytes": str(64 << 20)},
    MATCHES: {},
    SETTLEMENTS: {},
    DEAD_LETTERS: {},
    REPLAY_MATCHES: {"retention.ms": "3600000"},
    ROUTED: _TRIMMED,
    CHANGELOG: _TRIMMED,
}
ROLES = tuple(_CONFIGS)
_ONE_PARTITION = (GUIDANCE, DEAD_LETTERS, REPLAY_MATCHES)

Result = TypeVar("Result")


class LayoutError(ServiceError):
    """The internal topics are not what the stored state was written for."""


def open_cluster(connection: Connection) -> Cluster:
    return Cluster(connection, map(connection.name, _CONFIGS))


def shard_of(market: str, shards: int) -> int:
    return zlib.crc32(market.encode()) % shards


def count_shards(cluster: Cluster) -> int:
    routed, changelog = map(cluster.connection.name, (ROUTED, CHANGELOG))
    shards, stored = len(cluster.partitions(routed)), len(cluster.partitions(changelog))
    if shards != stored:
        raise changed_layout(cluster.connection, f"it has {shards} and {changelog} has {stored}")
    return shards


def changed_layout(connection: Connection, evidence: str) -> LayoutError:
    return LayoutError(
        f"the number of partitions of {connection.name(ROUTED)} was changed: {evidence}. "
        "Markets would part from their state; see 'More shards' in docs/reliability.md"
    )


def partition_for(cluster: Cluster, base: str, shard: int) -> Partition:
    """Where a shard reads or writes a topic. One partition keeps a market's records in order."""
    partitions = cluster.partitions(cluster.connection.name(base))
    return partitions[0 if base == GUIDANCE else shard % len(partitions)]


def market_partition(cluster: Cluster, base: str, market: str) -> Partition:
    return partition_for(cluster, base, shard_of(market, count_shards(cluster)))


async def with_cluster(
    connection: Connection, work: Callable[[Cluster], Awaitable[Result]], patience_s: float = 8
) -> Result:
    """Create the missing topics, then do work that is safe to repeat, trying for a while."""
    deadline_s = time.monotonic() + patience_s
    while True:
        try:
            async with open_cluster(connection) as cluster:
                if not await _create_missing(cluster):
                    return await work(cluster)
            raise KafkaFailure("the new topics have not appeared")
        except KafkaFailure as failure:
            if failure.is_refusal or time.monotonic() > deadline_s:
                cause = str(failure).removeprefix(f"{connection.servers}: ")
                raise ServiceError(
                    f"cannot use the Kafka broker at {connection.servers}: {cause}"
                ) from None
        await asyncio.sleep(0.1)


async def _create_missing(cluster: Cluster) -> bool:
    connection, brokers = cluster.connection, len(cluster.brokers)
    replicas = connection.replication_factor or min(3, brokers)
    partitions = connection.partitions or (6 if brokers < 3 else 12)
    routed = cluster.topics.get(connection.name(ROUTED))
    missing = [base for base in _CONFIGS if connection.name(base) not in cluster.topics]
    for base in missing:
        if base == CHANGELOG and routed is None:
            continue  # until the next pass, which sees how many shards a racing creator chose
        count = len(routed.leaders) if routed and base == CHANGELOG else partitions
        config = _CONFIGS[base] | {"min.insync.replicas": "2" if replicas >= 3 else "1"}
        await cluster.create_topic(
            connection.name(base), 1 if base in _ONE_PARTITION else count, replicas, config
        )
    return bool(missing)
