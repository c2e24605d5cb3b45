"""Each live market's plan and spend, as rows."""

import logging
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from stream_matcher.errors import ServiceError
from stream_matcher.evaluation.causes import why_behind
from stream_matcher.evaluation.delivery import limit_rows
from stream_matcher.market.amounts import exact_spend, spend_as_json
from stream_matcher.market.limits import EACH_PERIOD, TOTALS, UNKNOWN_SPEND
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.progress import flight_spends, pace, used_share
from stream_matcher.service.clock import now_ms
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.tables.cells.ids import escape
from stream_matcher.tables.text import several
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
    if spends:
        logging.getLogger(__name__).warning(
            "the plan lacks a running flight of %s, and the table has no dates. Where the id has a "
            "flight in the plan, only that one is written. For the others, `adjust` gives the "
            "spend to the id's next flight, even to a renewal",
            several(sorted(spends)),
        )
    for name, waiting in state.adjustments.waiting.items():
        for spend in waiting:
            spends[name] = spend.over(*spends.get(name, (UNKNOWN_SPEND, UNKNOWN_SPEND)))
    rows: list[tuple[object, ...]] = [("advertiser", "total_value", "total_matches")]
    for name, spent in sorted((spends | flight_spends(engine)).items()):
        matches, value = exact_spend(spent)
        rows.append((escape(name), value, matches))
    return rows


def _advertisers(allocator: Allocator) -> Iterator[Row]:
    market, engine = allocator.plan.market, allocator.engine
    spent = np.full(market.limits.full.shape, UNKNOWN_SPEND)  # a plain ledger has only one row
    spent[: len(market.limits.table)] = engine.ledger.spent
    columns = spent.T.tolist(), used_share(engine.ledger).tolist(), pace(engine).tolist()
    causes = why_behind(engine, now_ms())
    for index, (limits, own, used, paced) in enumerate(
        zip(limit_rows(market), *columns, strict=True)
    ):
        cause, detail = causes.get(index, (None, None))
        yield {
            "market": market.name,
            "advertiser": limits["advertiser"],
            **spend_as_json(own[EACH_PERIOD]),
            **spend_as_json(own[TOTALS], prefix="total_"),
            "used": None if math.isnan(used) else used,
            "pace": None if math.isnan(paced) else paced,
            "cause": cause,
            "detail": detail,
            **limits,
        }
