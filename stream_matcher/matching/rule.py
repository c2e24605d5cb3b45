"""The contract between the decision loop and a policy's online rule.

A rule is a `NamedTuple` of arrays and numbers, which the planner fills in and the plan stores.
Numba compiles these of its methods into the loop, once for each class of rule:

`propose(self, graph, room, rule_state, arrival) -> int`
    One of the arriving type's edges, or `NO_EDGE`. A rule only proposes: the ledger decides
    whether there is room.
`prefetch(self, graph, room, rule_state, soon, later) -> None`, which is optional
    Prefetches what `propose` will read for two coming arrivals, and changes nothing. Each arrival
    comes first as `later` and then as `soon`, so a chain of reads can go in two steps.

A rule that remembers something through a period is also a `StatefulRule`. Two attributes are
optional, and false if a rule lacks them:

`remembers`
    Its state is kept when a period ends, and not zeroed.
`takes_any_type`
    It reads only the graph, so it can decide a type that the forecast lacked. For any other rule,
    greedy decides those. They occur only in a market with targeting.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from stream_matcher.market.limits import BUDGET, TOTAL_BUDGET, TOTAL_CAPACITY
from stream_matcher.numerics.arrays import Bytes, Flags, Floats, Indices, Ints
from stream_matcher.numerics.compiled import inlined

NO_EDGE = -1
UNIT = 1_000_000  # room is counted in millionths of a match, so that holds add up exactly

# `Graph.cache` has these cells, then one for each advertiser. The loop zeroes the first whenever
# the rule's room may have changed other than on the edge that it last proposed.
CACHE_CELLS = 6
CACHE_IS_VALID = 0

Rule = tuple[Any, ...]


class Graph(NamedTuple):
    """A market's edges, as compiled code reads them."""

    type_start: Ints  # type v has the edges from `type_start[v]` up to `type_start[v + 1]`
    advertiser: Indices
    gain: Floats  # probability * weight, falling within a type
    weight: Floats
    probability: Floats
    hold: Indices  # the room that an offer on the edge takes
    capacity: Ints
    is_sure: bool  # every probability is 1, so that array need not be read
    overbooks: bool  # or else every hold is `UNIT`
    cache: Floats  # a rule's scratch, which is never saved and so must change no decision
    planned_types: int  # any others were added for audiences that the forecast lacked
    # `room` has the rows of the market's table of limits, laid end to end. A plain market has one
    # row, no costs and no flights. Its branches are kept apart only because that is faster.
    is_plain: bool
    cost: Ints  # of a match on each edge, in units of money
    in_flight: Flags  # for each advertiser, at the impression's time
    allowance: Ints  # each limit in the next period to begin, laid out like `room`
    due: Ints  # likewise, each total's line in the impression's. `UNLIMITED` if it is ahead of that


class Arrival(NamedTuple):
    """One impression, as a rule sees it."""

    type: int
    key: np.uint64  # of the period, for `draw`
    position: int  # impressions before it in the period
    elapsed: float  # share of the period's length that is gone; -1 if the period has no length
    numbers: Any  # its record of `Impressions.numbers`, to be read as `arrival.numbers.period`


@runtime_checkable
class StatefulRule(Protocol):
    """A rule that keeps state of its own through a period. It starts as zero bytes."""

    def state_size(self) -> int:
        """The length of `rule_state`, in bytes."""

    def resume(self, rule_state: Bytes, spent: Ints) -> None:
        """Take over in mid-period from another plan, which spent this much of each advertiser."""


# Unsigned indices spare Numba's handling of negative ones.


@inlined
def advertiser_of(graph: Graph, edge: int) -> np.uint32:
    return np.uint32(graph.advertiser[np.uint64(edge)])


@inlined
def hold_of(graph: Graph, edge: int) -> int:
    return int(graph.hold[np.uint64(edge)]) if graph.overbooks else UNIT


@inlined
def probability_of(graph: Graph, edge: int) -> float:
    return 1.0 if graph.is_sure else float(graph.probability[np.uint64(edge)])


@inlined
def has_room(graph: Graph, room: Ints, edge: int) -> bool:
    """Whether the edge's advertiser is in flight, and an offer fits each of its limits."""
    advertiser = advertiser_of(graph, edge)
    fits = room[advertiser] >= hold_of(graph, edge)
    if not graph.is_plain:
        fits &= graph.in_flight[advertiser] & (room[cell(graph, TOTAL_CAPACITY, advertiser)] > 0)
        fits &= money_left(graph, room, advertiser) >= graph.cost[np.uint64(edge)]
    return bool(fits)


@inlined
def take_room(graph: Graph, room: Ints, edge: int, matches: int, hold: int) -> None:
    """Take the room for some matches, of which each takes `hold` of the period's capacity."""
    advertiser = advertiser_of(graph, edge)
    room[advertiser] -= matches * hold
    if not graph.is_plain:
        room[cell(graph, TOTAL_CAPACITY, advertiser)] -= matches
        room[cell(graph, BUDGET, advertiser)] -= matches * graph.cost[edge]
        room[cell(graph, TOTAL_BUDGET, advertiser)] -= matches * graph.cost[edge]


@inlined
def money_left(graph: Graph, room: Ints, advertiser: np.uint32) -> int:
    of_period = room[cell(graph, BUDGET, advertiser)]
    return int(min(of_period, room[cell(graph, TOTAL_BUDGET, advertiser)]))


@inlined
def cell(graph: Graph, limit: int, advertiser: np.uint32) -> np.uint64:
    """Where one limit of one advertiser stands in `room`."""
    return np.uint64(limit * len(graph.capacity) + advertiser)


@inlined
def edges_of(graph: Graph, arriving_type: int) -> range:
    """The type's edges, from the highest gain to the lowest."""
    return range(graph.type_start[arriving_type], graph.type_start[arriving_type + 1])
