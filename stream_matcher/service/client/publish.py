"""Putting a plan into service, and taking a market out."""

import asyncio
import logging
import uuid

import msgspec

from stream_matcher.market.model import Market
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.plan.file import encode_plan
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.rules import OWN_RULE, rule_key
from stream_matcher.service import layout, opening, topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.formats import guidance, wire
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.writer import Outbox, Transactions, produce

_LOADING_BYTES_PER_S = 15e6  # several times slower than a worker loads
_THIS_JOB = f"-job-{uuid.uuid4().hex[:12]}"  # so that it fences no other job, and no person


def publish(
    connection: Connection, plan: Plan, origin: str = wire.FROM_SHEET, replaces: str | None = None
) -> int:
    """Once this returns, every new impression of the plan's market is decided by it.

    With `replaces`, that holds only on the terms of `wire.Switch`. Returns that marker's offset.
    """
    name = plan.market.name
    if rule_key(plan.rule) == OWN_RULE:  # a trial run, which also compiles it for a worker nearby
        Engine(plan).compile()
    data = encode_plan(plan)
    return asyncio.run(publish_bytes(connection, name, plan.hash, data, origin, replaces))


def warn_of_no_period(market: Market) -> None:
    if market.settings.period_ms is None:
        logging.getLogger(__name__).warning(
            "market %r has no period length, so capacities refill only when an impression's "
            '`period` field rises, and never without it. For days, put period = "1d" in '
            "market.toml.",
            market.name,
        )


def retire(connection: Connection, market: str) -> None:
    asyncio.run(_tell_shard(connection, market, wire.Retire(market)))


async def publish_bytes(
    connection: Connection,
    market: str,
    plan_hash: str,
    data: bytes,
    origin: str = wire.FROM_SHEET,
    replaces: str | None = None,
) -> int:
    owner = f"planner-{market}" + (_THIS_JOB if origin == wire.FROM_JOB else "")

    async def upload(cluster: Cluster) -> wire.Publication:
        # If the planner dies before the commit, Kafka throws its chunks away.
        name = connection.transactional_id(owner)
        transactions = await Transactions.fence(cluster, name, guidance.TRANSACTION_TIMEOUT_MS)
        publication = await guidance.write_chunks(cluster, transactions, market, plan_hash, data)
        await _send(cluster, market, wire.Announce(publication))
        await asyncio.sleep(len(data) / _LOADING_BYTES_PER_S)
        await transactions.commit()
        return msgspec.structs.replace(publication, origin=origin)

    publication = await opening.with_cluster(connection, upload)
    return await _tell_shard(connection, market, wire.Switch(publication, replaces))


async def _tell_shard(connection: Connection, market: str, marker: wire.Routed) -> int:
    return await opening.with_cluster(connection, lambda cluster: _send(cluster, market, marker))


async def _send(cluster: Cluster, market: str, marker: wire.Routed) -> int:
    outbox, routed = Outbox(cluster), layout.market_partition(cluster, topics.ROUTED, market)
    outbox.add(routed, None, wire.encode(marker))
    return (await produce(cluster, outbox))[routed].start
