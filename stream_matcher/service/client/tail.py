"""Follows one market's committed decisions, through broker failures."""

import asyncio
from collections.abc import AsyncGenerator, Iterable, Iterator
from dataclasses import dataclass

import msgspec

from stream_matcher.errors import ServiceError
from stream_matcher.market.events import Decision
from stream_matcher.service import layout, opening
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.cluster import EARLIEST, LATEST, Cluster, Partition
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.reader import Fetched, Reader

_BATCH_BYTES = 4 << 20

_decode = msgspec.json.Decoder(Decision).decode


@dataclass(frozen=True)
class DecisionBatch:
    decisions: list[Decision]
    headers: list[dict[str, bytes | None]]
    is_caught_up: bool


async def find_start(
    connection: Connection, role: str, market: str, *, from_now: bool
) -> tuple[Partition, int]:
    """The partition of a topic that holds the market's decisions, and the offset to follow from."""

    async def find(cluster: Cluster) -> tuple[Partition, int]:
        partition = layout.market_partition(cluster, role, market)
        return partition, (await cluster.offsets([partition], LATEST))[partition] if from_now else 0

    return await opening.with_cluster(connection, find)


async def follow(
    connection: Connection, partition: Partition, offset: int, market: str
) -> AsyncGenerator[DecisionBatch]:
    """Yields several times a second, also when there is nothing new."""

    async def first_offset(cluster: Cluster) -> int:
        return (await cluster.offsets([partition], EARLIEST))[partition]

    positions = {partition: offset}
    while True:
        first = await opening.with_cluster(connection, first_offset, patience_s=60)
        positions[partition] = max(positions[partition], first)
        try:
            async with opening.open_cluster(connection) as cluster:
                with Reader(
                    cluster, positions, batch_bytes=_BATCH_BYTES, with_headers=True
                ) as reader:
                    while True:
                        for fetched in await reader.poll():
                            yield _select(fetched, market)
        except KafkaFailure as failure:
            if failure.is_refusal:
                raise ServiceError(f"cannot read {partition}: {failure}") from None
            await asyncio.sleep(0.2)


def _select(fetched: Fetched, market: str) -> DecisionBatch:
    decided = DecisionBatch([], [], is_caught_up=not fetched.backlog)
    for row, decision in market_decisions(fetched, market, range(len(fetched.values))):
        decided.decisions.append(decision)
        decided.headers.append(dict(fetched.headers[row]))
    return decided


def market_decisions(
    fetched: Fetched, market: str, rows: Iterable[int]
) -> Iterator[tuple[int, Decision]]:
    """Those of the rows that hold a decision of the market."""
    name = msgspec.json.encode(market)
    for row in rows:
        value = fetched.values[row]
        if not value or name not in value:  # which is faster to see than decoding
            continue
        try:
            decision = _decode(value)
        except msgspec.DecodeError:
            continue  # somebody else's record
        if decision.market == market:
            yield row, decision
