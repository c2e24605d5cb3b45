"""What one market remembers, through changes of plan: its ledger, open offers and recent ids."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.market.events import Decision
from stream_matcher.matching.counters import COUNT_CLOSED_VALUE, COUNT_VALUE
from stream_matcher.matching.decisions import DecisionWriter
from stream_matcher.matching.dedupe import RecentIds
from stream_matcher.matching.engine import NO_LIMIT, Decided, Engine
from stream_matcher.matching.ledger import POSITION, SERIAL
from stream_matcher.matching.offers import Leftover, Offer, OfferBook, Settled
from stream_matcher.matching.plan import Plan
from stream_matcher.matching.results import BACKFILL_OFFERED, MATCHED, OFFERED
from stream_matcher.matching.rule import UNIT, StatefulRule
from stream_matcher.numerics.arrays import Flags, Ints


@dataclass(frozen=True)
class Limits:
    """What a worker allows a market. A replay has no limits."""

    max_period_jump: int = NO_LIMIT
    max_pending_offers: int = NO_LIMIT


class Departed(msgspec.Struct, array_like=True):
    """The spend of advertisers that a new plan dropped, in case the next brings them back."""

    serial: int = 0
    spent: dict[str, int] = {}


class MarketState:
    """A pure state machine: time is always an argument."""

    def __init__(self, plan: Plan, *, feedback: bool, limits: Limits) -> None:
        self.plan = plan
        self.offers = OfferBook()
        self.departed = Departed()
        self._limits = limits
        self._makes_offers = feedback and bool((plan.market.probability < 1).any())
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
        has_offers = self._makes_offers or len(self.offers) > 0
        before = (self.serial, self.engine.ledger.spent.copy()) if has_offers else None
        decided = self.engine.decide(
            self.engine.type_indices(types),
            times_ms=times_ms,
            periods=periods,
            ids=ids,
            has_id=has_id,
            offers_left=self._limits.max_pending_offers - len(self.offers),
        )
        decisions = self._writer.describe(decided, ids, types)
        if before is not None:
            self._open_offers(decided, decisions, now_ms)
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
        ledger, was = self.engine.ledger, old.engine.ledger
        market, old_market = self.plan.market, old.plan.market
        spent = dict(old.departed.spent) if old.departed.serial == old.serial else {}
        # Names seldom change, and looking them all up would hold back a large market's decisions.
        if market.advertisers == old_market.advertisers:
            ledger.spent[:] = was.spent
        else:
            spent |= _by_name(old_market.advertisers, was.spent)
            _fill(ledger.spent, self._advertiser_index, spent)
        self.departed = Departed(
            old.serial, {name: n for name, n in spent.items() if name not in self._advertiser_index}
        )
        if market.types == old_market.types:
            ledger.arrived[:] = was.arrived
        else:
            _fill(ledger.arrived, market.type_index, _by_name(old_market.types, was.arrived))
        ledger.value[:] = was.value
        self._continue_period(was.clock, old.offers, old.engine.recent_ids)

    def begin_period(self, time_ms: int, period: int) -> None:
        """Before the first impression, open the period that one with these fields would open."""
        trial = Engine(self.plan)
        trial.decide([0], times_ms=time_ms, periods=period)
        self.engine.ledger.clock[:] = trial.ledger.clock
        self.engine.ledger.clock[POSITION] = 0

    def continue_from_lost_plan(self, clock: Ints, offers: OfferBook, ids: RecentIds) -> None:
        """Go on from a plan that is lost. Its spend cannot be told apart, so all count as full."""
        if clock[SERIAL]:
            self.engine.ledger.spent[:] = self.plan.market.capacity
        self._continue_period(clock, offers, ids)

    def count_as_full(self) -> None:
        """Let no advertiser spend any more in this period."""
        self.continue_from_lost_plan(self.engine.ledger.clock, self.offers, self.engine.recent_ids)

    def _continue_period(self, clock: Ints, offers: OfferBook, ids: RecentIds) -> None:
        if self.plan.market.settings.dedupe_ms is not None:
            self.engine.recent_ids = ids
        ledger = self.engine.ledger
        ledger.clock[:] = clock
        ledger.room[:] = ledger.rule_room[:] = (self.plan.market.capacity - ledger.spent) * UNIT
        self.offers = offers
        for offer in offers:
            self._move_room(offer, -offer.hold)
        if isinstance(self.plan.rule, StatefulRule):
            self.plan.rule.resume(
                ledger.rule_state, np.minimum(ledger.spent, self.plan.market.capacity)
            )

    @cached_property
    def _advertiser_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.plan.market.advertisers)}

    def _open_offers(self, decided: Decided, decisions: list[Decision], now_ms: int) -> None:
        market, result = self.plan.market, decided.result
        rows = np.flatnonzero((result == OFFERED) | (result == BACKFILL_OFFERED))
        edges = decided.edge[rows]
        for row, advertiser, weight, hold, serial, kind in zip(
            rows.tolist(),
            market.edge_advertiser[edges].tolist(),
            market.weight[edges].tolist(),
            self.engine.graph.hold[edges].tolist(),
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

    def _note_leftovers(self, decided: Decided, first_serial: int, first_spent: Ints) -> None:
        """The ledger has forgotten the periods that this batch ended, which offers still need."""
        market = self.plan.market
        is_match = decided.result == MATCHED
        matched = market.edge_advertiser[decided.edge[is_match]]
        in_batch = Counter(zip(decided.serial[is_match].tolist(), matched.tolist(), strict=True))
        for serial, name in self.offers.without_leftover():
            if serial == self.serial:
                continue
            units, index = 0, self._advertiser_index.get(name)
            if index is not None:
                earlier = first_spent[index] if serial == first_serial else 0
                units = int(market.capacity[index] - earlier) - in_batch[serial, index]
            self.offers.record(Leftover(serial, name, units))

    def _charge(self, offer: Offer) -> bool:
        """Spend a unit of the offer's own period, if the advertiser has one left."""
        ledger, counters = self.engine.ledger, self.engine.counters
        if offer.serial == self.serial:
            index = self._advertiser_index.get(offer.advertiser)
            if index is None or ledger.spent[index] >= self.plan.market.capacity[index]:
                return False
            ledger.spent[index] += 1
            ledger.value[0] += offer.weight
            self._move_room(offer, -UNIT)
        else:
            units = self.offers.leftovers.get((offer.serial, offer.advertiser), 0)
            if units <= 0:
                return False
            self.offers.record(Leftover(offer.serial, offer.advertiser, units - 1))
            counters[COUNT_CLOSED_VALUE] += offer.weight
        counters[COUNT_VALUE] += offer.weight
        return True

    def _close(self, offer: Offer, reason: str | None) -> Decision:
        self._move_room(offer, offer.hold)
        self.offers.record(Settled(offer.number))
        return offer.missed(reason)

    def _move_room(self, offer: Offer, change: int) -> None:
        index = self._advertiser_index.get(offer.advertiser)
        if offer.serial == self.serial and index is not None:
            self.engine.ledger.room[index] += change
            if self.plan.backfill and not offer.is_backfill:
                self.engine.ledger.rule_room[index] += change


def _by_name(names: Sequence[str], counts: Ints) -> dict[str, int]:
    used = np.flatnonzero(counts)
    return dict(zip(map(names.__getitem__, used.tolist()), counts[used].tolist(), strict=True))


def _fill(counts: Ints, index: dict[str, int], by_name: dict[str, int]) -> None:
    kept = [name for name in by_name if name in index]
    counts[[index[name] for name in kept]] = [by_name[name] for name in kept]
