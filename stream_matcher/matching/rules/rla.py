"""The online phase of VW (section 4.1 of the paper): Jaillet and Lu's random lists, RLA[H']."""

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
from stream_matcher.numerics.arrays import Bytes, Floats, Indices, Ints
from stream_matcher.numerics.prefetch import prefetch

_LIST_STREAM = COPY_STREAM + 1


class RlaRule(NamedTuple):
    """RLA draws a list in proportion to H', without replacement, and takes its first free entry.

    That entry is itself drawn from the free ones in proportion to H', so no list is ever built.
    """

    type_start: Ints
    advertiser_start: Ints
    slots: Indices
    share: Floats  # H' of each slot

    def state_size(self) -> int:
        return int(self.advertiser_start[-1])

    def resume(self, rule_state: Bytes, spent: Ints) -> None:
        fill_copies(self.advertiser_start, rule_state, spent)

    def propose(self, graph: Graph, room: Ints, rule_state: Bytes, arrival: Arrival) -> int:
        row = arriving_row(self.type_start, arrival)
        if row == DUMMY:
            return NO_EDGE
        first = self.share[row, 0] * is_free(self.slots, graph, room, rule_state, row, 0)
        second = first + self.share[row, 1] * is_free(self.slots, graph, room, rule_state, row, 1)
        total = second + self.share[row, 2] * is_free(self.slots, graph, room, rule_state, row, 2)
        if total == 0.0:
            return NO_EDGE
        x = draw(arrival.key, _LIST_STREAM, arrival.position) * total
        return take(self.slots, rule_state, row, int(x >= first) + int(x >= second))

    def prefetch(
        self, graph: Graph, room: Ints, rule_state: Bytes, soon: Arrival, later: Arrival
    ) -> None:
        row = prefetch_slots(self.type_start, self.slots, graph, soon, later)
        prefetch(self.share, row)
