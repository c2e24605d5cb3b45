"""The service's topics: their roles, their settings, and which shard a market lives in."""

from stream_matcher.service.connection import GROUP
from stream_matcher.service.topics.creation import create_missing
from stream_matcher.service.topics.layout import (
    LayoutError,
    changed_layout,
    count_shards,
    market_partition,
    partition_for,
    shard_of,
)
from stream_matcher.service.topics.opening import open_cluster, with_cluster
from stream_matcher.service.topics.roles import (
    CHANGELOG,
    DEAD_LETTERS,
    GUIDANCE,
    IMPRESSIONS,
    MATCHES,
    OUTCOMES,
    REPLAY_MATCHES,
    ROLES,
    ROUTED,
    SETTLEMENTS,
)

__all__ = [
    "CHANGELOG",
    "DEAD_LETTERS",
    "GROUP",
    "GUIDANCE",
    "IMPRESSIONS",
    "MATCHES",
    "OUTCOMES",
    "REPLAY_MATCHES",
    "ROLES",
    "ROUTED",
    "SETTLEMENTS",
    "LayoutError",
    "changed_layout",
    "count_shards",
    "create_missing",
    "market_partition",
    "open_cluster",
    "partition_for",
    "shard_of",
    "with_cluster",
]
