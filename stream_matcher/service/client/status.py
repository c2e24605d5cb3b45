"""Each live market's plan and spend, as rows."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from itertools import chain, repeat
from typing import Any

from stream_matcher.evaluation.delivery import limit_rows
from stream_matcher.market.money import in_currency
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.progress import pace, used_share
from stream_matcher.service.client.live import read_live_markets
from stream_matcher.service.connection import Connection
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.times.grammar import format_time

Row = dict[str, Any]


def read_status(connection: Connection, market: str | None) -> list[Row]:
    """A row for each market, or for the one that is named. Its `advertisers` have a row each."""
    return sorted(
        map(_describe, read_live_markets(connection, market)), key=lambda row: row["market"]
    )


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
