"""One market under one plan: it decides, settles, is adjusted, and takes over from another."""

from collections.abc import Mapping
from copy import deepcopy

import numpy as np

from stream_matcher.market.amounts import is_limit
from stream_matcher.market.events import Decision
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.limits import EACH_PERIOD, UNKNOWN_SPEND
from stream_matcher.matching.carry_over import Handover, carry_spend
from stream_matcher.matching.decisions import Decisions, DecisionWriter
from stream_matcher.matching.loop.engine import NO_LIMIT, Engine
from stream_matcher.matching.offer_desk import OfferDesk
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.rule import StatefulRule
from stream_matcher.matching.state.accounts import Accounts
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.matching.state.ledger import CLOCK_CELLS, POSITION, reset_room
from stream_matcher.matching.state.market_state import MarketState
from stream_matcher.matching.state.offers import OfferBook


class Allocator:
    """An `Engine`, with names and with offers. It is a pure state machine: time is an argument.

    With `feedback`, an offer waits for its real outcome, and otherwise that is drawn. The two
    bounds are a worker's. A replay has none.
    """

    def __init__(
        self,
        plan: Plan,
        *,
        feedback: bool = False,
        max_period_jump: int = NO_LIMIT,
        max_pending_offers: int = NO_LIMIT,
    ) -> None:
        self.plan = plan
        self.engine = Engine(plan, feedback=feedback, max_period_jump=max_period_jump)
        self._max_pending_offers = max_pending_offers
        self._makes_offers = feedback and not plan.market.is_sure
        self._writer = DecisionWriter(plan)
        self._desk = OfferDesk(self.engine)

    @property
    def state(self) -> MarketState:
        return self.engine.state

    @property
    def offers(self) -> OfferBook:
        return self.state.offers

    @property
    def serial(self) -> int:
        """The number of periods begun so far."""
        return self.engine.serial

    def get_ready(self) -> None:
        """Do now what the first batch would wait for, which takes a while in a large market."""
        self.engine.compile()
        self._writer.encode_plan_texts()

    def decide(self, impressions: Impressions, now_ms: int = 0) -> Decisions:
        """A decision for each impression. Offers time out from `now_ms`."""
        has_offers = self._makes_offers or len(self.offers) > 0
        before = self._desk.standing() if has_offers else None
        decided = self.engine.decide(impressions, self._max_pending_offers - len(self.offers))
        decisions = self._writer.describe(decided, impressions)
        if before is not None:
            self._desk.take_offers(decided, list(decisions), before, now_ms)
        return decisions

    def settle(self, impression_id: str, success: bool) -> Decision | None:
        """Settle the oldest open offer with this id, if there is one."""
        return self._desk.settle(impression_id, success)

    def expire(self, now_ms: int) -> list[Decision]:
        """Settle the offers that have timed out, oldest first."""
        return self._desk.expire(now_ms)

    def continue_from(self, old: "Allocator", now_ms: int = 0) -> Handover:
        """Go on, in mid-period, from where the market stood under another plan."""
        handover = carry_spend(old.engine, self.engine, now_ms)
        self._continue_period(old.state)
        return handover

    def continue_from_lost_plan(self, old: MarketState, now_ms: int) -> None:
        """Without its plan, a ledger's spend cannot be told apart. So it is lost too."""
        planned, kept = self.plan.market.advertiser_index, old.accounts.by_advertiser
        self.state.accounts = Accounts({name: kept[name] for name in kept if name not in planned})
        self.state.offers = old.offers
        self._continue_period(old)
        if self.serial or old.adjustments.applied:
            self.lose_totals(now_ms)
            self.count_as_full()

    def adjust(self, adjustment_id: str, spends: Mapping[str, Spend]) -> None:
        """Set what flights have spent toward their totals, unless this id was applied before."""
        self.state.adjustments.add(adjustment_id, spends)
        self._apply_waiting_adjustments()
        self._recompute_room()

    def lose_totals(self, lost_ms: int) -> None:
        """Let no flight with a total that began before this time spend, until it is adjusted."""
        limits, ledger = self.plan.market.limits, self.engine.ledger
        self.state.adjustments.lost_ms = max(self.state.adjustments.lost_ms, lost_ms)
        is_lost = limits.has_flight & (limits.start_ms < lost_ms)
        ledger.total_spent[:, is_lost] = UNKNOWN_SPEND
        self._recompute_room()

    def begin_period(self, time_ms: int, period: int) -> None:
        """Before the first impression, open the period that one with these fields would open."""
        trial = Engine(self.plan)
        trial.decide(Impressions.of(self.plan.market.types[:1], time_ms=time_ms, period=period))
        self.engine.ledger.clock[:] = trial.ledger.clock
        self.engine.ledger.clock[POSITION] = 0

    def count_as_full(self) -> None:
        """Let no advertiser with a limit for each period spend any more in this one."""
        ledger, limits = self.engine.ledger, self.plan.market.limits.table[EACH_PERIOD]
        if self.serial:
            np.copyto(ledger.spent[EACH_PERIOD], limits, where=is_limit(limits))
            self._recompute_room()

    def _continue_period(self, old: MarketState) -> None:
        market, ledger = self.plan.market, self.engine.ledger
        if market.settings.dedupe_ms is not None:
            self.state.recent_ids = old.recent_ids
        ledger.clock[:] = old.cells.array[:CLOCK_CELLS]
        self.state.adjustments = deepcopy(old.adjustments)
        self._apply_waiting_adjustments()
        self._recompute_room()
        if isinstance(rule := self.engine.stage.rule, StatefulRule):
            rule.resume(ledger.rule_state, np.minimum(ledger.matches, market.capacity))

    def _apply_waiting_adjustments(self) -> None:
        """Those whose advertiser now has a flight."""
        market, ledger = self.plan.market, self.engine.ledger
        totals, waiting = ledger.total_spent, self.state.adjustments.waiting
        for name in market.flights.keys() & waiting.keys() if waiting else ():
            spent = totals[:, market.flights[name]]
            for spend in waiting.pop(name):
                spent[:] = spend.over(*spent.tolist())

    def _recompute_room(self) -> None:
        """After spend was set, and not spent."""
        reset_room(self.engine.ledger)
        self._desk.hold_open_offers()
        if self.serial:
            self.engine.pace()
