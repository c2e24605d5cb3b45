"""Sends an adjustment to a market's shard, in line with its impressions, and waits for it."""

import asyncio
import logging
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress

from stream_matcher.errors import InputError, ServiceError
from stream_matcher.matching.progress import flight_spends, has_unknown_spend
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.service import layout, opening, topics
from stream_matcher.service.client.live import read_live_market, read_shard
from stream_matcher.service.connection import Connection
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.writer import Outbox, produce
from stream_matcher.tables.text import several

_WAIT_S, _RECHECK_S = 15, 0.2

Spent = Mapping[str, tuple[int, int]]  # each flight's matches and money

log = logging.getLogger(__name__)


def adjust_and_report(
    connection: Connection, market: str, spends: Mapping[str, Spend]
) -> Spent | None:
    """What the adjusted flights have spent then, or None if no worker was seen to apply it.

    It warns of whatever did not go as the table says.
    """
    before, _ = _read_spent(connection, market)
    if not adjust(connection, market, spends):
        log.warning(
            "no worker was seen to apply the adjustment. Kafka has it, so do not send it again. It "
            "takes effect if %r has a plan when a worker comes to it, as `status` will show",
            market,
        )
        return None
    after, stopped = _read_spent(connection, market)
    _warn(spends, before, after, stopped)
    return {name: after[name] for name in spends if name in after}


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


def _read_spent(connection: Connection, market: str) -> tuple[Spent, list[str]]:
    """With the flights that take nothing, since their spend toward a total is unknown."""
    live = None
    with suppress(opening.TopicForbidden):  # such a login may still publish, and so adjust
        live = read_live_market(connection, market)
    if live is None or live.allocator is None:
        return {}, []
    engine, sheet = live.allocator.engine, live.allocator.plan.market
    is_stopped = has_unknown_spend(sheet, engine.ledger)
    return flight_spends(engine), [name for name, at in sheet.flights.items() if is_stopped[at]]


def _warn(spends: Mapping[str, Spend], before: Spent, after: Spent, stopped: list[str]) -> None:
    def is_kept(name: str, spend: Spend) -> bool:
        made = spend.over(*before[name]) if name in before else (spend.matches, spend.money)
        pairs = zip((spend.matches, spend.money), made, strict=True)
        return any(given not in (None, own) for given, own in pairs)

    warnings = {
        "the live spend of %s is above the table's, and stays. To lower it, pass --lower": [
            name for name, spend in spends.items() if is_kept(name, spend)
        ],
        "the plan has no flight of %s, so that spend goes to the id's next one": [
            name for name in spends if name not in after
        ],
        "the spend of %s toward a total is still unknown, so it takes nothing": stopped,
    }
    for text, names in warnings.items():
        if names:
            log.warning(text, several(names))
