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
    UNKNOWN_SPEND,
    UNLIMITED,
)
from stream_matcher.market.model import Market
from stream_matcher.market.money import cost_in_units, in_currency
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.rule import UNIT
from stream_matcher.matching.state.ledger import Ledger
from stream_matcher.numerics.arrays import Flags, Floats, Ints

MAX_WATCHED = 50  # of a market's advertisers have metrics of their own


def reach(market: Market, arrivals: Floats | Ints) -> Floats:
    """A row of matches and one of value, if each advertiser won all of these that it takes."""
    matches, count = arrivals[market.edge_type] * market.probability, len(market.advertisers)
    return np.stack(
        [np.bincount(market.edge_advertiser, matches * w, count) for w in (1, market.weight)]
    )


def has_unknown_spend(market: Market, ledger: Ledger) -> Flags:
    """Whose spend toward a total that it has was lost, and is not yet adjusted."""
    spent, totals = ledger.total_spent, market.limits.table[TOTALS]
    return np.asarray(((spent >= UNKNOWN_SPEND) & (totals < UNLIMITED)).any(axis=0))


def flight_spends(engine: Engine) -> dict[str, tuple[int, int]]:
    """The matches and the money of each flight in the plan."""
    spent = engine.ledger.total_spent.T.tolist()
    return {name: tuple(spent[index]) for name, index in engine.plan.market.flights.items()}


def largest_advertisers(market: Market) -> Ints:
    """Those that could spend most in a period, if traffic and limits allowed."""
    _, in_reach = reach(market, market.rate)
    most = np.minimum(market.capacity * market.highest_weight, in_reach)
    if not market.limits.is_plain:
        table = market.limits.table
        matches, money = np.minimum(table[EACH_PERIOD], table[TOTALS])
        money = in_currency(money)
        limit = np.minimum(money, matches * market.highest_weight)
        # A campaign counts by what it has booked, also if there is no traffic for it.
        is_booked = (matches < MAX_CAPACITY) | (money < in_currency(UNLIMITED))
        most = np.where(is_booked, limit, in_reach)
    return np.argsort(-most, kind="stable")[:MAX_WATCHED]


def used_share(ledger: Ledger) -> Floats:
    """How much each advertiser has spent of its tightest limit. NaN if it may spend nothing.

    A total counts as far as it may be spent by the period's end. Unknown spend gives NaN.
    """
    used, allowance = ledger.spent, ledger.by_limit(ledger.allowance)
    shares = np.divide(used, allowance, out=np.full(used.shape, np.nan), where=allowance > 0)
    is_unknown = used >= UNKNOWN_SPEND
    shares[is_unknown] = np.where(allowance[is_unknown] < UNLIMITED, np.nan, 0.0)
    return np.asarray(shares.max(axis=0))


def taken_share(market: Market, ledger: Ledger) -> float | None:
    """The share of all that may be spent in the period that is spent or held.

    A ledger that counts money gives the share of that which is spent. A match that is left counts
    at its advertiser's highest weight, and advertisers with no limit or unknown spend do not count.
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
    is_limited &= ~has_unknown_spend(market, ledger)
    left = np.minimum(matches * dearest, money)[is_limited].sum()
    spent = ledger.spent[BUDGET, is_limited].sum(dtype=float)
    return float(spent / (spent + left)) if spent + left else None


def pace(engine: Engine) -> Floats:
    """1 for a flight on schedule, which may spend a period's share early or late in the period.

    Behind that, it is the spend over what was due when the period began. Only an edit can put it
    ahead, and then it is the spend over the allowance. It is NaN for an advertiser that has no
    total, is not in flight, or whose spend is unknown.
    """
    market, ledger, start_ms = engine.plan.market, engine.ledger, engine.period_start_ms
    if start_ms is None or not market.limits.has_total.any():
        return np.full(len(ledger.matches), np.nan)
    period, totals = engine.calendar.number(start_ms), market.limits.totals
    spent, allowance = ledger.total_spent, ledger.by_limit(ledger.allowance)[TOTALS]
    due = engine.calendar.due(period - 1)
    is_short = (spent < due) & (spent + market.one_match <= due)  # by a whole match
    scheduled = np.where(is_short, due, np.minimum(spent, allowance))
    shares = np.divide(spent, scheduled, out=np.ones(spent.shape), where=scheduled > 0)
    has_pace = (totals < UNLIMITED) & engine.calendar.is_active(period)
    has_pace &= ~has_unknown_spend(market, ledger)
    return np.asarray(np.fmax(*np.where(has_pace, shares, np.nan)))
