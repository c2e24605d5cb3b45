"""The live markets, read from the changelog. It fences nobody and writes nothing."""

import asyncio
import logging

from stream_matcher.errors import InputError
from stream_matcher.market.events import REPLAY_PREFIX
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.plan.file import decode_plan
from stream_matcher.service import layout, topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.formats.guidance import read_chunks
from stream_matcher.service.kafka.cluster import Cluster, Partition
from stream_matcher.service.opening import wait_for_broker
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.storage.changelog import SavedMarket, SavedShard
from stream_matcher.service.worker.shard.storage.recovery import read_changelog

log = logging.getLogger(__name__)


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
            await with_plan(cluster, saved)
            for partition in partitions
            for name, saved in (await read_shard(cluster, partition)).markets.items()
            if is_wanted(name)
        ]

    return asyncio.run(wait_for_broker(connection, read))


def read_live_market(connection: Connection, name: str) -> LiveMarket | None:
    return next(iter(read_live_markets(connection, name)), None)


def read_loss_ms(connection: Connection, name: str) -> int:
    """For a market that is not live: when its shard found that it may have lost it, or else 0."""

    async def read(cluster: Cluster) -> int:
        if connection.name(topics.CHANGELOG) not in cluster.topics:
            return 0
        shard = await read_shard(cluster, layout.market_partition(cluster, topics.CHANGELOG, name))
        return shard.checkpoint.loss.noticed_for(name)

    return asyncio.run(wait_for_broker(connection, read))


async def read_shard(cluster: Cluster, changelog: Partition) -> SavedShard:
    """What the shard has committed. Its snapshots bound how much there is to read."""
    span = await cluster.span(changelog)
    return (await read_changelog(cluster, changelog, span, lambda: None)).saved


async def with_plan(cluster: Cluster, saved: SavedMarket) -> LiveMarket:
    """One to look at, and not to decide by. It has no allocator if its plan cannot be read."""
    publication = saved.publication
    try:
        plan = decode_plan(b"".join(await read_chunks(cluster, publication, "load")))
    except InputError as error:
        log.warning("plan %s of %r: %s", publication.plan_hash, publication.market, error)
        return LiveMarket(saved, None)
    return LiveMarket(saved, Allocator(plan))
