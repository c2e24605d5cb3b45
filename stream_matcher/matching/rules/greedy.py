"""Greedy: the available advertiser with the highest expected value."""

from typing import NamedTuple

from stream_matcher.matching.draws import TIE_STREAM, draw
from stream_matcher.matching.rule import NO_EDGE, Arrival, Graph, edges_of, has_room
from stream_matcher.numerics.arrays import Bytes, Ints
from stream_matcher.numerics.compiled import inlined
from stream_matcher.numerics.prefetch import prefetch_lines


class GreedyRule(NamedTuple):
    """Greedy needs no guidance."""

    tie_stream: int = TIE_STREAM  # Numba cannot tell tuples without fields apart

    def propose(self, graph: Graph, room: Ints, rule_state: Bytes, arrival: Arrival) -> int:
        return best_available(graph, room, arrival, self.tie_stream)

    def prefetch(
        self, graph: Graph, room: Ints, rule_state: Bytes, soon: Arrival, later: Arrival
    ) -> None:
        prefetch_edges(graph, later.type)


@inlined
def prefetch_edges(graph: Graph, arriving_type: int) -> None:
    """The start of a scan of the type's edges. The processor follows a longer one by itself."""
    first = graph.type_start[arriving_type]
    prefetch_lines(graph.advertiser, first, 4)
    prefetch_lines(graph.gain, first, 8)
    if not graph.is_sure:
        prefetch_lines(graph.probability, first, 8)


@inlined
def first_available(graph: Graph, room: Ints, arriving_type: int) -> int:
    for edge in edges_of(graph, arriving_type):
        if has_room(graph, room, edge):
            return edge
    return NO_EDGE


@inlined
def best_available(graph: Graph, room: Ints, arrival: Arrival, tie_stream: int) -> int:
    """The edge with room and the highest gain, drawn uniformly from those that tie."""
    first = first_available(graph, room, arrival.type)
    if first == NO_EDGE:
        return NO_EDGE
    ties = 1
    for edge in range(first + 1, graph.type_start[arrival.type + 1]):
        if graph.gain[edge] < graph.gain[first]:
            break
        ties += has_room(graph, room, edge)
    edge = first
    skips = int(draw(arrival.key, tie_stream, arrival.position) * ties) if ties > 1 else 0
    while skips:
        edge += 1
        skips -= has_room(graph, room, edge)
    return edge
