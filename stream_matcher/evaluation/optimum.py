"""The hindsight optimum: the most that a period's impressions could have earned."""

import numpy as np

from stream_matcher.market.calendar import Calendar
from stream_matcher.market.limits import CAPACITY
from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Ints
from stream_matcher.numerics.transport import TransportProblem, best_flow
from stream_matcher.planning.lp.delivery import Stretch, best_values
from stream_matcher.planning.lp.sm import solve_sm_lp

# The LP's solver costs over a hundred looks at each edge. Augmenting paths get a part of that.
_MAX_LOOKS = 30
_SOLVER_SET_UP_LOOKS = 100_000


class Hindsight:
    """Solves one market for many sets of arrivals. Threads may share it.

    The optimum is that of SM's LP with the arrivals in place of the rates. Where every probability
    is 1 and nobody has a budget, the LP has a whole solution, so it is exact. Otherwise it is an
    upper bound.
    """

    def __init__(self, market: Market) -> None:
        self._market = market
        self._problem = transport_problem(market) if market.is_sure else None

    def optimum(self, arrived: Ints, allowance: Ints | None = None) -> float:
        """The best value of one period, for these counts of impressions by type.

        A market with flights needs that period's `allowance`, with a row for each of `KINDS`.
        """
        if not self._market.limits.is_plain:
            allowance = Calendar(self._market).allowance(None) if allowance is None else allowance
            types = np.flatnonzero(arrived)
            stretch = Stretch(0, types, arrived[types], in_flight=allowance[CAPACITY] > 0)
            return float(best_values(self._market, [stretch], allowance[np.newaxis])[0])
        if self._problem is not None:
            max_steps = _SOLVER_SET_UP_LOOKS + _MAX_LOOKS * len(self._problem.weight)
            flow = best_flow(self._problem, arrived.astype(np.float64), max_steps)
            if flow is not None:
                return float((flow * self._problem.weight).sum())
        return solve_sm_lp(self._market, arrived).value


def transport_problem(market: Market) -> TransportProblem:
    """The market as the solver by augmenting paths takes it, with every probability read as 1."""
    return TransportProblem(
        type_start=market.type_start,
        edge_type=market.edge_type,
        advertiser=market.edge_advertiser,
        weight=market.weight,
        capacity=market.capacity.astype(np.float64),
    )
