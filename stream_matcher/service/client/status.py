"""Each live market's plan and spend, as rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from itertools import chain, repeat
from typing import Any

from stream_matcher.errors import ServiceError
from stream_matcher.evaluation.causes import why_behind
from stream_matcher.evaluation.delivery import limit_rows
from stream_matcher.market.limits import TOTALS, UNKNOWN_SPEND
from stream_matcher.market.money import UNITS_PER_CURRENCY, as_decimal
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.progress import pace, used_share
from stream_matcher.service.clock import now_ms
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.tables.cells.ids import escape
from stream_matcher.times.grammar import format_time

Row = dict[str, Any]


def describe(market: LiveMarket) -> Row:
    """Its `advertisers` have a row each."""
    summary = asdict(market.summary())
    del summary["spent"]
    return {
        "market": market.name,
        **summary,
        "published": format_time(market.saved.active_since_ms),
        "advertisers": list(_advertisers(market.allocator)) if market.allocator else [],
    }


def spend_table(live: LiveMarket) -> list[tuple[object, ...]]:
    """The rows that `adjust` reads, under their header. Unknown spend is left empty.

    It has the plan's flights, and those that the plan lacks but that may come back to it.
    """
    if live.allocator is None:
        raise ServiceError(f"the plan of {live.name!r} cannot be read, and so nor can its spend")
    engine, state = live.allocator.engine, live.allocator.state
    spends: dict[str, tuple[int, int]] = {}
    for name, accounts in state.accounts.by_advertiser.items():
        for kept in sorted(accounts, key=lambda kept: -kept.start_ms):  # the next to run counts
            is_running = kept.is_flight and kept.lasts_past(engine.period_start_ms or 0)
            if is_running and kept.heir is None:
                spends[name] = kept.total_matches, kept.total_money
    for name, waiting in state.adjustments.waiting.items():
        for spend in waiting:
            spends[name] = spend.over(*spends.get(name, (UNKNOWN_SPEND, UNKNOWN_SPEND)))
    totals = engine.ledger.by_limit(engine.ledger.used)[TOTALS].T.tolist()
    spends |= {name: tuple(totals[index]) for name, index in engine.plan.market.flights.items()}
    rows = [
        (escape(name), _known(money, as_decimal), _known(matches, int))
        for name, (matches, money) in sorted(spends.items())
    ]
    return [("advertiser", "total_value", "total_matches"), *rows]


def _advertisers(allocator: Allocator) -> Iterator[Row]:
    market, ledger = allocator.plan.market, allocator.engine.ledger
    uncounted: list[object] = [None] * len(market.advertisers)
    rows = [
        [_known(units, _as_float if kind % 2 else int) for units in row]
        for kind, row in enumerate(ledger.by_limit(ledger.used).tolist())
    ]
    names = "matches", "value", "total_matches", "total_value"  # of each kind of limit
    columns: dict[str, Sequence[object]] = {
        **dict(zip(names, chain(rows, repeat(uncounted)), strict=False)),
        "used": [None if math.isnan(share) else share for share in used_share(ledger).tolist()],
        "pace": [None if math.isnan(share) else share for share in pace(allocator.engine).tolist()],
    }
    causes = why_behind(allocator.engine, now_ms())
    for index, limits in enumerate(limit_rows(market)):
        figures = {name: column[index] for name, column in columns.items()}
        figures["cause"], figures["detail"] = causes.get(index, (None, None))
        yield {"market": market.name, "advertiser": limits["advertiser"]} | figures | limits


def _known(spend: int, shown: Callable[[int], object]) -> object:
    return shown(spend) if spend < UNKNOWN_SPEND else None


def _as_float(units: int) -> float:
    return units / UNITS_PER_CURRENCY
