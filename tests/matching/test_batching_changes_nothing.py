"""Prefetching and the cache of prices depend on the batch. Decisions must not."""

from dataclasses import replace

import numpy as np
import pytest

from stream_matcher import plan
from stream_matcher.evaluation.generate import advertising, demo
from stream_matcher.matching.loop import loop
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.planning.planner import Planner
from stream_matcher.planning.policies import price
from stream_matcher.planning.policies.price import ForecastRounds
from stream_matcher.planning.traffic import draw_types
from stream_matcher.times.grammar import DAY_MS
from tests.deciding import play


def some_unknown(types, rng):
    return np.where(rng.random(types.size) < 0.02, loop.UNKNOWN, types.ravel())


@pytest.mark.parametrize("backfill", [False, True])
@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize(
    "market",
    [
        replace(demo(600), rate=np.full(100, 5.0)),
        advertising(600, impressions=2000),
        advertising(600, impressions=2000, clicks=True, daily=True),
    ],
    ids=["one level", "levels", "timed"],
)
def test_listed_prices_decide_as_the_table_does(market, feedback, backfill, monkeypatch):
    monkeypatch.setattr(ForecastRounds, "MAX_ROUNDS", 20)
    made, rng = replace(plan(market, "price"), backfill=backfill), np.random.default_rng(0)
    size = round(1.3 * market.horizon)
    types = some_unknown(draw_types(market, (4, size), rng), rng)
    periods, times_ms = np.arange(4 * size) // size, np.arange(4 * size) * DAY_MS // size
    listing, plain = Engine(made, feedback=feedback), Engine(made, feedback=feedback)
    plain.types.graph = plain.types.graph._replace(
        overbooks=True
    )  # the same holds, but it never lists
    was_listed = False
    for batch in np.array_split(np.arange(4 * size), 15):
        ours, theirs = (
            play(engine, types[batch], times_ms=times_ms[batch], periods=periods[batch]).rows
            for engine in (listing, plain)
        )
        np.testing.assert_array_equal(ours, theirs)
        was_listed |= bool(listing.types.graph.cache[loop.CACHE_IS_VALID])
        for engine in (listing, plain):  # as outcomes do between batches
            engine.ledger.rule_room[::3] //= 2
    assert was_listed


def test_a_large_market_decides_alike_with_and_without_looking_ahead(monkeypatch):
    monkeypatch.setattr(price, "_EDGE_LOOKS", 1)
    market, rng = demo(loop._CACHED_EDGES + 10_000), np.random.default_rng(0)
    planner, types = Planner(market), some_unknown(draw_types(market, (1, 4000), rng), rng)
    for policy in ("greedy", "ranking", "price", "ew", "vw", "sm"):
        made = planner.plan(policy)
        engine = Engine(made)
        short = [play(engine, few).rows for few in types.reshape(-1, loop._LOOKAHEAD)]
        np.testing.assert_array_equal(play(Engine(made), types).rows, np.hstack(short))
