"""Prices: an impression goes where its value most exceeds that of the room it would take."""

import math
import sys
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_matcher.limits import MAX_CAPACITY
from stream_matcher.market.limits import BUDGET, TOTAL_BUDGET, TOTAL_CAPACITY, UNLIMITED
from stream_matcher.matching.draws import TIE_STREAM, draw
from stream_matcher.matching.rule import (
    CACHE_CELLS,
    CACHE_IS_VALID,
    NO_EDGE,
    UNIT,
    Arrival,
    Graph,
    advertiser_of,
    cell,
    edges_of,
    has_room,
    probability_of,
)
from stream_matcher.matching.rules.greedy import prefetch_edges
from stream_matcher.matching.rules.traffic import MEMORY_CELLS, follow, judge_by_count
from stream_matcher.numerics.arrays import Bytes, Floats, Ints
from stream_matcher.numerics.compiled import inlined
from stream_matcher.numerics.prefetch import prefetch, prefetch_lines

# The columns of `PriceRule.levels`. All are floats, which spares the scan its conversions.
FIRST, LAST, PER_UNIT = range(3)
# With budgets, a unit is a match at the advertiser's usual cost. If its money is what runs out, a
# dearer match takes more than one.
UNITS_PER_MONEY, IS_PRICED_IN_MONEY = 3, 4
# The units of a total that are kept for later periods: a fixed part, and a share of what is due.
RESERVE, RESERVED_SHARE = 5, 6

_EDGE_BITS = 2**31 - 1

# How finely `_moment` rounds: by half the impressions for each advertiser, but at least this.
_MIN_FINENESS = 4.0
_VOLUME_STEPS_PER_FINENESS = 8

# The cache's cells: what its prices were listed for, whose may have changed since, and the credit.
_STEP, _STEPS, _VOLUME, _LAST_SELLER, _CREDIT = range(CACHE_IS_VALID + 1, CACHE_CELLS)
_MAX_SAVED_LISTS = 8
_SOLD_OUT = sys.float_info.max  # infinity times a probability of 0 is no number

Table = NDArray[np.float32]
_Unsigned = np.uint32 | np.uint64


class PriceRule(NamedTuple):
    """What a unit of each advertiser's capacity is still worth.

    That depends on the volume, on the slice of the traffic that the period is in, and on the units
    left. An advertiser's capacity is cut into equal levels, and it has a column for each.
    """

    table: Table  # by volume, slice and column; a spare last column ends the interpolation
    levels: Floats  # for each advertiser, its first and last column and its levels per unit
    due: Floats  # the profile's cumulative shares
    swing: float  # how far the traffic may run ahead of `due` or behind it at the right volume
    horizon: int
    remembers: bool = False  # the volume of earlier periods
    lowest_volume: float = 0.5  # of the table's first row. Each further one is twice the last

    @property
    def takes_any_type(self) -> bool:
        return True

    def state_size(self) -> int:
        return 8 * MEMORY_CELLS if self.remembers else 0

    def resume(self, rule_state: Bytes, spent: Ints) -> None:
        """A new plan has a new forecast, so it judges the volume afresh."""

    def propose(self, graph: Graph, room: Ints, rule_state: Bytes, arrival: Arrival) -> int:
        gone, volume = progress(self, rule_state, arrival)
        moment = _moment(self, gone, volume)
        is_listed = _list_prices(self, moment, graph, room, arrival)
        quote = _quote_for(self, moment)
        if not is_listed:
            return best_bargain(self, quote, graph, room, arrival, False)
        edge = best_bargain(self, quote, graph, room, arrival, True)
        if edge != NO_EDGE:
            graph.cache[_LAST_SELLER] = advertiser_of(graph, edge)
            if not _has_one_level(self):  # the next arrival reads the seller's new price
                prefetch_lines(quote.row, int(self.levels[graph.advertiser[edge], FIRST]), 2)
        return edge

    def quote(self, rule_state: Bytes, arrival: Arrival) -> "Quote":
        """The prices that `propose` goes by."""
        return _quote_for(self, _moment(self, *progress(self, rule_state, arrival)))

    def prefetch(
        self, graph: Graph, room: Ints, rule_state: Bytes, soon: Arrival, later: Arrival
    ) -> None:
        prefetch_edges(graph, later.type)
        if _has_one_level(self) and not graph.cache[CACHE_IS_VALID]:
            row = quote_at(self, (soon.position + 0.5) / self.horizon, len(self.table) // 2).row
            for edge in edges_of(graph, soon.type):
                prefetch(row, graph.advertiser[edge])
                prefetch(room, graph.advertiser[edge])


class _Moment(NamedTuple):
    """A period's progress and volume, rounded so that prices hold for a while."""

    step: float  # of `steps` equal shares of the traffic
    steps: float
    volume: float


class Quote(NamedTuple):
    """The prices in force for one arrival: a blend of two rows of the table."""

    row: Table
    next_row: Table  # for the next higher volume
    blend: float
    stretch: float  # the traffic to come as the row has it, over that which is to come now


@inlined
def _list_prices(
    rule: PriceRule, moment: _Moment, graph: Graph, room: Ints, arrival: Arrival
) -> bool:
    """Bring the cache's list of all advertisers' prices up to date, if that pays.

    The list makes a look at an edge several times cheaper. Writing it anew is paid for with credit
    that looks earn, so tiny batches and a wavering volume cannot make it the greater cost.
    """
    cache, listed = graph.cache, graph.cache[CACHE_CELLS:]
    cache[_CREDIT] += graph.type_start[arrival.type + 1] - graph.type_start[arrival.type]
    if cache[CACHE_IS_VALID] and moment == _Moment(cache[_STEP], cache[_STEPS], cache[_VOLUME]):
        seller = np.uint32(cache[_LAST_SELLER])
        if _has_one_level(rule):
            listed[seller] = _asked(listed[seller], room[seller])
        else:
            price = _price(rule, _quote_for(rule, moment), room, seller)
            listed[seller] = _asked(price, room[seller])
        return True
    cost = len(listed) / 4 if _has_one_level(rule) else len(listed)
    looks_per_step = rule.horizon / moment.steps * len(graph.gain) / len(graph.type_start)
    depends_on_edge = graph.overbooks or not graph.is_plain  # whether an advertiser has room
    cache[CACHE_IS_VALID] = min(cache[_CREDIT], looks_per_step) >= cost and not depends_on_edge
    if not cache[CACHE_IS_VALID]:
        return False
    cache[_CREDIT] = min(cache[_CREDIT] - cost, _MAX_SAVED_LISTS * cost)
    cache[_STEP], cache[_STEPS], cache[_VOLUME] = moment
    quote = _quote_for(rule, moment)
    for advertiser in range(len(listed)):
        price = _price(rule, quote, room, np.uint64(advertiser))
        listed[advertiser] = _asked(price, room[advertiser])
    return True


@inlined
def _asked(price: float, room: int) -> float:
    return price if room >= UNIT else _SOLD_OUT


@inlined
def _moment(rule: PriceRule, gone: float, volume: float) -> _Moment:
    """Steps are finer where advertisers have more traffic, and as the traffic to come runs out."""
    fineness = max(_MIN_FINENESS, rule.horizon / (2 * len(rule.levels)))
    steps = slices = float(rule.table.shape[1])
    if gone < 1 and not _has_one_level(rule):
        steps *= 1 + np.floor(fineness / (slices - np.floor(gone * slices) + 1))
    if volume:
        volume_steps = np.floor(_VOLUME_STEPS_PER_FINENESS * fineness)
        volume = np.rint(volume * volume_steps) / volume_steps
    return _Moment(min(np.floor(gone * steps), steps), steps, volume)


@inlined
def _quote_for(rule: PriceRule, moment: _Moment) -> Quote:
    return quote_at(rule, (moment.step + 0.5) / moment.steps, moment.volume)


@inlined
def progress(rule: PriceRule, rule_state: Bytes, arrival: Arrival) -> tuple[float, float]:
    """The share of the period's traffic that is gone, and the volume as a row of the table."""
    if len(rule.table) == 1:
        return (arrival.position + 0.5) / rule.horizon, 0.0
    if rule.remembers:
        memory = rule_state.view(np.float64)
        gone, volume = follow(memory, rule.due, rule.swing, rule.horizon, arrival)
    else:
        gone, volume = judge_by_count(rule.due, rule.swing, rule.horizon, 1.0, arrival)
    highest = rule.lowest_volume * (1 << (len(rule.table) - 1))
    return gone, math.log2(min(max(volume, rule.lowest_volume), highest) / rule.lowest_volume)


@inlined
def quote_at(rule: PriceRule, gone: float, volume: float) -> Quote:
    volumes, slices, _ = rule.table.shape
    index, lower = min(int(gone * slices), slices - 1), int(volume)
    # A row is exact for its slice's middle. Elsewhere, what counts is capacity over traffic left.
    stretch = (slices - index - 0.5) / max(slices * (1 - gone), 1e-9)
    row, next_row = rule.table[lower, index], rule.table[min(lower + 1, volumes - 1), index]
    return Quote(row, next_row, volume - lower, stretch)


@inlined
def best_bargain(
    rule: PriceRule, quote: Quote, graph: Graph, room: Ints, arrival: Arrival, is_listed: bool
) -> int:
    """The edge with room and the highest profit, if that is positive, drawn from those that tie.

    An edge's index rides in the low bits of its rank, so the scan is two maxima of integers. The
    compiler turns those into vector instructions.
    """
    earliest = latest = 0
    for edge in edges_of(graph, arrival.type):
        rank = _rank(profit(rule, quote, graph, room, edge, is_listed))
        earliest, latest = max(earliest, rank | (edge ^ _EDGE_BITS)), max(latest, rank | edge)
    best, first, last = latest & ~_EDGE_BITS, ~earliest & _EDGE_BITS, latest & _EDGE_BITS
    if best == 0:
        return NO_EDGE
    if first == last:
        return first
    ties = 0
    for edge in range(first, last + 1):
        ties += _rank(profit(rule, quote, graph, room, edge, is_listed)) == best
    chosen, skips = first, int(draw(arrival.key, TIE_STREAM, arrival.position) * ties)
    while skips:
        chosen += 1
        skips -= _rank(profit(rule, quote, graph, room, chosen, is_listed)) == best
    return chosen


@inlined
def _rank(amount: float) -> int:
    """The leading bits of a float, good for six digits. Positive floats sort as their bits do."""
    return int(np.float64(amount).view(np.int64) & ~_EDGE_BITS)


@inlined
def profit(
    rule: PriceRule, quote: Quote, graph: Graph, room: Ints, edge: int, is_listed: bool
) -> float:
    """p · (w − price) on an edge. At most 0 if it has no room. Listed prices are the cache's."""
    advertiser, gain = advertiser_of(graph, edge), graph.gain[np.uint64(edge)]
    if is_listed:
        return float(gain - probability_of(graph, edge) * graph.cache[CACHE_CELLS + advertiser])
    if not graph.is_plain:
        if not has_room(graph, room, edge):
            return 0.0
        levels = rule.levels[advertiser]
        price = _between_levels(levels, quote, UNIT * units_left(levels, graph, room, advertiser))
        return float(gain - probability_of(graph, edge) * units_taken(levels, graph, edge) * price)
    margin = gain - probability_of(graph, edge) * _price(rule, quote, room, advertiser)
    return float(margin * has_room(graph, room, edge))  # a branch would mispredict


@inlined
def units_left(levels: Floats, graph: Graph, room: Ints, advertiser: np.uint32) -> float:
    """Under the tightest of an advertiser's limits."""
    units = room[advertiser] / UNIT
    if not graph.is_plain:
        due = _units_of_total(levels, graph, graph.due, advertiser)
        reserve = levels[RESERVE] + levels[RESERVED_SHARE] * due if due < MAX_CAPACITY else 0.0
        units = min(units, room[cell(graph, BUDGET, advertiser)] * levels[UNITS_PER_MONEY])
        units = min(units, _units_of_total(levels, graph, room, advertiser) - reserve)
    return float(units)


@inlined
def _units_of_total(levels: Floats, graph: Graph, limits: Ints, advertiser: np.uint32) -> float:
    units = float(limits[cell(graph, TOTAL_CAPACITY, advertiser)])
    money = limits[cell(graph, TOTAL_BUDGET, advertiser)]
    return units if money > UNLIMITED // 2 else min(units, float(money * levels[UNITS_PER_MONEY]))


@inlined
def units_taken(levels: Floats, graph: Graph, edge: int) -> float:
    """By one match on the edge."""
    is_money = not graph.is_plain and levels[IS_PRICED_IN_MONEY] > 0
    return float(graph.cost[edge] * levels[UNITS_PER_MONEY]) if is_money else 1.0


@inlined
def _price(rule: PriceRule, quote: Quote, room: Ints, advertiser: _Unsigned) -> float:
    if _has_one_level(rule):
        return _blended(quote, advertiser)
    return _between_levels(rule.levels[advertiser], quote, room[advertiser])


@inlined
def _has_one_level(rule: PriceRule) -> bool:
    """Whether no advertiser's price depends on its room."""
    return bool(rule.table.shape[2] == len(rule.levels) + 1)


@inlined
def _between_levels(levels: Floats, quote: Quote, room: float) -> float:
    level = (room - UNIT // 2) * (quote.stretch / UNIT) * levels[PER_UNIT] - 0.5
    place = min(max(level, 0.0) + levels[FIRST], levels[LAST])
    column = np.uint32(place)
    below, above = _blended(quote, column), _blended(quote, column + np.uint32(1))
    return float(below + (place - column) * (above - below))


@inlined
def _blended(quote: Quote, column: _Unsigned) -> float:
    price = np.float64(quote.row[column])
    return float(price + quote.blend * (quote.next_row[column] - price) if quote.blend else price)
