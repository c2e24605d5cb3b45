"""Each market's plan and spend, read from the changelog. It fences nobody and writes nothing."""

import asyncio
import math
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from itertools import chain, repeat
from typing import Any

from stream_matcher.evaluation.delivery import limit_rows
from stream_matcher.market.events import REPLAY_PREFIX
from stream_matcher.market.money import in_currency
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.progress import pace, used_share
from stream_matcher.service import layout, topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.cluster import EARLIEST, LATEST, Cluster
from stream_matcher.service.opening import wait_for_broker
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.plans import read_allocator
from stream_matcher.service.worker.shard.storage.recovery import read_changelog
from stream_matcher.times.grammar import format_time

Row = dict[str, Any]

_PATIENCE_S = 8


def read_status(connection: Connection, market: str | None) -> list[Row]:
    """A row for each market, or for the one that is named. Its `advertisers` have a row each."""
    read = partial(_read_markets, wanted=market)
    markets = asyncio.run(wait_for_broker(connection, read, _PATIENCE_S))
    return sorted(map(_describe, markets), key=lambda row: row["market"])


async def _read_markets(cluster: Cluster, wanted: str | None) -> list[LiveMarket]:
    topic = cluster.connection.name(topics.CHANGELOG)
    if topic not in cluster.topics:
        return []
    partitions = cluster.partitions(topic)
    if wanted is not None:
        partitions = [layout.market_partition(cluster, topics.CHANGELOG, wanted)]
    firsts, ends = [await cluster.offsets(partitions, which) for which in (EARLIEST, LATEST)]
    markets = []
    for partition in partitions:
        span = range(firsts[partition], ends[partition])
        recovered = await read_changelog(cluster, partition, span, on_progress=lambda: None)
        for name, saved in recovered.saved.markets.items():
            if name == wanted or (wanted is None and not name.startswith(REPLAY_PREFIX)):
                markets.append(LiveMarket(saved, await read_allocator(cluster, saved.publication)))
    return markets


def _describe(market: LiveMarket) -> Row:
    summary = asdict(market.summary())
    del summary["spent"]
    return {
        "market": market.name,
        **summary,
        "published": format_time(market.saved.active_since_ms),
        "advertisers": list(_advertisers(market.allocator)) if market.allocator else [],
    }


def _advertisers(allocator: Allocator) -> Iterator[Row]:
    market, ledger = allocator.plan.market, allocator.engine.ledger
    used, uncounted = ledger.by_limit(ledger.used), [None] * len(market.advertisers)
    rows = [(in_currency(row) if kind % 2 else row).tolist() for kind, row in enumerate(used)]
    names = "matches", "value", "total_matches", "total_value"  # of each kind of limit
    columns = {
        **dict(zip(names, chain(rows, repeat(uncounted)), strict=False)),
        "used": [None if math.isnan(share) else share for share in used_share(ledger).tolist()],
        "pace": [None if math.isnan(share) else share for share in pace(allocator.engine).tolist()],
    }
    for index, limits in enumerate(limit_rows(market)):
        figures = {name: column[index] for name, column in columns.items()}
        yield {"market": market.name, "advertiser": limits["advertiser"]} | figures | limits
