"""The online phase of EW0 (section 3.1 of the paper), EW1 (3.3.2) and EW2 (3.3.3).

The i-th arrival of a type's copy has one edge to try. The paper draws the mix, the order of the
matchings and EW2's choices once. Here each period draws them anew, so that one unlucky draw does
not spoil a plan.
"""

from typing import NamedTuple

from stream_matcher.matching.draws import draw
from stream_matcher.matching.rule import NO_EDGE, Arrival, Graph
from stream_matcher.matching.rules.copies import (
    COPY_STREAM,
    DUMMY,
    arriving_row,
    fill_copies,
    is_free,
    prefetch_slots,
    take,
)
from stream_matcher.numerics.arrays import Bytes, Indices, Ints
from stream_matcher.numerics.compiled import inlined
from stream_matcher.numerics.prefetch import prefetch

# The kinds of edge. A small one is Γ2 if its advertiser's other edge is large.
GAMMA_1, GAMMA_2, LARGE = 0, 1, 2

_MIX_STREAM, _ORDER_STREAM, _KEEP_STREAM = range(COPY_STREAM + 1, COPY_STREAM + 4)
_NO_SLOT = -1


class EwRule(NamedTuple):
    """Each column of `slots` is a matching. With two of them and q = 0, this is EW0."""

    type_start: Ints
    advertiser_start: Ints
    slots: Indices
    kind: Bytes  # of each slot
    component: Indices  # of each row
    q: float  # the chance that a component runs EW2
    h: float
    y1: float
    y2: float

    def state_size(self) -> int:
        """After the advertisers' copies comes each row's count of arrivals."""
        return int(self.advertiser_start[-1]) + len(self.slots)

    def resume(self, rule_state: Bytes, spent: Ints) -> None:
        fill_copies(self.advertiser_start, rule_state, spent)

    def propose(self, graph: Graph, room: Ints, rule_state: Bytes, arrival: Arrival) -> int:
        row = arriving_row(self.type_start, arrival)
        if row == DUMMY:
            return NO_EDGE
        counter = self.advertiser_start[-1] + row
        turn = int(rule_state[counter])
        if turn == self.slots.shape[1]:
            return NO_EDGE
        rule_state[counter] = turn + 1
        is_ew2 = draw(arrival.key, _MIX_STREAM, self.component[row]) < self.q
        slot = _ew2(self, row, turn, arrival) if is_ew2 else _ew1(self, row, turn, arrival)
        if slot == _NO_SLOT or not is_free(self.slots, graph, room, rule_state, row, slot):
            return NO_EDGE
        return take(self.slots, rule_state, row, slot)

    def prefetch(
        self, graph: Graph, room: Ints, rule_state: Bytes, soon: Arrival, later: Arrival
    ) -> None:
        row = prefetch_slots(self.type_start, self.slots, graph, soon, later)
        prefetch(self.kind, row)
        prefetch(self.component, row)
        prefetch(rule_state, self.advertiser_start[-1] + row)


@inlined
def _ew1(rule: EwRule, row: int, turn: int, arrival: Arrival) -> int:
    """The matchings in random order. A Γ2 edge in the third is tried with probability h."""
    order = draw(arrival.key, _ORDER_STREAM, rule.component[row])
    slot = _in_order(order, turn, rule.slots.shape[1])
    if turn == 2 and rule.kind[row, slot] == GAMMA_2:
        return slot if draw(arrival.key, _KEEP_STREAM, arrival.position) < rule.h else _NO_SLOT
    return slot


@inlined
def _ew2(rule: EwRule, row: int, turn: int, arrival: Arrival) -> int:
    """The pseudo-matchings PM*: large before small, or two of three small edges at random."""
    if turn == 2:
        return _NO_SLOT
    if rule.kind[row, 0] == LARGE or rule.kind[row, 1] == LARGE:
        slot = 0
        while (rule.kind[row, slot] == LARGE) != (turn == 0):
            slot += 1
        return slot
    if draw(arrival.key, _KEEP_STREAM, arrival.position) >= (rule.y2 if turn else rule.y1):
        return _NO_SLOT
    return _in_order(draw(arrival.key, _ORDER_STREAM, len(rule.slots) + row), turn, 3)


@inlined
def _in_order(uniform: float, turn: int, slots: int) -> int:
    """The slot at this turn of a random order. For 2 or 3, that is a start and a stride."""
    start = int(uniform * slots)
    stride = 1 if uniform * slots - start < 0.5 else 2
    return (start + turn * stride) % 3 if slots == 3 else (start + turn) % 2
