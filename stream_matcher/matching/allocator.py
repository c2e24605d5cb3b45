"""Decides one market's impressions, settles its offers, and takes over from another plan."""

from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from functools import lru_cache
from itertools import takewhile

import msgspec
import numpy as np

from stream_matcher.limits import MAX_CAPACITY
from stream_matcher.market.events import Decision
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.limits import (
    BUDGET,
    CAPACITY,
    EACH_PERIOD,
    TOTAL_CAPACITY,
    TOTALS,
    UNKNOWN_SPEND,
    UNLIMITED,
)
from stream_matcher.market.money import cost_in_units
from stream_matcher.matching.carry_over import Handover, carry_spend
from stream_matcher.matching.decisions import Decisions, DecisionWriter
from stream_matcher.matching.loop.engine import NO_LIMIT, Decided, Engine
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.results import (
    BACKFILL_OFFERED,
    COUNT_CLOSED_VALUE,
    COUNT_VALUE,
    COUNTER_CELLS,
    MATCHED,
    OFFERED,
)
from stream_matcher.matching.rule import UNIT, StatefulRule
from stream_matcher.matching.state.accounts import Accounts
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.matching.state.ledger import (
    CLOCK_CELLS,
    POSITION,
    SERIAL,
    reset_room,
    taken,
)
from stream_matcher.matching.state.market_state import MarketState
from stream_matcher.matching.state.offers import Leftover, Offer, OfferBook, Settled
from stream_matcher.numerics.arrays import Ints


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

    @property
    def state(self) -> MarketState:
        return self.engine.state

    @property
    def offers(self) -> OfferBook:
        return self.state.offers

    @property
    def serial(self) -> int:
        """The number of periods begun so far."""
        return int(self.engine.ledger.clock[SERIAL])

    def get_ready(self) -> None:
        """Do now what the first batch would wait for, which takes a while in a large market."""
        self.engine.compile()
        self._writer.encode_plan_texts()

    def decide(self, impressions: Impressions, now_ms: int = 0) -> Decisions:
        """A decision for each impression. Offers time out from `now_ms`."""
        has_offers = self._makes_offers or len(self.offers) > 0
        before = (self.serial, self._left()) if has_offers else None
        decided = self.engine.decide(impressions, self._max_pending_offers - len(self.offers))
        decisions = self._writer.describe(decided, impressions)
        if before is not None:
            self._open_offers(decided, list(decisions), now_ms)
            if self.serial != before[0]:
                self._note_leftovers(decided, *before)
        return decisions

    def settle(self, impression_id: str, success: bool) -> Decision | None:
        """Settle the oldest open offer with this id, if there is one."""
        offer = self.offers.oldest(impression_id)
        if offer is None:
            return None
        if success and self._charge(offer):
            settlement = self._close(offer, reason=None)
            return msgspec.structs.replace(settlement, status="matched", value=offer.weight)
        return self._miss([offer], reason="no_capacity" if success else None)[0]

    def expire(self, now_ms: int) -> list[Decision]:
        """Settle the offers that have timed out, oldest first."""
        deadline_ms = now_ms - self.plan.market.settings.offer_timeout_ms
        due = list(takewhile(lambda offer: offer.offered_ms <= deadline_ms, self.offers))
        return self._miss(due, reason="timeout")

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
        self._apply_waiting()
        self._reckon_room()

    def lose_totals(self, lost_ms: int) -> None:
        """Let no flight with a total that began before this time spend, until it is adjusted."""
        limits, ledger = self.plan.market.limits, self.engine.ledger
        self.state.adjustments.lost_ms = max(self.state.adjustments.lost_ms, lost_ms)
        is_lost = limits.has_flight & (limits.start_ms < lost_ms)
        ledger.by_limit(ledger.used)[TOTALS, is_lost] = UNKNOWN_SPEND
        self._reckon_room()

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
            is_limit = limits < np.array([[MAX_CAPACITY], [UNLIMITED]])[: len(limits)]
            ledger.by_limit(ledger.used)[EACH_PERIOD][is_limit] = limits[is_limit]
            self._reckon_room()

    def spent_before_period(self) -> Ints:
        """Toward the totals, in matches and in money. An earlier offer that is open counts too."""
        market, ledger = self.plan.market, self.engine.ledger
        if market.limits.is_plain:
            return np.zeros_like(market.limits.totals)
        spent = taken(ledger)
        spent[CAPACITY] = ledger.matches
        for name, count in self.offers.counts(self.serial).items():
            if name in market.advertiser_index:
                spent[CAPACITY, market.advertiser_index[name]] += count
        before = (spent[TOTALS] - spent[EACH_PERIOD]).clip(0)
        return np.where(spent[TOTALS] >= UNKNOWN_SPEND, UNKNOWN_SPEND, before)

    def _continue_period(self, old: MarketState) -> None:
        market, ledger = self.plan.market, self.engine.ledger
        if market.settings.dedupe_ms is not None:
            self.state.recent_ids = old.recent_ids
        ledger.clock[:] = old.cells.array[:CLOCK_CELLS]
        self.state.adjustments = deepcopy(old.adjustments)
        self._apply_waiting()
        self._reckon_room()
        if isinstance(rule := self.engine.stage.rule, StatefulRule):
            rule.resume(ledger.rule_state, np.minimum(ledger.matches, market.capacity))

    def _apply_waiting(self) -> None:
        """Each adjustment whose advertiser now has a flight."""
        market, ledger = self.plan.market, self.engine.ledger
        totals, waiting = ledger.by_limit(ledger.used)[TOTALS], self.state.adjustments.waiting
        for name in market.flights.keys() & waiting.keys() if waiting else ():
            spent = totals[:, market.flights[name]]
            for spend in waiting.pop(name):
                spent[:] = spend.over(*spent.tolist())

    def _reckon_room(self) -> None:
        """After spend was set, and not spent."""
        reset_room(self.engine.ledger)
        for offer in self.offers:
            self._hold(offer, 1)
        if self.serial:
            self.engine.pace(self.spent_before_period())

    def _open_offers(self, decided: Decided, decisions: list[Decision], now_ms: int) -> None:
        market, graph, result = self.plan.market, decided.graph, decided.result
        rows = np.flatnonzero((result == OFFERED) | (result == BACKFILL_OFFERED))
        edges = decided.edge[rows]
        for row, advertiser, weight, hold, serial, kind in zip(
            rows.tolist(),
            graph.advertiser[edges].tolist(),
            graph.weight[edges].tolist(),
            graph.hold[edges].tolist(),
            decided.serial[rows].tolist(),
            result[rows].tolist(),
            strict=True,
        ):
            self.offers.record(
                Offer(
                    number=self.offers.next_number,
                    decision=decisions[row],
                    advertiser=market.advertisers[advertiser],
                    weight=weight,
                    hold=hold,
                    serial=serial,
                    offered_ms=now_ms,
                    is_backfill=kind == BACKFILL_OFFERED,
                )
            )

    def _note_leftovers(self, decided: Decided, first_serial: int, first_left: Ints) -> None:
        """The ledger has forgotten the periods that this batch ended, which offers still need."""
        market, rows = self.plan.market, np.flatnonzero(decided.result == MATCHED)
        matches: Counter[tuple[int, int]] = Counter()
        money: Counter[tuple[int, int]] = Counter()
        owners = zip(decided.serial[rows].tolist(), decided.advertiser[rows].tolist(), strict=True)
        for owner, cost in zip(owners, cost_in_units(decided.value[rows]).tolist(), strict=True):
            matches[owner] += 1
            money[owner] += cost
        for serial, name in self.offers.without_leftover():
            if serial == self.serial:
                continue
            leftover, index = Leftover(serial, name, 0), market.advertiser_index.get(name)
            if index is not None:
                left = first_left if serial == first_serial else market.limits.table
                leftover.units = int(left[CAPACITY, index]) - matches[serial, index]
                if not market.limits.is_plain:
                    leftover.money = int(left[BUDGET, index]) - money[serial, index]
            self.offers.record(leftover)

    def _left(self) -> Ints:
        """What is not yet spent of each limit."""
        ledger = self.engine.ledger
        return self.plan.market.limits.table - ledger.by_limit(ledger.used)

    def _charge(self, offer: Offer) -> bool:
        """Spend a match of the offer's own period and flight, if that fits their limits.

        The pace is not asked, since the offer was within it when it was made.
        """
        ledger, counters, cost = self.engine.ledger, self.engine.counters, _cost(offer)
        index = self.plan.market.advertiser_index.get(offer.advertiser)
        amounts, limits = self._amounts(offer), self.plan.market.limits.table.ravel()
        is_late = offer.serial != self.serial
        left = self.offers.leftovers.get((offer.serial, offer.advertiser))
        fits = all(ledger.used[at] + amount <= limits[at] for at, amount in amounts.items())
        fits &= bool(left and left.units > 0 and left.money >= cost) if is_late else bool(amounts)
        if not fits or not self.state.accounts.charge(offer.advertiser, offer.flight_ms, cost):
            return False
        if is_late and left:
            money = left.money if left.money == UNLIMITED else left.money - cost
            self.offers.record(Leftover(left.serial, left.advertiser, left.units - 1, money))
            counters[COUNT_CLOSED_VALUE] += offer.weight
        else:
            ledger.value[0] += offer.weight
        for at, amount in amounts.items():
            ledger.used[at] += amount
        self._hold(msgspec.structs.replace(offer, hold=UNIT), 1)
        counters[COUNT_VALUE] += offer.weight
        if index is not None:
            counters[COUNTER_CELLS + index] += offer.weight
        return True

    def _miss(self, offers: list[Offer], reason: str | None) -> list[Decision]:
        """An earlier period's offer counted as spent when this one's pace was set."""
        settlements = [self._close(offer, reason) for offer in offers]
        if any(offer.serial != self.serial for offer in offers) and self.engine.is_ahead().any():
            self.engine.pace(self.spent_before_period())
        return settlements

    def _close(self, offer: Offer, reason: str | None) -> Decision:
        self._hold(offer, -1)
        self.offers.record(Settled(offer.number))
        return offer.missed(reason)

    def _hold(self, offer: Offer, times: int) -> None:
        """Take an offer's room, or with -1 give it back."""
        ledger = self.engine.ledger
        for at, amount in self._amounts(offer).items():
            change = times * (offer.hold if at < len(ledger.matches) else amount)
            ledger.room[at] -= change
            if self.plan.backfill and not offer.is_backfill:
                ledger.rule_room[at] -= change

    def _amounts(self, offer: Offer) -> dict[int, int]:
        """What a match takes of each limit that the ledger still has, by that limit's cell."""
        market = self.plan.market
        index = market.advertiser_index.get(offer.advertiser)
        if index is None:
            return {}
        amounts = [1, _cost(offer), 1, _cost(offer)]  # of each of `KINDS`
        first = CAPACITY if offer.serial == self.serial else TOTAL_CAPACITY
        kinds, count = market.limits.table.shape
        stop = kinds if offer.flight_ms is None else min(kinds, TOTAL_CAPACITY)
        return {kind * count + index: amounts[kind] for kind in range(first, stop)}


def _cost(offer: Offer) -> int:
    return _cost_of_weight(offer.weight)


@lru_cache(maxsize=4096)
def _cost_of_weight(weight: float) -> int:
    return int(cost_in_units(weight))
