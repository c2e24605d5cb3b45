"""Which shard a market lives in, and which partition of each topic a shard uses."""

import zlib

from stream_matcher.errors import ServiceError
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.cluster import Cluster, Partition
from stream_matcher.service.topics import CHANGELOG, GUIDANCE, ROUTED


class LayoutError(ServiceError):
    """The internal topics are not what the stored state was written for."""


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
        "Markets would part from their state; see 'More shards' in docs/guides/repairs.md"
    )


def partition_for(cluster: Cluster, role: str, shard: int) -> Partition:
    """Where a shard reads or writes a topic. One partition keeps a market's records in order."""
    partitions = cluster.partitions(cluster.connection.name(role))
    return partitions[0 if role == GUIDANCE else shard % len(partitions)]


def market_partition(cluster: Cluster, role: str, market: str) -> Partition:
    return partition_for(cluster, role, shard_of(market, count_shards(cluster)))
