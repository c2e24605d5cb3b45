"""The hindsight optimum: the most that impressions could have earned, in a period or a log."""

import logging
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from stream_matcher.limits import MAX_ADDED_EDGES
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.limits import CAPACITY
from stream_matcher.market.model import Market
from stream_matcher.matching.loop.graph import UNKNOWN, TypeTable
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.numerics.transport import TransportProblem, best_flow
from stream_matcher.planning.lp.delivery import Stretch, best_delivery
from stream_matcher.planning.lp.paper import solve_sm_lp

# The LP's solver costs over a hundred looks at each edge. Augmenting paths get a part of that.
_MAX_LOOKS = 30
_SOLVER_SET_UP_LOOKS = 100_000


_NO_COUNTS = np.zeros(0, dtype=np.int64)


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
            return float(best_delivery(self._market, [stretch], allowance[np.newaxis])[0, 1].sum())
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


class LogOptimum:
    """Solves each period as it ends. Where totals tie the periods together, it waits for all."""

    def __init__(self, market: Market) -> None:
        self.types = TypeTable(market, indices_must_last=True)
        self._limits, self._calendar = market.limits, Calendar(market)
        self._hindsight = (len(market.types), Hindsight(market))
        self._optima: list[float] = []
        # The open period's impressions by type, for each count of turning points passed.
        self._arrived: defaultdict[int, Ints] = defaultdict(lambda: _NO_COUNTS)
        self._stretches: list[Stretch] = []
        self._allowances: list[Ints] = []

    def add(self, types: Ints, times_ms: Ints) -> None:
        """Impressions of the open period, with indices from `self.types`."""
        turning_points_ms = self._limits.turning_points_ms
        passed = turning_points_ms.searchsorted(times_ms, side="right")
        for count in np.unique(passed).tolist() if len(turning_points_ms) else [0]:
            known = types[(passed == count) & (types != UNKNOWN)]
            arrived = self._arrived[count] = self._padded(self._arrived[count])
            np.add.at(arrived, known, 1)

    def open_period(self) -> Ints | None:
        """Its impressions so far, for `optimum_of`. None unless the limits are plain."""
        return self._arrived[0].copy() if self._limits.is_plain else None

    def optimum_of(self, arrived: Ints) -> float:
        types = len(self.types.graph.type_start) - 1
        if self._hindsight[0] != types:
            self._hindsight = types, Hindsight(self.types.as_market())
        return self._hindsight[1].optimum(self._padded(arrived))

    def close_period(self, period: int) -> None:
        """`period` is its number, or its start."""
        if self._limits.is_plain:
            self._optima.append(self.optimum_of(self._arrived[0]))
        else:
            self._keep_stretches(period)
            if not self._limits.has_total.any():
                self._solve_kept()
        self._arrived.clear()

    def finish(self) -> Floats:
        """Each period's optimum. Under totals, that is its part of one best solution for all."""
        if self._allowances:
            self._solve_kept()
        if self.types.has_merged_audiences:
            logging.getLogger(__name__).warning(
                "the log has so many kinds of traffic that the forecast lacks (over %d edges) that "
                "the optimum counts the rest as open to every campaign. So it is too high",
                MAX_ADDED_EDGES,
            )
        return np.array(self._optima)

    def _keep_stretches(self, period: int) -> None:
        moments_ms: Sequence[int] = [0, *self._limits.turning_points_ms.tolist()]
        for passed, arrived in self._arrived.items():
            types, in_flight = np.flatnonzero(arrived), self._limits.in_flight(moments_ms[passed])
            self._stretches.append(Stretch(len(self._allowances), types, arrived[types], in_flight))
        self._allowances.append(self._calendar.allowance(self._calendar.number(period)))

    def _solve_kept(self) -> None:
        best = best_delivery(self.types.as_market(), self._stretches, np.array(self._allowances))
        self._optima += best[:, 1].sum(axis=1).tolist()
        self._stretches, self._allowances = [], []

    def _padded(self, arrived: Ints) -> Ints:
        missing = len(self.types.graph.type_start) - 1 - len(arrived)
        return np.pad(arrived, (0, missing)) if missing else arrived
