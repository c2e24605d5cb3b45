"""Putting a plan into service, and taking a market out."""

import asyncio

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


def publish(connection: Connection, plan: Plan) -> None:
    """Once this returns, every new impression of the plan's market is decided by it."""
    if rule_key(plan.rule) == OWN_RULE:  # a trial run, which also compiles it for a worker nearby
        Engine(plan).compile()
    asyncio.run(publish_bytes(connection, plan.market.name, plan.hash, encode_plan(plan)))


def retire(connection: Connection, market: str) -> None:
    asyncio.run(_tell_shard(connection, market, wire.Retire(market)))


async def publish_bytes(connection: Connection, market: str, plan_hash: str, data: bytes) -> None:
    async def upload(cluster: Cluster) -> wire.Publication:
        # If the planner dies before the commit, Kafka throws its chunks away.
        name = connection.transactional_id(f"planner-{market}")
        transactions = await Transactions.fence(cluster, name, guidance.TRANSACTION_TIMEOUT_MS)
        publication = await guidance.write_chunks(cluster, transactions, market, plan_hash, data)
        await _send(cluster, market, wire.Announce(publication))
        await asyncio.sleep(len(data) / _LOADING_BYTES_PER_S)
        await transactions.commit()
        return publication

    publication = await opening.with_cluster(connection, upload)
    await _tell_shard(connection, market, wire.Switch(publication))


async def _tell_shard(connection: Connection, market: str, marker: wire.Routed) -> None:
    await opening.with_cluster(connection, lambda cluster: _send(cluster, market, marker))


async def _send(cluster: Cluster, market: str, marker: wire.Routed) -> None:
    outbox = Outbox(cluster)
    outbox.add(layout.market_partition(cluster, topics.ROUTED, market), None, wire.encode(marker))
    await produce(cluster, outbox)
