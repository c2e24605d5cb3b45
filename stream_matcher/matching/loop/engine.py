"""Runs the decision loop on a batch of impressions, under one plan and against one state."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stream_matcher.limits import MAX_PERIOD
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.limits import CAPACITY, EACH_PERIOD, TOTALS, UNKNOWN_SPEND, UNLIMITED
from stream_matcher.matching.loop import loop
from stream_matcher.matching.loop.graph import TypeTable
from stream_matcher.matching.plan.model import Plan, Stage
from stream_matcher.matching.results import COUNT_RESULTS, COUNTER_CELLS, MATCHED, OVERSPENT
from stream_matcher.matching.rule import NO_EDGE, Graph, Rule
from stream_matcher.matching.state.dedupe import digest_ids
from stream_matcher.matching.state.ledger import (
    END_MS,
    PERIOD,
    SERIAL,
    LedgerCells,
    Overspend,
    count_cells,
    open_ledger,
    reset_room,
    set_allowance,
    taken,
)
from stream_matcher.matching.state.market_state import MarketState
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
    """It answers in indices, and leaves names and the settling of offers to an `Allocator`.

    It starts with the state of a market that has seen no impression.
    """

    def __init__(
        self, plan: Plan, *, feedback: bool = False, max_period_jump: int = NO_LIMIT
    ) -> None:
        market = plan.market
        self.plan = plan
        self.resume(MarketState(cells=LedgerCells(count_cells(plan))))
        reset_room(self.ledger)
        self.counters = np.zeros(COUNTER_CELLS + len(market.advertisers))
        self.calendar = Calendar(market)
        self.types = TypeTable(market, overbook=feedback and market.settings.overbook)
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
        self._window = (0, 0)  # the one that was last looked up

    def resume(self, state: MarketState) -> None:
        """Go on from a state that was kept under this same plan."""
        self.state, self.ledger = state, open_ledger(self.plan, state.cells.array)
        self._flights_are_for: tuple[int, int] | None = None  # a window, and turning points passed

    @property
    def serial(self) -> int:
        """The number of periods begun so far."""
        return int(self.ledger.clock[SERIAL])

    @property
    def period_start_ms(self) -> int | None:
        """None unless the open period is a window of time."""
        clock = self.ledger.clock
        return int(clock[PERIOD]) if clock[END_MS] > 0 else None

    @property
    def stage(self) -> Stage:
        """The part of the plan that is for the open period."""
        return self.plan.stage_at(self.period_start_ms or 0)

    def is_ahead(self) -> Flags:
        """Whose total may pass its line in the open period."""
        allowance, start_ms = self.ledger.by_limit(self.ledger.allowance), self.period_start_ms
        if start_ms is None or self.plan.market.limits.is_plain:
            return np.zeros(allowance.shape[1], bool)
        return self.calendar.is_ahead(start_ms, allowance)

    def spent_before_period(self) -> Ints:
        """Toward the totals, in matches and in money. An earlier offer that is open counts too."""
        market, ledger = self.plan.market, self.ledger
        if market.limits.is_plain:
            return np.zeros_like(market.limits.totals)
        spent = taken(ledger)
        spent[CAPACITY] = ledger.matches
        for name, count in self.state.offers.counts(self.serial).items():
            if name in market.advertiser_index:
                spent[CAPACITY, market.advertiser_index[name]] += count
        before = (spent[TOTALS] - spent[EACH_PERIOD]).clip(0)
        return np.where(spent[TOTALS] >= UNKNOWN_SPEND, UNKNOWN_SPEND, before)

    def pace(self) -> None:
        """Set the open period's allowance by what the flights had spent before it."""
        ledger, start_ms = self.ledger, self.period_start_ms
        allowance = self.calendar.allowance(None)
        if start_ms is not None:
            end_ms, spent = int(ledger.clock[END_MS]), self.spent_before_period()
            allowance = self.calendar.allowance_from(start_ms, end_ms, spent)
        set_allowance(ledger, allowance.ravel()[: len(ledger.used)])
        self._flights_are_for = None

    def compile(self) -> None:
        """Get the loop ready for this plan's rule. Raises `PolicyError` for a faulty one."""
        self.decide(Impressions.of([]))

    def decide(self, impressions: Impressions, offers_left: int = NO_LIMIT) -> Decided:
        """A market with a period length needs each impression's time, and ignores its `period`.

        Raises `Overspend` instead of returning a match that passes a limit.
        """
        market, arrivals = self.plan.market, self._look_up(impressions)
        numbers = np.ascontiguousarray(impressions.numbers)  # so that one compiled loop serves
        recent = self.state.recent_ids.table(market.settings, len(impressions.ids))
        results = np.empty((loop.OUT_ROWS, len(impressions)), dtype=np.int64)
        for rule, first, stop in self._runs(impressions.times_ms, arrivals[loop.IN_PERIOD]):
            offers_left = loop.decide_all(
                rule,
                self.types.graph,
                self._settings,
                self.ledger,
                recent,
                offers_left,
                numbers,
                arrivals,
                results,
                first,
                stop,
                self.counters,
            )
        decided = Decided(self.types.graph, results)
        if self.counters[COUNT_RESULTS + OVERSPENT]:
            advertiser = decided.advertiser[np.argmax(decided.result == OVERSPENT)]
            raise Overspend(market.name, market.advertisers[advertiser])
        return decided

    def _look_up(self, impressions: Impressions) -> Ints:
        """What compiled code cannot work out: each one's type, period and digest, as numbers."""
        settings = self.plan.market.settings
        arrivals = np.empty((loop.IN_ROWS, len(impressions)), dtype=np.int64)
        arrivals[loop.IN_TYPE] = self.types.indices(impressions.types)
        if settings.period_ms is None:
            arrivals[loop.IN_PERIOD], arrivals[loop.IN_END_MS] = impressions.periods, 0
        elif len(impressions):
            self._find_windows(impressions.times_ms, settings.period_ms, arrivals)
        if settings.dedupe_ms is not None:
            arrivals[loop.IN_DIGEST] = digest_ids(impressions)
        return arrivals

    def _find_windows(self, times_ms: Ints, length_ms: int, arrivals: Ints) -> None:
        earliest_ms, latest_ms = int(times_ms.min()), int(times_ms.max())
        if earliest_ms == NO_TIME:
            raise ValueError("a market with a period length needs each impression's time")
        if self._window[0] <= earliest_ms and latest_ms < self._window[1]:
            arrivals[loop.IN_PERIOD], arrivals[loop.IN_END_MS] = self._window
            return
        order, first = np.argsort(times_ms, kind="stable"), 0
        ordered_ms, timezone = times_ms[order], self.plan.market.settings.timezone
        while first < len(order):
            self._window = window(int(ordered_ms[first]), length_ms, timezone)
            rows = order[first : ordered_ms.searchsorted(self._window[1])]
            arrivals[loop.IN_PERIOD, rows], arrivals[loop.IN_END_MS, rows] = self._window
            first += len(rows)

    def _runs(self, times_ms: Ints, starts_ms: Ints) -> Iterator[tuple[Rule, int, int]]:
        """Cuts a batch wherever the flights or the rule may change, since the loop takes one set.

        Decide each run before you ask for the next, whose rule depends on the period then open.
        """
        turning_points_ms = self.plan.market.limits.turning_points_ms
        if not len(turning_points_ms) or not len(times_ms):
            yield self.plan.rule, 0, len(times_ms)
            return
        passed = turning_points_ms.searchsorted(times_ms, side="right")
        # A period that began under another period length ends within a window.
        is_past_open_period = times_ms >= abs(self.ledger.clock[END_MS])
        cuts = np.flatnonzero(np.diff([starts_ms, passed, is_past_open_period]).any(axis=0)) + 1
        for first, stop in pairwise([0, *cuts.tolist(), len(times_ms)]):
            start_ms, time_ms = int(starts_ms[first]), int(times_ms[first])
            end_ms = int(self.ledger.clock[END_MS])
            opens_period = not self.serial or 0 < abs(end_ms) <= time_ms
            charged_ms = max(start_ms, end_ms) if opens_period else self.period_start_ms or 0
            if opens_period or self._flights_are_for != (start_ms, passed[first]):
                self._flights_are_for = None if opens_period else (start_ms, passed[first])
                self._set_flights(time_ms, charged_ms, opens_period)
            self._settings = self._settings._replace(lp_value=self.stage.lp_value)
            yield self.plan.stage_at(charged_ms).rule, first, stop

    def _set_flights(self, time_ms: int, charged_ms: int, opens_period: bool) -> None:
        """Tell the graph who is in flight at a time, and what each may spend.

        `charged_ms` is the start of the period that such an impression is charged to.
        """
        graph, calendar, ledger = self.types.graph, self.calendar, self.ledger
        graph.in_flight[:] = self.plan.market.limits.in_flight(time_ms)
        allowance = ledger.by_limit(ledger.allowance)
        if opens_period:
            _, end_ms = calendar.window(time_ms)
            allowance = calendar.allowance_from(charged_ms, end_ms, taken(ledger)[TOTALS])
            graph.allowance[:] = allowance.ravel()
        is_ahead = calendar.is_ahead(charged_ms, allowance)
        due = calendar.due(calendar.number(time_ms))
        ledger.by_limit(graph.due)[TOTALS] = np.where(is_ahead, UNLIMITED, due)
