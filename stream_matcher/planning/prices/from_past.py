"""Learns prices on past periods, in their own order, for all volumes at once.

Real traffic comes in bursts, and each day has a mix of its own. Prices that were learned on
independent draws hold capacity back for types that never come. Here each round plays one past
period, perturbed so that a short history is not learned by heart.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_matcher.market.limits import UNLIMITED
from stream_matcher.market.model import Market
from stream_matcher.matching.draws import OUTCOME_STREAM, draw
from stream_matcher.matching.loop.graph import build_graph
from stream_matcher.matching.rule import (
    NO_EDGE,
    UNIT,
    Arrival,
    Graph,
    edges_of,
    money_left,
    take_room,
)
from stream_matcher.matching.rules import traffic as volume
from stream_matcher.matching.rules.price import (
    FIRST,
    LAST,
    PER_UNIT,
    PriceRule,
    Quote,
    best_bargain,
    profit,
    progress,
    quote_at,
    units_taken,
)
from stream_matcher.numerics.arrays import Bytes, Floats, Indices, Ints
from stream_matcher.numerics.compiled import inlined, kernel
from stream_matcher.planning.budgets import cost_range, has_real_budget
from stream_matcher.planning.prices.table import zero_prices
from stream_matcher.planning.stages import Lookahead
from stream_matcher.planning.traffic import Past

_VOLUMES, _LOWEST_VOLUME = 5, 0.25
_SLICES = 24
_LEVELS = (32, 64)  # twice the square root of the units, within these

# The effort, counted in work and not in time, so that a plan can be reproduced.
_EDGE_LOOKS = 250_000_000
_LOOKS_PER_ARRIVAL = 25  # its cost apart from its edges
_MIN_ROUNDS, _MAX_ROUNDS = 12, 3000
_MAX_STEPS = 20_000  # in a longer period, one step is a lump of arrivals of one type

# How a round differs from the past period that it is made of.
_VOLUME_SIGMA = 0.15
_MIX_SIGMA, _UNKNOWN_MIX_SIGMA = 0.15, 0.6  # the second fades as the history shows the real swings
_WIDE_SHARE, _WIDE_LOG2 = 0.2, (-2, 1.5)  # of the rounds, whose volume is anywhere in the table
_JITTER = 0.03
_FORESIGHT_SIGMA = 0.2  # how far the periods before it misjudge its volume
_TRUSTED_PERIODS = 8  # with this many, the logged sequence of volumes is believed half of the time
_MEMORY_SHARE = 0.23  # of a period's traffic: what `volume.follow` has in mind at a period's start

# The prices are multiplied by whichever of these earns most.
_MARKDOWNS = (1, 0.99, 0.98, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2)
_ROUNDS_PER_MARKDOWN_TRIAL = 25


class _Round(NamedTuple):
    types: Indices
    gone: Floats
    lump: float  # arrivals in each step
    expected_volume: float  # from the periods before it
    key: np.uint64


class _Sales(NamedTuple):
    """What was sold in a round, in order. A lump may be split over several sales."""

    type: Indices
    arrivals: Floats
    edge: Indices
    matches: Ints  # 0 if the offer failed, and on `NO_EDGE`
    before_middle: Ints  # the number of sales before each slice's middle
    volume_at_middle: Floats  # as a row of the table


def learn_from_past(
    market: Market, f: Floats, rng: np.random.Generator, ahead: Lookahead
) -> PriceRule:
    """For a market with no flights. Where it has no history, the periods are drawn."""
    units, money_columns = _units(market, f, ahead)
    levels = (2 * np.sqrt(units)).clip(*_LEVELS)
    rule = zero_prices(market, units, levels, _VOLUMES, _SLICES, size=ahead.effort)
    rule = rule._replace(
        levels=np.column_stack([rule.levels, *money_columns]),
        remembers=True,
        lowest_volume=_LOWEST_VOLUME,
    )
    if f.any():
        _Learner(market, rule, rng).learn(math.sqrt(ahead.effort))
    return rule


def _units(market: Market, f: Floats, ahead: Lookahead) -> tuple[Floats, list[Floats]]:
    """Each advertiser's stock, and the columns of `PriceRule.levels` that price its money."""
    if market.limits.is_plain:
        return market.capacity.astype(np.float64), []
    count, graph, budget = len(market.capacity), build_graph(market), market.limits.budget
    matches = np.bincount(graph.advertiser, f * graph.probability, count)
    spend = np.bincount(graph.advertiser, f * graph.probability * graph.cost, count)
    usual_cost = np.divide(spend, matches, out=cost_range(market)[1] * 1.0, where=spend > 0).clip(1)
    affordable = np.where(budget < UNLIMITED, budget / usual_cost, np.inf)
    is_priced_in_money = has_real_budget(market) & (affordable <= market.capacity + 1)
    # Of an advertiser's two totals, the smaller counts.
    reserves = ahead.fixed / np.stack([np.ones(count), usual_cost])
    reserve = reserves[abs(np.where(reserves == 0, np.inf, reserves)).argmin(axis=0), range(count)]
    columns = [1 / usual_cost, is_priced_in_money.astype(np.float64), reserve, ahead.growth]
    return np.minimum(market.capacity, affordable), columns


class _Learner:
    def __init__(self, market: Market, rule: PriceRule, rng: np.random.Generator) -> None:
        self._market, self._rng = market, rng
        self._rule = rule._replace(due=np.array([0.0, 1.0]))  # time goes by shares of the traffic
        self._graph = build_graph(market)
        self._past = Past(market)
        self._full_room = self._graph.allowance.copy()
        self._full_room[: len(market.capacity)] *= UNIT

    def learn(self, effort: float) -> None:
        market, table = self._market, self._rule.table
        degree = np.average(np.diff(market.type_start), weights=market.rate)
        looks = min(market.horizon, _MAX_STEPS) * (degree + _LOOKS_PER_ARRIVAL) + table[0].size / 10
        rounds = int(np.clip(effort * _EDGE_LOOKS / looks, _MIN_ROUNDS, _MAX_ROUNDS))
        weights = np.zeros(table.shape[:2])  # of the rounds that each row has seen
        for _ in range(rounds):
            room, sales, count = self._play(self._rule, self._perturbed_round())
            worth = np.zeros(table.shape[2])
            _walk_back(self._rule, self._graph, room, sales, count, worth, weights)
        _fill_unseen_rows(table, weights)
        table *= self._best_markdown(max(2, rounds // _ROUNDS_PER_MARKDOWN_TRIAL))

    def _perturbed_round(self) -> _Round:
        rng, past = self._rng, self._past
        index, scale = int(rng.integers(past.periods)), rng.lognormal(0, _VOLUME_SIGMA)
        if rng.random() < _WIDE_SHARE:
            scale = 2 ** rng.uniform(*_WIDE_LOG2)
        expected = scale * past.volumes[index - 1]
        if rng.random() < _TRUSTED_PERIODS / (_TRUSTED_PERIODS + past.periods):
            expected = scale * past.volumes[index] * rng.lognormal(0, _FORESIGHT_SIGMA)
        sigma = math.hypot(_MIX_SIGMA, _UNKNOWN_MIX_SIGMA * rng.random() / past.periods)
        mix = rng.lognormal(-(sigma**2) / 2, sigma, len(self._market.rate))
        return self._round(index, scale, mix, _JITTER, expected)

    def _round(
        self, index: int, scale: float, mix: Floats | float, jitter: float, expected: float
    ) -> _Round:
        lump = max(1.0, scale * self._past.volumes[index] * self._market.horizon / _MAX_STEPS)
        period = self._past.period(index, self._rng, mix * scale / lump, jitter)
        return _Round(*period, lump, expected, self._rng.integers(2**63, dtype=np.uint64))

    def _best_markdown(self, trials: int) -> float:
        past = self._past
        indices = [(past.periods - 1 - trial) % past.periods for trial in range(trials)]
        rounds = [self._round(index, 1.0, 1.0, 0, past.volumes[index - 1]) for index in indices]
        best, most = 1.0, 0.0
        for markdown in _MARKDOWNS:
            rule = self._rule._replace(table=self._rule.table * np.float32(markdown))
            earned = sum(self._earned(*self._play(rule, each)[1:]) for each in rounds)
            if earned > most:
                best, most = markdown, earned
            elif earned < 0.995 * most:
                break
        return best

    def _play(self, rule: PriceRule, played: _Round) -> tuple[Ints, _Sales, int]:
        _, slices, columns = rule.table.shape
        # A lump is split only where it uses up a level, which happens once for each column.
        size = len(played.types) + (2 * columns if played.lump > 1 else 0)
        sales = _Sales(
            type=np.empty(size, dtype=np.int32),
            arrivals=np.empty(size),
            edge=np.empty(size, dtype=np.int32),
            matches=np.empty(size, dtype=np.int64),
            before_middle=np.empty(slices, dtype=np.int64),
            volume_at_middle=np.empty(slices),
        )
        memory = np.zeros(volume.MEMORY_CELLS)
        memory[volume.DUE] = _MEMORY_SHARE * rule.horizon
        memory[volume.SEEN] = memory[volume.DUE] * played.expected_volume
        memory[volume.PERIOD_MARK] = volume.mark_of(played.key)
        room, is_timed = self._full_room.copy(), self._market.settings.period_ms is not None
        return (
            room,
            sales,
            _play(rule, self._graph, room, memory.view(np.uint8), played, is_timed, sales),
        )

    def _earned(self, sales: _Sales, count: int) -> float:
        return float(self._market.weight[sales.edge[:count]] @ sales.matches[:count])


def _fill_unseen_rows(table: np.ndarray, weights: Floats) -> None:
    """A volume that hardly any round had gets the prices of the nearest that one did."""
    for index, by_volume in enumerate(weights.T):
        seen = np.flatnonzero(by_volume >= min(0.5, by_volume.max()))
        nearest = seen[abs(np.arange(len(table))[:, None] - seen).argmin(axis=1)]
        table[:, index] = table[nearest, index]


@kernel
def _play(
    rule: PriceRule,
    graph: Graph,
    room: Ints,
    memory: Bytes,
    played: _Round,
    is_timed: bool,
    sales: _Sales,
) -> int:
    """Play one period under the prices so far, and return the number of sales."""
    types, slices = played.types, len(sales.before_middle)
    sale = marked = 0
    row = -math.log2(rule.lowest_volume)
    for step in range(len(types)):
        elapsed = played.gone[step] if is_timed else -1.0
        gone, row = progress(
            rule, memory, Arrival(0, played.key, int(step * played.lump), elapsed, None)
        )
        while marked < slices and marked + 0.5 <= gone * slices:
            sales.before_middle[marked], sales.volume_at_middle[marked] = sale, row
            marked += 1
        quote, left = quote_at(rule, gone, row), played.lump
        while left > 0 and len(sales.edge) - sale >= len(types) - step:
            arrival = Arrival(types[step], played.key, sale, elapsed, None)
            edge = best_bargain(rule, quote, graph, room, arrival, False)
            arrivals, matches = _sell(rule, graph, room, arrival, edge, left)
            sales.type[sale], sales.edge[sale] = arrival.type, edge
            sales.arrivals[sale], sales.matches[sale] = arrivals, matches
            left -= arrivals
            sale += 1
    sales.before_middle[marked:], sales.volume_at_middle[marked:] = sale, row
    return sale


@inlined
def _sell(
    rule: PriceRule, graph: Graph, room: Ints, arrival: Arrival, edge: int, arrivals: float
) -> tuple[float, int]:
    """How many of the arrivals the edge takes at this price, and the matches that they make."""
    if edge == NO_EDGE:
        return arrivals, 0
    advertiser, chance = np.uint32(graph.advertiser[edge]), graph.probability[edge]
    most = 1
    if arrivals > 1:
        levels = rule.levels[advertiser]
        level = 1 / (levels[PER_UNIT] * units_taken(levels, graph, edge))
        most = min(room[advertiser] // UNIT, math.ceil(min(level, arrivals)))
        if not graph.is_plain:
            most = min(most, money_left(graph, room, advertiser) // max(1, graph.cost[edge]))
    luck = draw(arrival.key, OUTCOME_STREAM, arrival.position)
    matches = min(most, int(arrivals * chance + luck))
    take_room(graph, room, edge, matches, UNIT)
    return min(arrivals, most / chance), matches


@kernel
def _walk_back(
    rule: PriceRule,
    graph: Graph,
    room: Ints,
    sales: _Sales,
    sale: int,
    worth: Floats,
    weights: Floats,
) -> None:
    """Undo the sales, solve for `worth` on the way, and move the prices toward it."""
    for index in range(len(sales.before_middle) - 1, -1, -1):
        while sale > sales.before_middle[index]:
            sale -= 1
            if sales.matches[sale]:
                take_room(graph, room, sales.edge[sale], -sales.matches[sale], UNIT)
            _bid(rule, graph, room, sales.type[sale], sales.arrivals[sale], worth)
        lower = min(int(sales.volume_at_middle[index]), len(rule.table) - 2)
        blend = sales.volume_at_middle[index] - lower
        weights[lower, index] += 1 - blend
        weights[lower + 1, index] += blend
        # Later rounds count for more, since they were played under better prices.
        low_step = (1 - blend) * 2 / (weights[lower, index] + 1.5)
        high_step = blend * 2 / (weights[lower + 1, index] + 1.5)
        low, high = rule.table[lower, index], rule.table[lower + 1, index]
        for column in range(len(worth)):
            error = worth[column] - (low[column] + blend * (high[column] - low[column]))
            low[column] = max(0.0, low[column] + low_step * error)
            high[column] = max(0.0, high[column] + high_step * error)


@inlined
def _bid(
    rule: PriceRule, graph: Graph, room: Ints, arriving_type: int, arrivals: float, worth: Floats
) -> None:
    """Let some arrivals bid for each neighbour, full or not."""
    edges = edges_of(graph, arriving_type)
    quote = Quote(worth, worth, 0.0, 1.0)  # type: ignore[arg-type]
    chosen, best, second = NO_EDGE, 0.0, 0.0
    for edge in edges:
        offer = profit(rule, quote, graph, room, edge, False)
        chosen = edge if offer > best else chosen
        best, second = max(best, offer), max(second, min(best, offer))
    for edge in edges:
        surplus = graph.gain[edge] - (second if edge == chosen else best)
        if surplus <= 0 or not graph.capacity[graph.advertiser[edge]]:
            continue
        levels = rule.levels[graph.advertiser[edge]]
        units = graph.probability[edge] * units_taken(levels, graph, edge)
        first, last = int(levels[FIRST]), int(levels[LAST])
        if surplus > units * worth[last]:
            _pull(worth[first : last + 1], surplus / units, arrivals * units * levels[PER_UNIT])


@inlined
def _pull(worth: Floats, bid: float, levels: float) -> None:
    """Let a bid buy some levels, one at a time. It displaces the cheaper ones, which come last."""
    for bought in range(min(math.ceil(levels), len(worth))):
        share, level = min(1.0, levels - bought), len(worth) - 1
        while level >= 0 and worth[level] < bid:
            above = min(bid, worth[level - 1]) if level else bid
            worth[level] += share * (above - worth[level])
            level -= 1
