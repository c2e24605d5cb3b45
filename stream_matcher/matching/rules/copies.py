"""Unit copies, which EW and VW share: r of a type of rate r, b of an advertiser of capacity b."""

from typing import NamedTuple

import numpy as np

from stream_matcher.matching.draws import RULE_STREAM, draw
from stream_matcher.matching.rule import NO_EDGE, Arrival, Graph, has_room
from stream_matcher.numerics.arrays import Bytes, Indices, Ints
from stream_matcher.numerics.compiled import inlined
from stream_matcher.numerics.prefetch import prefetch

EDGE, ADVERTISER = 0, 1  # the fields of a slot: the market's edge, and the advertiser's copy
DUMMY = NO_EDGE  # both fields of a slot that leads to a dummy advertiser

COPY_STREAM = RULE_STREAM


class Copies(NamedTuple):
    """A rule on copies begins with these fields, and its state with the advertisers' copies."""

    type_start: Ints  # type v has the rows from `type_start[v]` up to `type_start[v + 1]`
    advertiser_start: Ints  # the same for an advertiser's copies
    slots: Indices  # [row, slot, field]: a row for each type's copy, a slot for each unit of F


def fill_copies(advertiser_start: Ints, rule_state: Bytes, spent: Ints) -> None:
    """A spend of s takes an advertiser's first s copies."""
    free_from = np.repeat(advertiser_start[:-1] + spent, np.diff(advertiser_start))
    rule_state[: len(free_from)] = np.arange(len(free_from)) < free_from


@inlined
def arriving_row(type_start: Ints, arrival: Arrival) -> int:
    """One of the type's copies at random, or `DUMMY` if its rate is 0."""
    first, count = type_start[arrival.type], type_start[arrival.type + 1] - type_start[arrival.type]
    if count <= 1:
        return int(first) if count else DUMMY
    return int(first + int(draw(arrival.key, COPY_STREAM, arrival.position) * count))


@inlined
def prefetch_slots(
    type_start: Ints, slots: Indices, graph: Graph, soon: Arrival, later: Arrival
) -> int:
    """The edges in the slots of `soon`, and the slots of `later`, whose row it returns."""
    row = arriving_row(type_start, soon)
    if row != DUMMY:
        for slot in range(slots.shape[1]):
            prefetch(graph.advertiser, slots[row, slot, EDGE])
            prefetch(graph.weight, slots[row, slot, EDGE])
    row = arriving_row(type_start, later)
    prefetch(slots, row)
    return row


@inlined
def is_free(
    slots: Indices, graph: Graph, room: Ints, rule_state: Bytes, row: int, slot: int
) -> bool:
    edge = slots[row, slot, EDGE]
    return (
        edge != DUMMY
        and not rule_state[slots[row, slot, ADVERTISER]]
        and has_room(graph, room, edge)
    )


@inlined
def take(slots: Indices, rule_state: Bytes, row: int, slot: int) -> int:
    rule_state[slots[row, slot, ADVERTISER]] = 1
    return int(slots[row, slot, EDGE])
