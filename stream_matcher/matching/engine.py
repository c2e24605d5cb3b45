"""One market's state machine: a plan and a ledger in, batches of impressions through."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.market.events import MAX_PERIOD, NO_PERIOD, NO_TIME
from stream_matcher.market.model import Market
from stream_matcher.market.times import window
from stream_matcher.matching import loop
from stream_matcher.matching.counters import COUNT_RESULTS, COUNTER_CELLS
from stream_matcher.matching.dedupe import NO_ID, RecentIds, digest_ids
from stream_matcher.matching.ledger import Overspend, new_ledger
from stream_matcher.matching.plan import Plan
from stream_matcher.matching.results import MATCHED, OVERSPENT
from stream_matcher.matching.rule import CACHE_CELLS, UNIT, Graph
from stream_matcher.numerics.arrays import Flags, Floats, Ints

NO_LIMIT = MAX_PERIOD


@dataclass(frozen=True, slots=True)
class Decided:
    """A batch's decisions as arrays, with one entry for each impression."""

    market: Market
    rows: Ints

    @property
    def result(self) -> Ints:
        """One of the loop's codes, such as `MATCHED`."""
        return self.rows[loop.OUT_RESULT, :]

    @property
    def edge(self) -> Ints:
        return self.rows[loop.OUT_EDGE, :]

    @property
    def serial(self) -> Ints:
        """Counts the periods that impressions were charged to, from 1."""
        return self.rows[loop.OUT_SERIAL, :]

    @property
    def value(self) -> Floats:
        return np.where(self.result == MATCHED, self.market.weight[self.edge], 0.0)


class Engine:
    """Decides in batches, by index. `Matcher` is the same thing by name, one at a time."""

    def __init__(
        self, plan: Plan, *, feedback: bool = False, max_period_jump: int = NO_LIMIT
    ) -> None:
        self.plan = plan
        self.cells, self.ledger = new_ledger(plan)
        self.recent_ids = RecentIds()
        self.counters = np.zeros(COUNTER_CELLS)
        self.graph = build_graph(plan.market, overbook=feedback and plan.market.settings.overbook)
        self.settings = loop.LoopSettings(
            plan.seed, plan.market.horizon, plan.backfill, feedback, max_period_jump
        )
        self._window = (0, 0)

    def type_indices(self, types: list[str]) -> list[int]:
        index_of = self.plan.market.type_index.get
        return [index_of(name, loop.UNKNOWN) for name in types]

    def decide(
        self,
        types: ArrayLike,
        *,
        times_ms: ArrayLike = NO_TIME,
        periods: ArrayLike = NO_PERIOD,
        ids: Sequence[str] = (),
        has_id: Flags | None = None,
        offers_left: int = NO_LIMIT,
    ) -> Decided:
        """Decide impressions, given as indices of types or `UNKNOWN`.

        A market with a period length needs `times_ms` and ignores `periods`. One with
        `dedupe` looks for duplicates among `ids`, except where `has_id` is false. Raises
        `Overspend` instead of returning a match that passes a capacity.
        """
        settings = self.plan.market.settings
        arrivals = np.empty((5, np.size(types)), dtype=np.int64)
        arrivals[loop.IN_TYPE], arrivals[loop.IN_TIME_MS] = types, times_ms
        if settings.period_ms is None:
            arrivals[loop.IN_PERIOD], arrivals[loop.IN_END_MS] = periods, 0
        else:
            self._find_windows(arrivals, settings.period_ms)
        if settings.dedupe_ms is not None:
            arrivals[loop.IN_DIGEST] = digest_ids(ids, has_id) if ids else NO_ID
        results = np.empty((6, arrivals.shape[1]), dtype=np.int64)
        loop.decide_all(
            self.plan.rule,
            self.graph,
            self.settings,
            self.ledger,
            self.recent_ids.table(settings, len(ids)),
            offers_left,
            arrivals,
            results,
            self.counters,
        )
        decided = Decided(self.plan.market, results)
        self._check_spend(decided)
        return decided

    def _check_spend(self, decided: Decided) -> None:
        if self.counters[COUNT_RESULTS + OVERSPENT]:
            market, edge = self.plan.market, decided.edge[np.argmax(decided.result == OVERSPENT)]
            raise Overspend(market.name, market.advertisers[market.edge_advertiser[edge]])

    def _find_windows(self, arrivals: Ints, length_ms: int) -> None:
        # A late impression cannot begin a period, so the latest time so far gives the window.
        latest = np.maximum.accumulate(arrivals[loop.IN_TIME_MS])
        first = 0
        while first < len(latest):
            time_ms = int(latest[first])
            if time_ms == NO_TIME:
                raise ValueError("a market with a period length needs each impression's time")
            if not self._window[0] <= time_ms < self._window[1]:
                self._window = window(time_ms, length_ms, self.plan.market.settings.timezone)
            stop = int(latest.searchsorted(self._window[1]))
            arrivals[loop.IN_PERIOD, first:stop], arrivals[loop.IN_END_MS, first:stop] = (
                self._window
            )
            first = stop


def build_graph(market: Market, *, overbook: bool = False) -> Graph:
    hold = np.full(len(market.weight), UNIT, dtype=np.int32)
    if overbook:
        hold[:] = np.maximum(1, market.probability * UNIT + 1e-6)  # 0.29 * UNIT is a hair short
    is_sure = bool((market.probability == 1).all())
    return Graph(
        type_start=market.type_start,
        advertiser=market.edge_advertiser,
        gain=market.weight if is_sure else market.probability * market.weight,
        weight=market.weight,
        probability=market.probability,
        hold=hold,
        capacity=market.capacity,
        is_sure=is_sure,
        overbooks=overbook,
        cache=np.zeros(CACHE_CELLS + len(market.capacity)),
    )
