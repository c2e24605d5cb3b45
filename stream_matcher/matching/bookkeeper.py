"""What one market remembers, through changes of plan: its ledger, open offers and recent ids."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.market.contracts import BUDGET, CAPACITY, TOTAL_CAPACITY, UNLIMITED
from stream_matcher.market.events import Decision
from stream_matcher.market.money import cost_in_units
from stream_matcher.matching.carry_over import Accounts, Departed, carry_contracts, carry_matches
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
from stream_matcher.matching.state.dedupe import RecentIds
from stream_matcher.matching.state.ledger import POSITION, SERIAL, reset_room
from stream_matcher.matching.state.offers import Leftover, Offer, OfferBook, Settled
from stream_matcher.numerics.arrays import Flags, Ints


@dataclass(frozen=True)
class Limits:
    """What a worker allows a market. A replay has no limits."""

    max_period_jump: int = NO_LIMIT
    max_pending_offers: int = NO_LIMIT


class MarketState:
    """A pure state machine: time is always an argument."""

    def __init__(self, plan: Plan, *, feedback: bool, limits: Limits) -> None:
        self.plan = plan
        self.offers = OfferBook()
        self.departed = Departed()
        self.accounts: Accounts = {}
        self.changed_accounts: set[str] = set()  # until they are saved
        self._limits = limits
        self._makes_offers = feedback and not plan.market.is_sure
        self.engine = Engine(plan, feedback=feedback, max_period_jump=limits.max_period_jump)
        self._writer = DecisionWriter(plan)

    @property
    def serial(self) -> int:
        """The number of periods begun so far."""
        return int(self.engine.ledger.clock[SERIAL])

    def decide(
        self,
        ids: Sequence[str],
        types: list[str],
        times_ms: ArrayLike,
        periods: ArrayLike,
        now_ms: int,
        has_id: Flags | None = None,
    ) -> list[Decision]:
        """A decision for each impression. One whose period is too far ahead has position -1.

        `has_id` is false where an id is not the impression's own. Offers time out from `now_ms`.
        """
        return list(self.decide_batch(ids, types, times_ms, periods, now_ms, has_id))

    def decide_batch(
        self,
        ids: Sequence[str],
        types: list[str],
        times_ms: ArrayLike,
        periods: ArrayLike,
        now_ms: int,
        has_id: Flags | None = None,
    ) -> Decisions:
        """The same decisions, as columns."""
        has_offers = self._makes_offers or len(self.offers) > 0
        before = (self.serial, self._left()) if has_offers else None
        decided = self.engine.decide(
            self.engine.types.indices(types),
            times_ms=times_ms,
            periods=periods,
            ids=ids,
            has_id=has_id,
            offers_left=self._limits.max_pending_offers - len(self.offers),
        )
        decisions = self._writer.describe(decided, ids, types)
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

    def continue_from(self, old: "MarketState") -> None:
        """Go on, in mid-period, from where the market stood under another plan."""
        self.departed = carry_matches(old.engine, old.departed, self.engine)
        self.accounts = carry_contracts(old.engine, old.accounts, self.engine)
        self._continue_period(old.engine.ledger.clock, old.offers, old.engine.recent_ids)

    def begin_period(self, time_ms: int, period: int) -> None:
        """Before the first impression, open the period that one with these fields would open."""
        trial = Engine(self.plan)
        trial.decide([0], times_ms=time_ms, periods=period)
        self.engine.ledger.clock[:] = trial.ledger.clock
        self.engine.ledger.clock[POSITION] = 0

    def continue_from_lost_plan(self, clock: Ints, offers: OfferBook, ids: RecentIds) -> None:
        """Go on from a plan that is lost. Its spend cannot be told apart, so all count as full."""
        self._continue_period(clock, offers, ids, is_full=bool(clock[SERIAL]))

    def count_as_full(self) -> None:
        """Let no advertiser spend any more in this period."""
        self.continue_from_lost_plan(self.engine.ledger.clock, self.offers, self.engine.recent_ids)

    def _continue_period(
        self, clock: Ints, offers: OfferBook, ids: RecentIds, *, is_full: bool = False
    ) -> None:
        engine, ledger = self.engine, self.engine.ledger
        if self.plan.market.settings.dedupe_ms is not None:
            engine.recent_ids = ids
        ledger.clock[:] = clock
        if engine.calendar and clock[SERIAL]:
            start_ms = engine.period_start_ms
            period = None if start_ms is None else engine.calendar.number(start_ms)
            ledger.allowance[:] = engine.calendar.allowance(period).ravel()
        if is_full:
            ledger.used[:] = np.where(ledger.allowance == UNLIMITED, 0, ledger.allowance)
        reset_room(ledger)
        self.offers = offers
        for offer in offers:
            self._hold(offer, 1)
        if isinstance(rule := engine.stage.rule, StatefulRule):
            rule.resume(ledger.rule_state, np.minimum(ledger.spent, self.plan.market.capacity))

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
                is_first = serial == first_serial
                units = first_left[CAPACITY, index] if is_first else market.capacity[index]
                leftover.units = int(units) - matches[serial, index]
                if market.contracts:
                    funds = (
                        first_left[BUDGET, index] if is_first else market.contracts.budget[index]
                    )
                    leftover.money = int(funds) - money[serial, index]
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
        if index is not None:
            counters[COUNTER_CELLS + index] += offer.weight
        if (account := self.accounts.get(offer.advertiser)) and index is None:
            account.total_matches += 1
            account.total_money += _cost(offer)
            self.changed_accounts.add(offer.advertiser)
        return True

    def _close(self, offer: Offer, reason: str | None) -> Decision:
        self._hold(offer, -1)
        self.offers.record(Settled(offer.number))
        return offer.missed(reason)

    def _hold(self, offer: Offer, times: int) -> None:
        """Take an offer's room, or with -1 give it back."""
        ledger = self.engine.ledger
        for at, amount in self._amounts(offer).items():
            change = times * (offer.hold if at < len(ledger.spent) else amount)
            ledger.room[at] -= change
            if self.plan.backfill and not offer.is_backfill:
                ledger.rule_room[at] -= change

    def _amounts(self, offer: Offer) -> dict[int, int]:
        """What a match takes of each limit that the ledger still has, by that limit's cell."""
        market = self.plan.market
        index = market.advertiser_index.get(offer.advertiser)
        if index is None:
            return {}
        amounts = [1, _cost(offer)] * 2 if market.contracts else [1]
        first = CAPACITY if offer.serial == self.serial else TOTAL_CAPACITY
        count = len(market.advertisers)
        return {limit * count + index: amounts[limit] for limit in range(first, len(amounts))}


def _cost(offer: Offer) -> int:
    return _cost_of_weight(offer.weight)


@lru_cache(maxsize=4096)
def _cost_of_weight(weight: float) -> int:
    return int(cost_in_units(weight))
