"""Learns what a unit of each advertiser's capacity or budget is worth, on a source of traffic.

With the others' conduct given, an advertiser faces the classic problem of selling a stock by a
deadline. An impression bids its weight less what it could earn elsewhere, and Bellman's equation
gives the worth x[k] of the k-th unit: walking back in time, a bid above x[k] pulls it toward the
lesser of that bid and x[k − 1].

The others' conduct depends on their own prices, so the learner goes in rounds. It plays some
periods under the prices so far, walks them backward to solve every advertiser's equation at once,
and averages the answer into the prices (fictitious play). It cannot use a `Player`, since it plays
lumps of arrivals and undoes its sales.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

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
from stream_matcher.matching.rules.price import (
    FIRST,
    LAST,
    PER_UNIT,
    PriceRule,
    Quote,
    Table,
    best_bargain,
    profit,
    quote_at,
    units_taken,
)
from stream_matcher.matching.rules.traffic import cumulative_shares
from stream_matcher.numerics.arrays import Floats, Indices, Ints
from stream_matcher.numerics.compiled import inlined, kernel

_MAX_CELLS = 8_000_000  # 32 MB
_MIN_SLICES = 8
# Without a profile, this is how far the traffic may be from the clock at mid-period.
_UNKNOWN_SWING = 0.15


class Round(NamedTuple):
    """Some periods that are played side by side, in steps."""

    types: Indices  # by step and period
    lump: float  # arrivals in each step
    key: np.uint64
    gone: Floats  # by step, the share of the traffic as the rule would judge it
    volume: Floats  # likewise, as a row of the table, and once more for the period's end
    middles: Ints  # the steps before each slice's middle


class Tuning(NamedTuple):
    """How a round moves the prices."""

    displaces: bool  # a bid pushes the cheaper levels along, where else it would pull them all
    # The n-th round counts for pace / (n + delay).
    pace: float
    delay: float


class RoundSource(Protocol):
    tuning: Tuning
    markdowns: Sequence[float]  # falling factors for the prices, of which the best is taken

    def training(self) -> Iterable[Round]:
        """The rounds to learn on."""

    def trials(self) -> Sequence[Round]:
        """Those on which the markdowns are compared."""


class _Sales(NamedTuple):
    """What was sold in a round, in order. A lump may be split over several sales."""

    period: Indices
    type: Indices
    arrivals: Floats
    edge: Indices
    matches: Ints  # 0 if the offer failed, and on `NO_EDGE`
    before_middle: Ints  # the number of sales before each slice's middle


def zero_prices(
    market: Market,
    units: Floats | Ints,
    levels: Floats,
    volumes: int,
    slices: int,
    size: float = 1.0,
) -> PriceRule:
    """A table that cuts each advertiser's units into about so many levels.

    No level is less than a unit. Slices give way first, and then levels, to keep within
    `size` times the most cells that a table may have.
    """
    max_cells = size * _MAX_CELLS
    counts = np.clip(units, 1, levels.astype(np.int64)).astype(np.int64)
    while (counts.sum() + 1) * volumes * _MIN_SLICES > max_cells and counts.max() > 1:
        counts = np.minimum(counts, counts.max() - 1)
    affordable = max(_MIN_SLICES, int(max_cells // ((counts.sum() + 1) * volumes)))
    ends = np.cumsum(counts)
    return PriceRule(
        table=np.zeros((volumes, min(affordable, slices), ends[-1] + 1), dtype=np.float32),
        levels=np.column_stack([ends - counts, ends - 1, counts / np.maximum(units, 1)]),
        due=cumulative_shares(market.profile),
        swing=0.0 if len(market.profile) else _UNKNOWN_SWING,
        horizon=market.horizon,
    )


def learn_prices(market: Market, rule: PriceRule, source: RoundSource) -> None:
    """Fill in the rule's table, which must be all zeros."""
    graph, table = build_graph(market), rule.table
    weights = np.zeros(table.shape[:2])  # of the rounds that each row has seen
    for played in source.training():
        rooms, sales, count = _play_round(rule, graph, played)
        worth = np.zeros(table.shape[2])
        _walk_back(rule, graph, source.tuning, played, rooms, sales, count, worth, weights)
    _fill_unseen_rows(table, weights)
    table *= _best_markdown(rule, graph, source.trials(), source.markdowns)


def _fill_unseen_rows(table: Table, weights: Floats) -> None:
    """A volume that hardly any round had gets the prices of the nearest that one did."""
    for index, by_volume in enumerate(weights.T):
        seen = np.flatnonzero(by_volume >= min(0.5, by_volume.max()))
        nearest = seen[abs(np.arange(len(table))[:, None] - seen).argmin(axis=1)]
        table[:, index] = table[nearest, index]


def _best_markdown(
    rule: PriceRule, graph: Graph, trials: Sequence[Round], markdowns: Sequence[float]
) -> float:
    best, most = markdowns[0], 0.0
    if not trials:
        return best
    for markdown in markdowns:
        marked_down, earned = rule._replace(table=rule.table * np.float32(markdown)), 0.0
        for played in trials:
            _, sales, count = _play_round(marked_down, graph, played)
            earned += float(graph.weight[sales.edge[:count]] @ sales.matches[:count])
        if earned > most:
            best, most = markdown, earned
        elif earned < 0.995 * most:
            break
    return best


def _play_round(rule: PriceRule, graph: Graph, played: Round) -> tuple[Ints, _Sales, int]:
    """The room that is left in each period, the sales, and their number."""
    (steps, periods), (_, slices, columns) = played.types.shape, rule.table.shape
    # A lump is split only where it uses up a level, which happens once for each column.
    size = periods * (steps + (2 * columns if played.lump > 1 else 0))
    sales = _Sales(
        period=np.empty(size, dtype=np.int32),
        type=np.empty(size, dtype=np.int32),
        arrivals=np.empty(size),
        edge=np.empty(size, dtype=np.int32),
        matches=np.empty(size, dtype=np.int64),
        before_middle=np.empty(slices, dtype=np.int64),
    )
    rooms = graph.allowance[np.newaxis].repeat(periods, axis=0)
    rooms[:, : len(graph.capacity)] *= UNIT
    return rooms, sales, _play(rule, graph, played, rooms, sales)


@kernel
def _play(rule: PriceRule, graph: Graph, played: Round, rooms: Ints, sales: _Sales) -> int:
    steps, periods = played.types.shape
    sale = marked = 0
    spare = len(sales.edge) - steps * periods  # for the further sales of lumps that are split
    for step in range(steps):
        while marked < len(played.middles) and played.middles[marked] <= step:
            sales.before_middle[marked] = sale
            marked += 1
        quote = quote_at(rule, played.gone[step], played.volume[step])
        for period in range(periods):
            room, left = rooms[period], played.lump
            while left > 0 and sale <= step * periods + period + spare:
                arrival = Arrival(played.types[step, period], played.key, sale, -1.0, None)
                edge = best_bargain(rule, quote, graph, room, arrival, False)
                arrivals, matches = _sell(rule, graph, room, arrival, edge, left)
                sales.period[sale], sales.type[sale], sales.edge[sale] = period, arrival.type, edge
                sales.arrivals[sale], sales.matches[sale] = arrivals, matches
                left -= arrivals
                sale += 1
    sales.before_middle[marked:] = sale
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
    tuning: Tuning,
    played: Round,
    rooms: Ints,
    sales: _Sales,
    sale: int,
    worth: Floats,
    weights: Floats,
) -> None:
    """Undo the sales, solve for `worth` on the way, and move the prices toward it."""
    for index in range(len(sales.before_middle) - 1, -1, -1):
        while sale > sales.before_middle[index]:
            sale -= 1
            room, arrivals = rooms[sales.period[sale]], sales.arrivals[sale] / len(rooms)
            if sales.matches[sale]:
                take_room(graph, room, sales.edge[sale], -sales.matches[sale], UNIT)
            _bid(rule, graph, room, sales.type[sale], arrivals, worth, tuning.displaces)
        volume = played.volume[played.middles[index]]
        _average_in(rule.table, weights, index, volume, worth, tuning)


@inlined
def _average_in(
    table: Table, weights: Floats, index: int, volume: float, worth: Floats, tuning: Tuning
) -> None:
    """Move a slice's prices toward `worth`, in the one or two rows that stand for the volume."""
    lower = min(int(volume), max(0, len(table) - 2))
    blend, low = volume - lower, table[lower, index]
    weights[lower, index] += 1 - blend
    low_step = (1 - blend) * tuning.pace / (weights[lower, index] + tuning.delay)
    if not blend:
        for column in range(len(worth)):
            low[column] = max(0.0, low[column] + low_step * (worth[column] - low[column]))
        return
    weights[lower + 1, index] += blend
    high = table[lower + 1, index]
    high_step = blend * tuning.pace / (weights[lower + 1, index] + tuning.delay)
    for column in range(len(worth)):
        error = worth[column] - (low[column] + blend * (high[column] - low[column]))
        low[column] = max(0.0, low[column] + low_step * error)
        high[column] = max(0.0, high[column] + high_step * error)


@inlined
def _bid(
    rule: PriceRule,
    graph: Graph,
    room: Ints,
    arriving_type: int,
    arrivals: float,
    worth: Floats,
    displaces: bool,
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
        if surplus <= 0 or not graph.capacity[graph.advertiser[edge]]:
            continue
        levels = rule.levels[graph.advertiser[edge]]
        units = graph.probability[edge] * units_taken(levels, graph, edge)
        first, last = int(levels[FIRST]), int(levels[LAST])
        if surplus > units * worth[last]:
            own, bought = worth[first : last + 1], arrivals * units * levels[PER_UNIT]
            if displaces:
                _displace(own, surplus / units, bought)
            else:
                _pull(own, surplus / units, bought)


@inlined
def _pull(worth: Floats, bid: float, levels: float) -> None:
    """One implicit Euler step, which is stable however many levels the bid would buy."""
    share = levels / (1 + levels)
    for level in range(len(worth)):
        if worth[level] < bid:
            worth[level] += share * (bid - worth[level])
            bid = worth[level]


@inlined
def _displace(worth: Floats, bid: float, levels: float) -> None:
    """Let a bid buy some levels, one at a time. It displaces the cheaper ones, which come last."""
    for bought in range(min(math.ceil(levels), len(worth))):
        share, level = min(1.0, levels - bought), len(worth) - 1
        while level >= 0 and worth[level] < bid:
            above = min(bid, worth[level - 1]) if level else bid
            worth[level] += share * (above - worth[level])
            level -= 1
