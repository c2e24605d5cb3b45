"""How far each advertiser has got with its limits, for metrics and for `status`."""

import numpy as np

from stream_matcher.limits import MAX_CAPACITY
from stream_matcher.market.limits import (
    BUDGET,
    CAPACITY,
    EACH_PERIOD,
    TOTAL_BUDGET,
    TOTAL_CAPACITY,
    TOTALS,
    UNLIMITED,
)
from stream_matcher.market.model import Market
from stream_matcher.market.money import cost_in_units, in_currency
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.rule import UNIT
from stream_matcher.matching.state.ledger import Ledger
from stream_matcher.numerics.arrays import Floats, Ints

MAX_WATCHED = 50  # of a market's advertisers have metrics of their own


def largest_advertisers(market: Market) -> Ints:
    """Those that could spend most in a period, if traffic and limits allowed."""
    count = len(market.advertisers)
    offers = market.rate[market.edge_type] * market.probability
    reach = np.bincount(market.edge_advertiser, offers * market.weight, count)
    most = np.minimum(market.capacity * market.highest_weight, reach)
    if not market.limits.is_plain:
        table = market.limits.table
        matches, money = np.minimum(table[EACH_PERIOD], table[TOTALS])
        money = in_currency(money)
        limit = np.minimum(money, matches * market.highest_weight)
        # A campaign counts by what it has booked, also if there is no traffic for it.
        most = np.where((matches < MAX_CAPACITY) | (money < in_currency(UNLIMITED)), limit, reach)
    return np.argsort(-most, kind="stable")[:MAX_WATCHED]


def used_share(ledger: Ledger) -> Floats:
    """How much each advertiser has spent of its tightest limit. NaN if it may spend nothing.

    A total counts as far as it is due by the period's end.
    """
    used, allowance = ledger.by_limit(ledger.used), ledger.by_limit(ledger.allowance)
    shares = np.divide(used, allowance, out=np.full(used.shape, np.nan), where=allowance > 0)
    return np.asarray(shares.max(axis=0))


def taken_share(market: Market, ledger: Ledger) -> float | None:
    """The share of all that may be spent in the period that is spent or held.

    A ledger that counts money gives the share of that which is spent. A match that is left counts
    at its advertiser's highest weight, and advertisers with no limit do not count.
    """
    if market.limits.is_plain:
        capacity = float(market.capacity.sum(dtype=float))
        return (
            1 - float(ledger.room.clip(0).sum(dtype=float)) / UNIT / capacity if capacity else None
        )
    room, dearest = ledger.by_limit(ledger.room).clip(0), cost_in_units(market.highest_weight)
    matches = np.minimum(room[CAPACITY] / UNIT, room[TOTAL_CAPACITY])
    money = np.minimum(room[BUDGET], room[TOTAL_BUDGET])
    is_limited = (matches < MAX_CAPACITY / 2) | (money < UNLIMITED / 4)
    left = np.minimum(matches * dearest, money)[is_limited].sum()
    spent = ledger.by_limit(ledger.used)[BUDGET, is_limited].sum(dtype=float)
    return float(spent / (spent + left)) if spent + left else None


def pace(engine: Engine) -> Floats:
    """Each advertiser's total over what was due when the period began. Below 1 it is behind.

    It is NaN for one that has no total, or is not yet or no longer in flight.
    """
    calendar, start_ms = engine.calendar, engine.period_start_ms
    if start_ms is None or not engine.plan.market.limits.has_total.any():
        return np.full(len(engine.ledger.matches), np.nan)
    period, used = calendar.number(start_ms), engine.ledger.by_limit(engine.ledger.used)
    due = calendar.due(period - 1)
    is_due = (due > 0) & (due < UNLIMITED) & calendar.is_active(period)
    shares = np.divide(used[TOTALS], due, out=np.full(due.shape, np.nan), where=is_due)
    return np.asarray(np.fmax(*shares))
