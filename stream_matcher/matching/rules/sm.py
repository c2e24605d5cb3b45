"""The online phase of the paper's sections 5 and 6: a random point picks one of a type's edges."""

from typing import NamedTuple

from stream_matcher.matching.draws import RULE_STREAM, draw
from stream_matcher.matching.rule import NO_EDGE, Arrival, Graph, has_room
from stream_matcher.matching.rules.greedy import prefetch_edges
from stream_matcher.numerics.arrays import Bytes, Floats, Indices, Ints
from stream_matcher.numerics.compiled import inlined
from stream_matcher.numerics.prefetch import prefetch


class SmRule(NamedTuple):
    """Each type's edges, laid end to end from 0 as segments of length f / r."""

    start: Ints  # of each type's segments
    edge: Indices
    end: Floats
    choices: int  # with 2, the edge at x + ½ mod 1 stands in for the one at x

    def propose(self, graph: Graph, room: Ints, rule_state: Bytes, arrival: Arrival) -> int:
        x = draw(arrival.key, RULE_STREAM, arrival.position)
        for _ in range(self.choices):
            edge = _edge_at(self, arrival.type, x)
            if edge != NO_EDGE and has_room(graph, room, edge):
                return edge
            x += 0.5 if x < 0.5 else -0.5
        return NO_EDGE

    def prefetch(
        self, graph: Graph, room: Ints, rule_state: Bytes, soon: Arrival, later: Arrival
    ) -> None:
        prefetch(self.start, later.type)
        first = self.start[soon.type]
        prefetch(self.end, first)
        prefetch(self.edge, first)
        prefetch_edges(graph, later.type)


@inlined
def _edge_at(rule: SmRule, arriving_type: int, x: float) -> int:
    low, stop = rule.start[arriving_type], rule.start[arriving_type + 1]
    high = stop
    while low < high:
        middle = (low + high) >> 1
        if rule.end[middle] <= x:
            low = middle + 1
        else:
            high = middle
    return int(rule.edge[low]) if low < stop else NO_EDGE
