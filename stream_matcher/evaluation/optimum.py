"""The hindsight optimum: the most that a period's impressions could have earned."""

import numpy as np

from stream_matcher.evaluation.transport import TransportProblem, best_flow
from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Ints
from stream_matcher.planning.policies.sm import solve_sm_lp

# The LP's solver costs over a hundred looks at each edge. Augmenting paths get a part of that.
_MAX_LOOKS = 30
_SOLVER_SET_UP_LOOKS = 100_000


class Hindsight:
    """Solves one market for many sets of arrivals. Threads may share it.

    The optimum is that of SM's LP with the arrivals in place of the rates. Where every probability
    is 1 the LP has a whole solution, so it is exact; otherwise it is an upper bound.
    """

    def __init__(self, market: Market) -> None:
        self._market = market
        self._network = None
        if (market.probability == 1).all():
            self._network = TransportProblem(
                *(market.type_start, market.edge_type, market.edge_advertiser),
                *(market.weight, market.capacity.astype(np.float64)),
            )

    def optimum(self, arrived: Ints) -> float:
        """The best value for these counts of impressions by type."""
        if self._network is not None:
            max_steps = _SOLVER_SET_UP_LOOKS + _MAX_LOOKS * len(self._network.weight)
            flow = best_flow(self._network, arrived.astype(np.float64), max_steps)
            if flow is not None:
                return float((flow * self._network.weight).sum())
        return solve_sm_lp(self._market, arrived).value
