"""Why an advertiser gets less than it might: for one impression, and over a whole flight."""

from typing import NamedTuple

import numpy as np

from stream_matcher.market.amounts import UNITS, limit_amounts
from stream_matcher.market.limits import (
    BUDGET,
    CAPACITY,
    EACH_PERIOD,
    KINDS,
    TOTAL_BUDGET,
    TOTAL_CAPACITY,
    TOTALS,
)
from stream_matcher.market.model import Market
from stream_matcher.market.money import as_decimal
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.progress import has_unknown_spend, pace, reach
from stream_matcher.matching.rule import UNIT
from stream_matcher.matching.rules.traffic import cumulative_shares, share_due
from stream_matcher.matching.state.ledger import END_MS, POSITION, taken
from stream_matcher.numerics.arrays import Floats

ENOUGH = 0.9  # of what a campaign should get

_PRIOR_MATCHES = 3  # the forecast counts as this many, so that a period's first hour says little


class Cause(NamedTuple):
    word: str  # which programs may rely on
    detail: str  # a clause about "it", the advertiser


TRAFFIC = Cause("traffic", "too little traffic fits its rules")
OUTBID = Cause("outbid", "others outbid it")
CATCHING_UP = Cause("catching_up", "it fell behind earlier, and now gets what it needs")
SPEND_UNKNOWN = Cause("spend_unknown", "its spend was lost, so it takes nothing until `adjust`")
OFFERS_WAITING = Cause("offers_waiting", "offers that wait for their outcome hold its room")


class Room:
    """What each advertiser has left in the open period, and what stands in the way of more."""

    def __init__(self, engine: Engine) -> None:
        market, ledger = engine.plan.market, engine.ledger
        self._limits = market.limits.table
        self._is_unknown = has_unknown_spend(market, ledger)
        self._used, self._allowance, self._room = map(
            ledger.by_limit, (ledger.used, ledger.allowance, ledger.room)
        )

    def obstacle(self, index: int, cost: int, hold: int = UNIT) -> Cause | None:
        """What keeps a match of this cost from an advertiser in flight. The most lasting first."""
        if self._is_unknown[index]:
            return SPEND_UNKNOWN
        limits, used = self._limits[:, index].tolist(), self._used[:, index].tolist()
        needs = [1, cost, 1, cost][: len(limits)]
        for kind in TOTAL_BUDGET, TOTAL_CAPACITY, BUDGET, CAPACITY:
            if kind < len(limits) and used[kind] + needs[kind] > limits[kind]:
                spent = f"{_shown(kind, used[kind])} of {_shown(kind, limits[kind])} is spent"
                return Cause(KINDS[kind], f"its limit {KINDS[kind]} fits no further match: {spent}")
        for kind in range(TOTAL_CAPACITY, len(limits)):
            if used[kind] + needs[kind] > (allowed := int(self._allowance[kind, index])):
                return Cause(
                    "paced",
                    f"it is paced: it has spent {_shown(kind, used[kind])}, and may reach "
                    f"{_shown(kind, allowed)} by the end of this period",
                )
        return OFFERS_WAITING if (self._room[:, index] < [hold, *needs[1:]]).any() else None


def why_behind(engine: Engine, now_ms: int) -> dict[int, Cause]:
    """The likely cause for each flight that is behind its pace, or whose spend is unknown.

    The state knows only the open period, so that stands for the earlier ones.
    """
    market, ledger, calendar = engine.plan.market, engine.ledger, engine.calendar
    causes = dict.fromkeys(
        np.flatnonzero(has_unknown_spend(market, ledger)).tolist(), SPEND_UNKNOWN
    )
    behind = np.flatnonzero(pace(engine) < 1).tolist()
    if not behind or engine.period_start_ms is None:
        return causes
    needed = limit_amounts(market.limits.totals) / calendar.length  # in each period

    def of_need(amounts: Floats) -> Floats:
        return np.asarray((amounts / needed.clip(1e-12)).max(axis=0))

    room, gone = Room(engine), _share_gone(market, engine, now_ms)
    due = calendar.due(calendar.number(engine.period_start_ms) - 1)
    is_held = np.asarray((taken(ledger)[TOTALS] + market.one_match > due).any(axis=0))
    forecast, fitted = reach(market, market.rate), reach(market, ledger.arrived)
    expected = forecast[0] * min(1.0, ledger.clock[POSITION] / market.horizon)
    in_reach = np.maximum(
        forecast * (fitted[0] + _PRIOR_MATCHES) / (expected + _PRIOR_MATCHES), fitted
    )
    won = taken(ledger)[EACH_PERIOD] / UNITS
    won[0] = ledger.matches
    wins_all = (won[1] >= ENOUGH * fitted[1]) & ((won[0] > 0) | (expected >= _PRIOR_MATCHES))
    allowed, could_get = of_need(_most_in_a_period(market, forecast)), of_need(in_reach)
    is_getting = of_need(won / gone)
    for index in behind:
        if is_held[index]:
            causes[index] = OFFERS_WAITING
        elif allowed[index] < 1 - 1e-9:
            share = f"{np.floor(100 * allowed[index]):.0f}% of its total's share"
            causes[index] = Cause("period_limit", f"its limit for a period allows only {share}")
        elif obstacle := room.obstacle(index, int(market.one_match[1, index])):
            causes[index] = obstacle
        elif is_getting[index] >= 1:
            causes[index] = CATCHING_UP
        else:
            causes[index] = TRAFFIC if wins_all[index] or could_get[index] < ENOUGH else OUTBID
    return causes


def _share_gone(market: Market, engine: Engine, now_ms: int) -> float:
    """Of the open period's traffic, by the clock."""
    start_ms, end_ms = engine.period_start_ms or 0, int(engine.ledger.clock[END_MS])
    if not start_ms < now_ms < end_ms:
        return 1.0
    elapsed = (now_ms - start_ms) / (end_ms - start_ms)
    return max(share_due(cumulative_shares(market.profile), elapsed), 1e-3)


def _most_in_a_period(market: Market, forecast: Floats) -> Floats:
    """The matches and the value that the limits allow, at each advertiser's mean price."""
    capacity, budget = limit_amounts(market.limits.full[EACH_PERIOD])
    count, value = forecast
    price = np.divide(value, count, out=market.highest_weight.copy(), where=count > 0).clip(1e-12)
    matches = np.minimum(capacity, budget / price)
    return np.stack([matches, matches * price]).clip(max=1e30)  # over no total, it must give 0


def _shown(kind: int, amount: int) -> str:
    return f"{as_decimal(amount):,f}" if kind in (BUDGET, TOTAL_BUDGET) else f"{amount:,}"
