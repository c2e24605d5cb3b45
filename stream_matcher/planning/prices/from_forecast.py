"""Learns prices on traffic that is drawn from the forecast, for each volume by itself.

Each round plays some periods side by side, so that a bid pulls a price only a little.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.matching.draws import OUTCOME_STREAM, draw
from stream_matcher.matching.loop.graph import build_graph
from stream_matcher.matching.rule import NO_EDGE, UNIT, Arrival, Graph, edges_of
from stream_matcher.matching.rules.price import (
    FIRST,
    LAST,
    PER_UNIT,
    PriceRule,
    Quote,
    best_bargain,
    profit,
    quote_at,
)
from stream_matcher.numerics.arrays import Floats, Indices, Ints
from stream_matcher.numerics.compiled import inlined, kernel
from stream_matcher.planning.prices.table import zero_prices
from stream_matcher.planning.traffic import draw_types

VOLUMES = (0.5, 1.0, 2.0)  # multiples of the forecast

_LEVELS = (16, 32)  # the square root of the capacity within these
_MAX_SLICES = 64

# The effort, counted in work and not in time, so that a plan can be reproduced.
_EDGE_LOOKS = 250_000_000  # half of it for each volume, if there are several
_LOOKS_PER_ARRIVAL = 10  # its cost apart from its edges
_MIN_ROUNDS, _MAX_ROUNDS = 12, 500
_ROUND_ARRIVALS = 6_000  # short periods are played side by side, up to this many arrivals
_MAX_STEPS = 20_000  # in a longer period, one step is a lump of arrivals of one type

# Prices are marked down by whichever of these earns most. Even the least is a hedge against a wrong
# forecast: of advertisers that all seem sure to fill, it serves the dearest first.
_MARKDOWNS = (0.003, 0.01, 0.02, 0.04)
_ROUNDS_PER_MARKDOWN_TRIAL = 10


class _Effort(NamedTuple):
    rounds: int
    periods: int  # in each round
    steps: int  # in each period
    lump: float  # arrivals in each step


class _Sales(NamedTuple):
    """The sales of one round, in order. A lump may be split over several."""

    period: Indices
    type: Indices
    arrivals: Floats
    edge: Indices
    charge: Ints  # 0 if the offer failed, and on `NO_EDGE`
    slice_middle: Ints  # the number of sales before each slice's middle


def learn_from_forecast(market: Market, rng: np.random.Generator) -> PriceRule:
    """Prices for the forecast, and for other volumes too if a clock can tell them apart."""
    volumes = VOLUMES if market.settings.period_ms else (1.0,)
    slices = min(_MAX_SLICES, market.horizon * (2 if len(volumes) > 1 else 1))
    levels = np.sqrt(market.capacity).clip(*_LEVELS)
    rule = zero_prices(market, market.capacity, levels, len(volumes), slices)
    generators = rng.spawn(len(volumes))

    def learn(index: int) -> None:
        one_volume = rule._replace(table=rule.table[index : index + 1])
        _Learner(market, one_volume, volumes[index], generators[index]).learn()

    if market.rate.any():
        with ThreadPoolExecutor() as threads:
            list(threads.map(learn, range(len(volumes))))
    # With a profile, a period's first hours show its volume. Without one, earlier periods must.
    return rule._replace(remembers=len(volumes) > 1 and not len(market.profile))


def _effort(market: Market, rule: PriceRule, volume: float) -> _Effort:
    _, slices, columns = rule.table.shape
    traffic = max(1, round(market.horizon * volume))
    # Lumps are split at each level, so they save nothing unless there are fewer of those.
    steps = max(_MAX_STEPS, columns)
    steps = traffic if traffic <= steps + columns else steps
    periods = math.ceil(_ROUND_ARRIVALS / steps)
    sales = periods * (steps if steps == traffic else steps + columns)
    degree = np.average(np.diff(market.type_start), weights=market.rate)
    looks = sales * (degree + _LOOKS_PER_ARRIVAL) + slices * columns / 10
    budget = _EDGE_LOOKS / (2 if market.settings.period_ms else 1)
    rounds = int(np.clip(budget / looks, _MIN_ROUNDS, _MAX_ROUNDS))
    return _Effort(rounds, periods, steps, traffic / steps)


class _Learner:
    """Fills in the table of a rule with one volume."""

    def __init__(
        self, market: Market, rule: PriceRule, volume: float, rng: np.random.Generator
    ) -> None:
        self._market, self._rule, self._rng = market, rule, rng
        self._graph = build_graph(market)
        self._effort = effort = _effort(market, rule, volume)
        _, slices, columns = rule.table.shape
        # A lump is split only where it uses up a level, which happens once for each column.
        sales = effort.periods * (effort.steps + (columns if effort.lump > 1 else 0))
        self._sales = _Sales(
            period=np.zeros(sales, dtype=np.int32),
            type=np.zeros(sales, dtype=np.int32),
            arrivals=np.zeros(sales),
            edge=np.zeros(sales, dtype=np.int32),
            charge=np.zeros(sales, dtype=np.int64),
            slice_middle=np.zeros(slices, dtype=np.int64),
        )

    def learn(self) -> None:
        rule = self._rule
        for done in range(self._effort.rounds):
            rooms, sales = self._play(rule, *self._draw())
            worth = np.zeros(rule.table.shape[2])
            _walk_back(rule, self._graph, rooms, self._sales, sales, worth, 1 / (done + 1))
        rule.table[:] *= 1 - self._best_markdown()

    def _best_markdown(self) -> float:
        if self._effort.lump > 1:  # lumps are too rough a model to tell such small differences
            return _MARKDOWNS[0]
        draws = [self._draw() for _ in range(self._effort.rounds // _ROUNDS_PER_MARKDOWN_TRIAL)]

        def value(markdown: float) -> float:
            rule = self._rule._replace(table=self._rule.table * np.float32(1 - markdown))
            return sum(self._earned(self._play(rule, *each)[1]) for each in draws)

        return max(_MARKDOWNS, key=value)

    def _draw(self) -> tuple[Indices, np.uint64]:
        effort = self._effort
        types = draw_types(self._market, (effort.steps, effort.periods), self._rng, effort.lump)
        return types, self._rng.integers(2**63, dtype=np.uint64)

    def _play(self, rule: PriceRule, types: Indices, key: np.uint64) -> tuple[Ints, int]:
        rooms = np.tile(self._market.capacity * UNIT, (self._effort.periods, 1))
        return rooms, _play(rule, self._graph, rooms, types, self._effort.lump, key, self._sales)

    def _earned(self, sales: int) -> float:
        edges, charges = self._sales.edge[:sales], self._sales.charge[:sales]
        return float((self._market.weight[edges] * charges).sum())


@kernel
def _play(
    rule: PriceRule,
    graph: Graph,
    rooms: Ints,
    types: Indices,
    lump: float,
    key: np.uint64,
    sales: _Sales,
) -> int:
    """Play the periods side by side under the prices so far, and return the number of sales."""
    steps, periods = types.shape
    slices = len(sales.slice_middle)
    sale = marked = 0
    for step in range(steps):
        quote = quote_at(rule, (step + 0.5) / steps, 0.0)
        for period in range(periods):
            room, left = rooms[period], lump
            while left > 0:
                arrival = Arrival(types[step, period], key, sale, -1.0, None)
                edge = best_bargain(rule, quote, graph, room, arrival, False)
                arrivals, charge = _sell(rule, graph, room, arrival, edge, left)
                room[graph.advertiser[edge]] -= charge * UNIT
                sales.period[sale], sales.type[sale] = period, arrival.type
                sales.edge[sale], sales.charge[sale] = edge, charge
                sales.arrivals[sale] = arrivals
                left -= arrivals
                sale += 1
        while marked < slices and (marked + 0.5) * steps < (step + 1) * slices:
            sales.slice_middle[marked] = sale
            marked += 1
    return sale


@inlined
def _sell(
    rule: PriceRule, graph: Graph, room: Ints, arrival: Arrival, edge: int, arrivals: float
) -> tuple[float, int]:
    """How many of the arrivals the edge takes at this price, and the units that they buy."""
    if edge == NO_EDGE:
        return arrivals, 0
    advertiser, chance = graph.advertiser[edge], graph.probability[edge]
    most = min(room[advertiser] // UNIT, math.ceil(1 / rule.levels[advertiser, PER_UNIT]))
    if arrivals * chance > most:
        return most / chance, most
    successes = int(arrivals * chance + draw(arrival.key, OUTCOME_STREAM, arrival.position))
    return arrivals, min(most, successes)


@kernel
def _walk_back(
    rule: PriceRule,
    graph: Graph,
    rooms: Ints,
    sales: _Sales,
    sale: int,
    worth: Floats,
    weight: float,
) -> None:
    """Undo the sales, solve for `worth` on the way, and move the prices toward it by `weight`."""
    for index in range(len(sales.slice_middle) - 1, -1, -1):
        while sale > sales.slice_middle[index]:
            sale -= 1
            room = rooms[sales.period[sale]]
            room[graph.advertiser[sales.edge[sale]]] += sales.charge[sale] * UNIT
            _bid(rule, graph, room, sales.type[sale], sales.arrivals[sale] / len(rooms), worth)
        row = rule.table[0, index]
        for column in range(len(row)):
            row[column] += weight * (worth[column] - row[column])


@inlined
def _bid(
    rule: PriceRule, graph: Graph, room: Ints, arriving_type: int, arrivals: float, worth: Floats
) -> None:
    """Let some arrivals bid for each neighbour, full or not."""
    edges = edges_of(graph, arriving_type)
    # Rivals are priced by this very walk. With the averaged prices, weighted markets oscillate.
    quote = Quote(worth, worth, 0.0, 1.0)  # type: ignore[arg-type]
    chosen, best, second = NO_EDGE, 0.0, 0.0
    for edge in edges:
        offer = profit(rule, quote, graph, room, edge, False)
        chosen = edge if offer > best else chosen
        best, second = max(best, offer), max(second, min(best, offer))
    for edge in edges:
        surplus = graph.gain[edge] - (second if edge == chosen else best)
        if surplus <= 0:
            continue
        levels, chance = rule.levels[graph.advertiser[edge]], graph.probability[edge]
        first, last = int(levels[FIRST]), int(levels[LAST])
        if surplus > chance * worth[last]:
            _pull(worth[first : last + 1], surplus / chance, arrivals * chance * levels[PER_UNIT])


@inlined
def _pull(worth: Floats, bid: float, levels: float) -> None:
    """One implicit Euler step, which is stable however many levels the bid would buy."""
    share = levels / (1 + levels)
    for level in range(len(worth)):
        if worth[level] < bid:
            worth[level] += share * (bid - worth[level])
            bid = worth[level]
