"""Decides one market's impressions, settles its offers, and takes over from another plan."""

from collections import Counter
from functools import lru_cache
from itertools import takewhile

import msgspec
import numpy as np

from stream_matcher.market.events import Decision
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.limits import BUDGET, CAPACITY, TOTAL_CAPACITY, UNLIMITED
from stream_matcher.market.money import cost_in_units
from stream_matcher.matching.carry_over import carry_spend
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
from stream_matcher.matching.state.ledger import CLOCK_CELLS, POSITION, SERIAL, reset_room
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
        if not success:
            return self._close(offer, reason=None)
        if not self._charge(offer):
            return self._close(offer, reason="no_capacity")
        settlement = self._close(offer, reason=None)
        return msgspec.structs.replace(settlement, status="matched", value=offer.weight)

    def expire(self, now_ms: int) -> list[Decision]:
        """Settle the offers that have timed out, oldest first."""
        deadline_ms = now_ms - self.plan.market.settings.offer_timeout_ms
        due = list(takewhile(lambda offer: offer.offered_ms <= deadline_ms, self.offers))
        return [self._close(offer, reason="timeout") for offer in due]

    def continue_from(self, old: "Allocator") -> None:
        """Go on, in mid-period, from where the market stood under another plan."""
        carry_spend(old.engine, self.engine)
        self._continue_period(old.state)

    def continue_from_lost_plan(self, old: MarketState) -> None:
        """Without its plan, a ledger's spend cannot be told apart. So all count as full."""
        planned, accounts = self.plan.market.advertiser_index, old.accounts.by_advertiser
        self.state.accounts = Accounts({n: accounts[n] for n in accounts if n not in planned})
        self._continue_period(old, is_full=bool(old.cells.array[SERIAL]))

    def begin_period(self, time_ms: int, period: int) -> None:
        """Before the first impression, open the period that one with these fields would open."""
        trial = Engine(self.plan)
        trial.decide(Impressions.of(self.plan.market.types[:1], time_ms=time_ms, period=period))
        self.engine.ledger.clock[:] = trial.ledger.clock
        self.engine.ledger.clock[POSITION] = 0

    def count_as_full(self) -> None:
        """Let no advertiser spend any more in this period."""
        self._continue_period(self.state, is_full=bool(self.serial))

    def _continue_period(self, old: MarketState, *, is_full: bool = False) -> None:
        engine, ledger = self.engine, self.engine.ledger
        if self.plan.market.settings.dedupe_ms is not None:
            self.state.recent_ids = old.recent_ids
        ledger.clock[:] = old.cells.array[:CLOCK_CELLS]
        if self.serial:
            start_ms = engine.period_start_ms
            period = None if start_ms is None else engine.calendar.number(start_ms)
            ledger.allowance[:] = engine.calendar.allowance(period).ravel()[: len(ledger.used)]
        if is_full:
            ledger.used[:] = np.where(ledger.allowance == UNLIMITED, 0, ledger.allowance)
        reset_room(ledger)
        self.state.offers = old.offers
        for offer in self.offers:
            self._hold(offer, 1)
        if isinstance(rule := engine.stage.rule, StatefulRule):
            rule.resume(ledger.rule_state, np.minimum(ledger.matches, self.plan.market.capacity))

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
        return ledger.by_limit(ledger.allowance - ledger.used)

    def _charge(self, offer: Offer) -> bool:
        """Spend a match of the offer's own period, if that fits the advertiser's limits."""
        ledger, counters = self.engine.ledger, self.engine.counters
        index = self.plan.market.advertiser_index.get(offer.advertiser)
        amounts = self._amounts(offer)
        if any(ledger.used[at] + amount > ledger.allowance[at] for at, amount in amounts.items()):
            return False
        if offer.serial == self.serial:
            if index is None:
                return False
            ledger.value[0] += offer.weight
        else:
            left, cost = self.offers.leftovers.get((offer.serial, offer.advertiser)), _cost(offer)
            if left is None or left.units <= 0 or left.money < cost:
                return False
            money = left.money if left.money == UNLIMITED else left.money - cost
            self.offers.record(Leftover(left.serial, left.advertiser, left.units - 1, money))
            counters[COUNT_CLOSED_VALUE] += offer.weight
        for at, amount in amounts.items():
            ledger.used[at] += amount
        self._hold(msgspec.structs.replace(offer, hold=UNIT), 1)
        counters[COUNT_VALUE] += offer.weight
        if index is None:
            self.state.accounts.charge(offer.advertiser, _cost(offer))
        else:
            counters[COUNTER_CELLS + index] += offer.weight
        return True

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
        return {kind * count + index: amounts[kind] for kind in range(first, kinds)}


def _cost(offer: Offer) -> int:
    return _cost_of_weight(offer.weight)


@lru_cache(maxsize=4096)
def _cost_of_weight(weight: float) -> int:
    return int(cost_in_units(weight))
