"""Sends an adjustment to a market's shard, in line with its impressions, and waits for it."""

import asyncio
import time
import uuid
from collections.abc import Mapping

from stream_matcher.errors import InputError, ServiceError
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.service import layout, opening, topics
from stream_matcher.service.client.live import read_shard
from stream_matcher.service.connection import Connection
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.writer import Outbox, produce

_WAIT_S, _RECHECK_S = 15, 0.2


def adjust(connection: Connection, market: str, spends: Mapping[str, Spend]) -> bool:
    """False if no worker has come to it yet. It then waits in Kafka, and still counts once.

    Raises `ServiceError` if the shard dropped it.
    """
    adjustment = wire.Adjust(market, uuid.uuid4().hex, dict(spends))
    record = wire.encode(adjustment, adjustment.VERSION)

    async def send(cluster: Cluster) -> int:
        routed, outbox = layout.market_partition(cluster, topics.ROUTED, market), Outbox(cluster)
        if len(record) > (most := cluster.max_record_bytes(routed.topic)):
            raise InputError(
                f"the table takes {len(record):,} bytes, and a record of {routed.topic} holds "
                f"{most:,}: split it"
            )
        outbox.add(routed, None, record)
        return (await produce(cluster, outbox))[routed].start

    async def wait(cluster: Cluster) -> bool | None:
        changelog = layout.market_partition(cluster, topics.CHANGELOG, market)
        deadline_s = time.monotonic() + _WAIT_S
        while (shard := await read_shard(cluster, changelog)).checkpoint.read_offset <= offset:
            if time.monotonic() > deadline_s:
                return None
            await asyncio.sleep(_RECHECK_S)
        saved = shard.markets.get(market)
        return saved is not None and adjustment.id in saved.state.adjustments.applied

    offset = asyncio.run(opening.with_cluster(connection, send))
    try:
        is_applied = asyncio.run(opening.with_cluster(connection, wait))
    except ServiceError:  # Kafka has it, so the user must not be told to send it again
        return False
    if is_applied is False:
        raise ServiceError(
            f"nothing was adjusted, since the market {market!r} has no plan. Publish one first"
        )
    return bool(is_applied)
