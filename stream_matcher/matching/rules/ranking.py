"""Ranking (Karp, Vazirani and Vazirani), as Aggarwal, Goel, Karande and Mehta weight it."""

import math
from typing import NamedTuple

from stream_matcher.matching.draws import RULE_STREAM, draw
from stream_matcher.matching.rule import NO_EDGE, Arrival, Graph, edges_of, has_room
from stream_matcher.matching.rules.greedy import prefetch_edges
from stream_matcher.numerics.arrays import Bytes, Ints

_HIGHEST_FACTOR = 1 - math.exp(-1)


class RankingRule(NamedTuple):
    """Each advertiser draws a rank y in each period. The highest gain · (1 − e^(y − 1)) wins."""

    rank_stream: int = RULE_STREAM

    @property
    def takes_any_type(self) -> bool:
        return True

    def propose(self, graph: Graph, room: Ints, rule_state: Bytes, arrival: Arrival) -> int:
        best, best_score, lowest_rank = NO_EDGE, -1.0, 1.0
        for edge in edges_of(graph, arrival.type):
            if graph.gain[edge] * _HIGHEST_FACTOR <= best_score:
                break
            rank = draw(arrival.key, self.rank_stream, graph.advertiser[edge])
            # Gains fall along the edges, so only a new lowest rank can win.
            if (rank < lowest_rank) & has_room(graph, room, edge):
                lowest_rank = rank
                score = graph.gain[edge] * (1.0 - math.exp(rank - 1.0))
                if score > best_score:
                    best, best_score = edge, score
        return best

    def prefetch(
        self, graph: Graph, room: Ints, rule_state: Bytes, soon: Arrival, later: Arrival
    ) -> None:
        prefetch_edges(graph, later.type)
