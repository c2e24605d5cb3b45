"""Sends a log through the running workers, as a market of its own that no advertiser pays for."""

import asyncio
import logging
import time
import uuid
from collections.abc import AsyncGenerator, Generator, Iterable
from itertools import repeat

import msgspec
import numpy as np

from stream_matcher.errors import ServiceError
from stream_matcher.market.events import REPLAY_PREFIX, Decision
from stream_matcher.market.impressions import Impressions
from stream_matcher.matching.plan.model import Plan, renamed
from stream_matcher.service import layout, opening, topics
from stream_matcher.service.client.publish import publish, retire
from stream_matcher.service.client.tail import DecisionBatch, find_start, follow
from stream_matcher.service.clock import now_ms
from stream_matcher.service.connection import Connection
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.writer import Outbox, produce
from stream_matcher.times.grammar import NO_TIME, epoch_time

log = logging.getLogger(__name__)

_SILENCE_S = 30

_encode = msgspec.json.Encoder().encode


def decide_through_broker(
    connection: Connection, plan: Plan, batches: Iterable[Impressions]
) -> Generator[list[Decision], None, None]:
    """The decisions for each batch, in the log's order and under the plan's own market name."""
    name = f"{REPLAY_PREFIX}{plan.market.name[:100]}/{uuid.uuid4().hex[:8]}"
    publish(connection, renamed(plan, name))
    try:
        with asyncio.Runner() as runner:
            replay = _Replay(connection, name)
            try:
                runner.run(replay.open())
                for batch in filter(len, batches):
                    decisions = runner.run(replay.decide(batch))
                    for decision in decisions:
                        decision.market = plan.market.name
                    yield decisions
            except KafkaFailure as failure:  # sending again could count an impression twice
                raise ServiceError(f"the replay lost {connection.servers}: {failure}") from None
            finally:
                runner.run(replay.close())
    finally:
        try:
            retire(connection, name)
        except ServiceError as error:
            log.warning("could not retire the replay's market %s: %s", name, error)


class _Replay:
    def __init__(self, connection: Connection, market: str) -> None:
        self._connection = connection
        self._market = market
        self._cluster = opening.open_cluster(connection)
        self._sent = 0
        self._decided: AsyncGenerator[DecisionBatch] | None = None

    async def open(self) -> None:
        connection, market = self._connection, self._market
        start = await find_start(connection, topics.REPLAY_MATCHES, market, from_now=True)
        self._decided = follow(connection, *start, market)
        await self._cluster.__aenter__()

    async def close(self) -> None:
        await self._cluster.__aexit__()

    async def decide(self, batch: Impressions) -> list[Decision]:
        # Straight to the shard: the input topic may be the user's, with events of another form.
        partition = layout.market_partition(self._cluster, topics.ROUTED, self._market)
        max_bytes = self._cluster.max_record_bytes(partition.topic)
        outbox = Outbox(self._cluster)
        outbox.extend(partition, repeat(None), wire.encode_within(max_bytes, self._pack(batch)))
        await produce(self._cluster, outbox)
        self._sent += len(batch)
        return await self._wait_for(len(batch))

    def _pack(self, batch: Impressions) -> wire.Pack:
        times = [None if ms == NO_TIME else epoch_time(ms) for ms in batch.times_ms.tolist()]
        clock_ms = now_ms()
        numbers = np.full((len(batch), 3), clock_ms, dtype="<i8")
        numbers[:, 0] = self._sent + np.arange(len(batch))
        return wire.Pack(
            # A source of its own, or a shard of an older release would drop it as a repeat.
            source=wire.Source(wire.REPLAY_TOPIC, self._market, partition=0, is_outcomes=False),
            clock_ms=clock_ms,
            numbers=numbers.tobytes(),
            markets=[self._market] * len(batch),
            keys=[None] * len(batch),
            values=list(map(_encode, batch.events(times))),
            rejected={},
        )

    async def _wait_for(self, count: int) -> list[Decision]:
        assert self._decided is not None
        decisions: list[Decision] = []
        heard_s = time.monotonic()
        while len(decisions) < count:
            if new := (await anext(self._decided)).decisions:
                decisions += new
                heard_s = time.monotonic()
            elif time.monotonic() - heard_s > _SILENCE_S:
                raise ServiceError(
                    f"no decision came for {_SILENCE_S} s. Is a worker running on "
                    f"{self._connection.servers} with the same --prefix, and caught up?"
                )
        if any(decision.plan is None for decision in decisions):
            raise ServiceError("the workers refused the replay's plan; their log says why")
        return decisions
