"""The contract between the decision loop and a policy's online rule.

A rule is a `NamedTuple` of arrays and numbers, which the planner fills in and the plan stores,
a function marked `@proposes` that picks an edge for an arrival, and one marked `@prefetches` that
prefetches for it. The loop is compiled once for each kind of rule. A rule only proposes: the ledger
decides whether there is room.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numba.extending import overload

from stream_matcher.numerics.arrays import Bytes, Floats, Indices, Ints
from stream_matcher.numerics.compiled import INLINED_OPTIONS, Function, inlined

NO_EDGE = -1
UNIT = 1_000_000  # room is counted in millionths of a match, so that holds add up exactly

# `Graph.cache` has these cells, then one for each advertiser. The loop zeroes the first whenever
# the rule's room may have changed other than on the edge that it last proposed.
CACHE_CELLS = 6
CACHE_IS_VALID = 0

Rule = tuple[Any, ...]


class Graph(NamedTuple):
    """A market's edges, as compiled code reads them."""

    type_start: Ints
    advertiser: Indices
    gain: Floats  # probability * weight, falling within a type
    weight: Floats
    probability: Floats
    hold: Indices  # the room that an offer on the edge takes
    capacity: Ints
    is_sure: bool  # every probability is 1, so that array need not be read
    overbooks: bool  # or else every need is `UNIT`
    cache: Floats  # a rule's scratch, which is never saved and so must change no decision


class Arrival(NamedTuple):
    type: int
    key: np.uint64  # of the period, for `draw`
    position: int
    elapsed: float  # share of the period's length that is gone; -1 if the period has no length


@runtime_checkable
class StatefulRule(Protocol):
    """A rule that keeps notes of its own through a period. They start as zero bytes."""

    def state_size(self) -> int: ...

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
    return bool(room[advertiser_of(graph, edge)] >= hold_of(graph, edge))


def propose(rule: Rule, graph: Graph, room: Ints, rule_state: Bytes, arrival: Arrival) -> int:
    """The edge that the rule wants, or `NO_EDGE`. Only compiled code can call it."""
    raise NotImplementedError


def prefetch_rule(
    rule: Rule, graph: Graph, room: Ints, rule_state: Bytes, soon: Arrival, later: Arrival
) -> None:
    """Prefetch what `propose` will read for two coming arrivals. It must change nothing.

    Each arrival comes first as `later` and then as `soon`, so a chain of reads can go in two steps.
    """
    raise NotImplementedError


def proposes(kind: type[Rule]) -> Callable[[Function], Function]:
    """Make the function what `propose` runs for rules of this kind."""
    return _implements(propose, kind)


def prefetches(kind: type[Rule]) -> Callable[[Function], Function]:
    """Make the function what `prefetch_rule` runs for rules of this kind."""
    return _implements(prefetch_rule, kind)


def _implements(step: Callable[..., Any], kind: type[Rule]) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        def select(*types: Any) -> Function | None:
            return function if getattr(types[0], "instance_class", None) is kind else None

        select.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
        overload(step, jit_options=INLINED_OPTIONS)(select)
        return function

    return register
