"""The live markets, read from the changelog. It fences nobody and writes nothing."""

import asyncio

from stream_matcher.market.events import REPLAY_PREFIX
from stream_matcher.service import layout, topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.cluster import EARLIEST, LATEST, Cluster, Partition
from stream_matcher.service.opening import wait_for_broker
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.plans import read_allocator
from stream_matcher.service.worker.shard.storage.changelog import SavedShard
from stream_matcher.service.worker.shard.storage.recovery import read_changelog

_PATIENCE_S = 8


def read_live_markets(connection: Connection, wanted: str | None = None) -> list[LiveMarket]:
    """All but those of replays, or else the one that is named, if a worker has taken its plan."""

    def is_wanted(name: str) -> bool:
        return not name.startswith(REPLAY_PREFIX) if wanted is None else name == wanted

    async def read(cluster: Cluster) -> list[LiveMarket]:
        topic = connection.name(topics.CHANGELOG)
        if topic not in cluster.topics:
            return []
        partitions = cluster.partitions(topic)
        if wanted is not None:
            partitions = [layout.market_partition(cluster, topics.CHANGELOG, wanted)]
        return [
            LiveMarket(saved, await read_allocator(cluster, saved.publication))
            for partition in partitions
            for name, saved in (await read_shard(cluster, partition)).markets.items()
            if is_wanted(name)
        ]

    return asyncio.run(wait_for_broker(connection, read, _PATIENCE_S))


def read_live_market(connection: Connection, name: str) -> LiveMarket | None:
    return next(iter(read_live_markets(connection, name)), None)


async def read_shard(cluster: Cluster, changelog: Partition) -> SavedShard:
    """What the shard has committed. Its snapshots bound how much there is to read."""
    first, end = [(await cluster.offsets([changelog], at))[changelog] for at in (EARLIEST, LATEST)]
    return (await read_changelog(cluster, changelog, range(first, end), lambda: None)).saved
