"""A live market in this process, whose flights have run for some days."""

import numpy as np

from stream_matcher import Market, plan
from stream_matcher.matching.allocator import Allocator
from stream_matcher.planning.traffic import draw_traffic
from stream_matcher.times.grammar import DAY_MS

FIRST_MS = 20_513 * DAY_MS  # 2026-03-01

# A match costs 0.01, so it is due a hundred matches on each of its twenty days.
ACME = {
    "advertiser": "acme",
    "type": "t",
    "cpm": 10,
    "total_budget": 20,
    "start": "2026-03-01",
    "end": "2026-03-20",
}


def noon(day):
    return FIRST_MS + (day - 1) * DAY_MS + DAY_MS // 2


def market_of(*rows, rates=None, **settings):
    columns = dict.fromkeys(name for row in rows for name in row)
    rows = [columns | row for row in rows]
    return Market.from_rows(rows, rates=rates or {"t": 1000}, period="1d", **settings)


def run_days(live, days, seed=0):
    """Returns the value."""
    rng, value = np.random.default_rng([seed, *days]), 0.0
    for day in days:
        window_ms = np.array([[noon(day) - DAY_MS // 2, noon(day) + DAY_MS // 2]])
        for batch in draw_traffic(live.plan.market, range(1), rng, window_ms):
            value += live.engine.decide(batch).value.sum()
    return value


def live_after(days, market):
    live = Allocator(plan(market, "greedy"))
    run_days(live, days)
    return live


def switched(live, new_plan):
    heir = Allocator(new_plan)
    heir.continue_from(live)
    return heir
