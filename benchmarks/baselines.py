"""What industry runs, as strong as we could make it. Each is tuned on a market's own train log.

All four play through one compiled loop. They take capacities or budgets, with sure edges and no
flights.

| Baseline | Rule |
| --- | --- |
| MSVV | The highest w · (1 − e^(share spent − 1)) (Mehta, Saberi, Vazirani and Vazirani) |
| Mirror descent | The highest w − μ, where μ follows spend less its target (Balseiro et al.) |
| Duals with PID | The LP's duals, corrected by spend against its planned curve |
| Re-solving | The LP's duals again, 24 times a period, for the room left and the volume seen |
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from stream_matcher.logs.history import periods_of
from stream_matcher.market.money import in_currency
from stream_matcher.matching.rules.traffic import cumulative_shares

MSVV, MIRROR, PID, FIXED = range(4)
SOLVES = 24


class Day(NamedTuple):
    types: np.ndarray  # -1 for an unknown one
    gone: np.ndarray  # the share of the forecast traffic that is due at each impression


def days_of(market, batches):
    columns = [
        (
            b.times_ms if market.settings.period_ms else b.periods,
            [market.type_index.get(t, -1) for t in b.types],
        )
        for b in batches
    ]
    moments, types = (np.concatenate(each) for each in zip(*columns, strict=True))
    due = cumulative_shares(market.profile)
    days = []
    for rows, start, end in periods_of(moments, market):
        gone = np.arange(rows.stop - rows.start) / market.horizon
        if market.settings.period_ms:
            gone = np.interp(
                (moments[rows] - start) / (end - start), np.linspace(0, 1, len(due)), due
            )
        days.append(Day(types[rows], gone.clip(0, 1)))
    return days


class Arena:
    """A market as the baselines see it: a stock for each advertiser, and what each edge takes."""

    def __init__(self, market):
        self.market = market
        self.stock, self.size = market.capacity.astype(float), np.ones(len(market.weight))
        if not market.limits.is_plain:
            self.stock, self.size = in_currency(market.limits.budget), market.weight
        edges = np.arange(len(self.size))
        self._matrix = sparse.vstack(
            [
                sparse.csr_array(
                    (self.size, (market.edge_advertiser, edges)), (len(self.stock), len(edges))
                ),
                sparse.csr_array(
                    (np.ones(len(edges)), (market.edge_type, edges)), (len(market.rate), len(edges))
                ),
            ]
        )
        self.duals, self.planned = self.solve(self.stock, market.rate)
        self.scale = float(np.mean(market.weight / self.size))

    def solve(self, stock, rate):
        """The LP's duals and spend, by advertiser."""
        limits = np.append(stock.clip(0), rate)
        result = linprog(-self.market.weight, A_ub=self._matrix, b_ub=limits)
        return -result.ineqlin.marginals[: len(stock)], (self._matrix @ result.x)[: len(stock)]

    def play(self, kind, day, left, prices, first=0.0, second=0.0, target=None):
        """Returns the value. `left` and `prices` are changed."""
        market, target = self.market, self.planned if target is None else target
        graph = market.type_start, market.edge_advertiser, market.weight, self.size
        settings = first, second, self.scale, market.horizon
        return _play(kind, *day, *graph, self.stock, target, left, prices, *settings)


@numba.njit
def _play(
    kind, types, gone, start, owner, weight, size, stock, target, left, prices,
    first, second, scale, horizon,
):  # fmt: skip
    value, last_gone, integral = 0.0, 0.0, np.zeros(len(stock))
    for step, arriving in enumerate(types):
        best, most = -1, 0.0
        for edge in range(start[arriving], start[arriving + 1]) if arriving >= 0 else range(0):
            u = owner[edge]
            if left[u] < size[edge] - 1e-9:
                continue
            score = weight[edge] - size[edge] * prices[u]
            if kind == MSVV:
                score = weight[edge] * (1 - np.exp(-left[u] / stock[u]))
            elif kind == PID:
                ahead = (stock[u] - left[u] - target[u] * gone[step]) / stock[u]
                price = prices[u] + scale * (first * ahead + second * integral[u])
                score = weight[edge] - size[edge] * max(0.0, price)
            if score > most:
                best, most = edge, score
        if best >= 0:
            left[owner[best]] -= size[best]
            value += weight[best]
        elapsed, last_gone = gone[step] - last_gone, gone[step]
        for u in range(len(stock) if kind in (MIRROR, PID) else 0):
            if kind == PID:
                integral[u] += elapsed * (stock[u] - left[u] - target[u] * gone[step]) / stock[u]
                continue
            # `second` blends a target for each impression with one that follows the clock.
            due = stock[u] * (second * elapsed + (1 - second) / horizon)
            spend = size[best] if best >= 0 and owner[best] == u else 0.0
            prices[u] = max(0.0, prices[u] + first * scale * (spend - due) / np.sqrt(stock[u]))
    return value


def msvv(arena, days):
    return sum(arena.play(MSVV, day, arena.stock.copy(), arena.duals) for day in days)


def mirror_descent(arena, days, step, by_clock, markdown, keeps_prices):
    value, prices = 0.0, arena.duals * markdown
    for day in days:
        prices = prices if keeps_prices else arena.duals * markdown
        value += arena.play(MIRROR, day, arena.stock.copy(), prices, step, by_clock)
    return value


def duals_with_pid(arena, days, proportional, integral, markdown):
    prices = arena.duals * markdown
    return sum(arena.play(PID, d, arena.stock.copy(), prices, proportional, integral) for d in days)


def re_solving(arena, days, markdown, trust):
    """`trust` is how many periods' worth of traffic the forecast's own volume counts as."""
    market, value = arena.market, 0.0
    for day in days:
        left, bounds = arena.stock.copy(), day.gone.searchsorted(np.linspace(0, 1, SOLVES + 1))
        bounds[-1] = len(day.types)
        for index, (first, stop) in enumerate(itertools.pairwise(bounds)):
            if first < stop:
                gone = index / SOLVES
                volume = (first / market.horizon + trust) / (gone + trust)
                duals = (
                    arena.solve(left, market.rate * volume * (1 - gone))[0]
                    if index
                    else arena.duals
                )
                part = Day(day.types[first:stop], day.gone[first:stop])
                value += arena.play(FIXED, part, left, duals * markdown)
    return value


@dataclass(frozen=True)
class Baseline:
    name: str
    run: object
    grid: dict  # the values to try for each of `run`'s settings

    def tuned(self, arena, days):
        """The settings that earn most on these days, by coordinate ascent from the middle."""
        best = {name: values[len(values) // 2] for name, values in self.grid.items()}
        tried = {}

        def value(settings):
            key = tuple(settings.values())
            return (
                tried[key]
                if key in tried
                else tried.setdefault(key, self.run(arena, days, **settings))
            )

        for _ in range(1 if self.run is re_solving else 3):
            for name, values in self.grid.items():
                best = max((best | {name: each} for each in values), key=value)
        return best


_MARKDOWNS = (0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.98, 0.999)
BASELINES = (
    Baseline("MSVV", msvv, {}),
    Baseline(
        "Mirror descent",
        mirror_descent,
        {
            "step": (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0),
            "markdown": _MARKDOWNS,
            "by_clock": (0.0, 0.5, 1.0),
            "keeps_prices": (False, True),
        },
    ),
    Baseline(
        "Duals with PID",
        duals_with_pid,
        {
            "proportional": (0.03, 0.1, 0.3, 0.5, 1.0, 2.0, 4.0, 10.0),
            "markdown": _MARKDOWNS,
            "integral": (0.0, 0.1, 0.3, 1.0, 3.0, 10.0),
        },
    ),
    Baseline(
        "Re-solving", re_solving, {"markdown": (0.5, 0.8, 0.9, 0.98), "trust": (0.02, 0.2, 2.0)}
    ),
)


def compare(market, forecast_for_tuning, tuning_days, test_days):
    """Each baseline's value on the test days. The tuning days come after their own forecast's."""
    practice, arena = Arena(replace(market, rate=forecast_for_tuning)), Arena(market)
    return {b.name: b.run(arena, test_days, **b.tuned(practice, tuning_days)) for b in BASELINES}
