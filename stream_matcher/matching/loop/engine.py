"""One market's state machine: a plan and a ledger in, batches of impressions through."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.limits import MAX_PERIOD
from stream_matcher.market.events import NO_PERIOD
from stream_matcher.market.flights import Calendar
from stream_matcher.matching.loop import loop
from stream_matcher.matching.loop.graph import TypeTable
from stream_matcher.matching.plan.model import Plan, Stage
from stream_matcher.matching.results import COUNT_RESULTS, COUNTER_CELLS, MATCHED, OVERSPENT
from stream_matcher.matching.rule import NO_EDGE, Graph, Rule
from stream_matcher.matching.state.dedupe import NO_ID, RecentIds, digest_ids
from stream_matcher.matching.state.ledger import END_MS, PERIOD, SERIAL, Overspend, new_ledger
from stream_matcher.numerics.arrays import Flags, Floats, Ints
from stream_matcher.times.grammar import NO_TIME
from stream_matcher.times.windows import window

NO_LIMIT = MAX_PERIOD
NOBODY = -1  # in place of an advertiser's index


@dataclass(frozen=True, slots=True)
class Decided:
    """A batch's decisions as arrays, with one entry for each impression.

    Read it before the engine's next batch, which may give the graph's added edges other indices.
    """

    graph: Graph
    rows: Ints

    @property
    def result(self) -> Ints:
        """One of the loop's codes, such as `MATCHED`."""
        return self.rows[loop.OUT_RESULT, :]

    @property
    def edge(self) -> Ints:
        return self.rows[loop.OUT_EDGE, :]

    @property
    def advertiser(self) -> Ints:
        """Who was matched or offered, or `NOBODY`."""
        return np.where(self.edge == NO_EDGE, NOBODY, self.graph.advertiser[self.edge])

    @property
    def serial(self) -> Ints:
        """Counts the periods that impressions were charged to, from 1."""
        return self.rows[loop.OUT_SERIAL, :]

    @property
    def value(self) -> Floats:
        return np.where(self.result == MATCHED, self.graph.weight[self.edge], 0.0)

    def by_advertiser(self) -> Floats:
        """A row with each advertiser's matches, and one with their value."""
        edges, count = self.edge[self.result == MATCHED], len(self.graph.capacity)
        advertisers, weights = self.graph.advertiser[edges], self.graph.weight[edges]
        return np.stack([np.bincount(advertisers, each, count) for each in (None, weights)])


class Engine:
    """Decides in batches, by index. `Matcher` is the same thing by name, one at a time."""

    def __init__(
        self, plan: Plan, *, feedback: bool = False, max_period_jump: int = NO_LIMIT
    ) -> None:
        market = plan.market
        self.plan = plan
        self.cells, self.ledger = new_ledger(plan)
        self.recent_ids = RecentIds()
        self.counters = np.zeros(COUNTER_CELLS + len(market.advertisers))
        self.types = TypeTable(market, overbook=feedback and market.settings.overbook)
        self.calendar = Calendar(market) if market.contracts else None
        self._settings = loop.LoopSettings(
            seed=plan.seed,
            horizon=market.horizon,
            backfill=plan.backfill,
            feedback=feedback,
            max_period_jump=max_period_jump,
            lp_value=plan.lp_value,
            rule_remembers=getattr(plan.rule, "remembers", False),
            rule_takes_any_type=getattr(plan.rule, "takes_any_type", False),
        )
        self._window = (0, 0)
        self._moment = (NO_TIME, 0)  # the window and the turning points passed that the graph has

    @property
    def period_start_ms(self) -> int | None:
        """None unless the open period is a window of time."""
        clock = self.ledger.clock
        return int(clock[PERIOD]) if clock[END_MS] > 0 else None

    @property
    def stage(self) -> Stage:
        """The part of the plan that is for the open period."""
        return self.plan.stage_at(self.period_start_ms or 0)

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
        """Decide impressions, given as indices from `self.types`.

        A market with a period length needs `times_ms` and ignores `periods`. One with
        `dedupe` looks for duplicates among `ids`, except where `has_id` is false. Raises
        `Overspend` instead of returning a match that passes a limit.
        """
        settings, graph = self.plan.market.settings, self.types.graph
        arrivals = np.empty((5, np.size(types)), dtype=np.int64)
        arrivals[loop.IN_TYPE], arrivals[loop.IN_TIME_MS] = types, times_ms
        if settings.period_ms is None:
            arrivals[loop.IN_PERIOD], arrivals[loop.IN_END_MS] = periods, 0
        elif arrivals.size:
            self._find_windows(arrivals, settings.period_ms)
        if settings.dedupe_ms is not None:
            arrivals[loop.IN_DIGEST] = digest_ids(ids, has_id) if ids else NO_ID
        results = np.empty((6, arrivals.shape[1]), dtype=np.int64)
        recent = self.recent_ids.table(settings, len(ids))
        for rule, first, stop in self._stretches(arrivals):
            offers_left = loop.decide_all(
                rule,
                graph,
                self._settings,
                self.ledger,
                recent,
                offers_left,
                arrivals,
                results,
                first,
                stop,
                self.counters,
            )
        decided = Decided(graph, results)
        if self.counters[COUNT_RESULTS + OVERSPENT]:
            advertiser = decided.advertiser[np.argmax(decided.result == OVERSPENT)]
            raise Overspend(self.plan.market.name, self.plan.market.advertisers[advertiser])
        return decided

    def _stretches(self, arrivals: Ints) -> Iterator[tuple[Rule, int, int]]:
        """Runs of impressions with one rule and the same flights. The graph is set up for each."""
        calendar, times_ms = self.calendar, arrivals[loop.IN_TIME_MS]
        if calendar is None or not len(calendar.turning_points_ms) or not len(times_ms):
            yield self.plan.rule, 0, len(times_ms)
            return
        clock, graph = self.ledger.clock, self.types.graph
        passed = calendar.turning_points_ms.searchsorted(times_ms, side="right")
        # A period that began under another period length ends within a window.
        traits = np.stack([arrivals[loop.IN_PERIOD], passed, times_ms >= abs(clock[END_MS])])
        changes = np.flatnonzero(np.diff(traits).any(axis=0)) + 1
        for first, stop in pairwise([0, *changes.tolist(), len(times_ms)]):
            start_ms, time_ms = int(arrivals[loop.IN_PERIOD, first]), int(times_ms[first])
            if self._moment != (start_ms, passed[first]):
                self._moment = start_ms, passed[first]
                graph.allowance[:] = calendar.allowance(calendar.number(time_ms)).ravel()
                graph.in_flight[:] = calendar.contracts.in_flight(time_ms)
            stage = self.stage
            self._settings = self._settings._replace(lp_value=stage.lp_value)
            if not clock[SERIAL] or 0 < abs(clock[END_MS]) <= time_ms:
                stage = self.plan.stage_at(max(start_ms, int(clock[END_MS])))
            yield stage.rule, first, stop

    def _find_windows(self, arrivals: Ints, length_ms: int) -> None:
        times_ms = arrivals[loop.IN_TIME_MS]
        earliest_ms, latest_ms = int(times_ms.min()), int(times_ms.max())
        if earliest_ms == NO_TIME:
            raise ValueError("a market with a period length needs each impression's time")
        if self._window[0] <= earliest_ms and latest_ms < self._window[1]:
            arrivals[loop.IN_PERIOD], arrivals[loop.IN_END_MS] = self._window
            return
        order, first = np.argsort(times_ms, kind="stable"), 0
        ordered_ms = times_ms[order]
        while first < len(order):
            self._window = window(
                int(ordered_ms[first]), length_ms, self.plan.market.settings.timezone
            )
            rows = order[first : ordered_ms.searchsorted(self._window[1])]
            arrivals[loop.IN_PERIOD, rows], arrivals[loop.IN_END_MS, rows] = self._window
            first += len(rows)
