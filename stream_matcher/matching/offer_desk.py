"""The life of an offer: it holds room, and is then charged to its period and flight, or missed."""

from collections import Counter
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

import msgspec
import numpy as np

from stream_matcher.market.events import Decision
from stream_matcher.market.limits import BUDGET, CAPACITY, TOTAL_CAPACITY, UNLIMITED
from stream_matcher.market.money import cost_in_units
from stream_matcher.matching.loop.engine import Decided, Engine
from stream_matcher.matching.results import (
    BACKFILL_OFFERED,
    COUNT_CLOSED_VALUE,
    COUNT_VALUE,
    COUNTER_CELLS,
    MATCHED,
    OFFERED,
)
from stream_matcher.matching.rule import UNIT
from stream_matcher.matching.state.offers import Leftover, Offer, OfferBook, Settled
from stream_matcher.numerics.arrays import Ints


class Standing(NamedTuple):
    """Where the open period stood before a batch, which may end it."""

    serial: int
    left: Ints  # what was not yet spent of each limit


class OfferDesk:
    """Keeps an engine's ledger in step with its open offers. All state is the engine's."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._market = engine, engine.plan.market

    @property
    def _offers(self) -> OfferBook:
        return self._engine.state.offers

    def standing(self) -> Standing:
        return Standing(self._engine.serial, self._market.limits.table - self._engine.ledger.spent)

    def take_offers(
        self, decided: Decided, decisions: list[Decision], before: Standing, now_ms: int
    ) -> None:
        """Those of a batch that the engine has just decided, and so holds room for."""
        self._record_offers(decided, decisions, now_ms)
        if self._engine.serial != before.serial:
            self._note_leftovers(decided, before)

    def hold_open_offers(self) -> None:
        """In a ledger whose room was worked out afresh."""
        for offer in self._offers:
            self._hold(offer, 1)

    def settle(self, impression_id: str, success: bool) -> Decision | None:
        offer = self._offers.oldest(impression_id)
        if offer is None:
            return None
        if success and self._charge(offer):
            settlement = self._close(offer, reason=None)
            return msgspec.structs.replace(settlement, status="matched", value=offer.weight)
        return self._miss([offer], reason="no_capacity" if success else None)[0]

    def expire(self, now_ms: int) -> list[Decision]:
        deadline_ms = now_ms - self._market.settings.offer_timeout_ms
        due = list(takewhile(lambda offer: offer.offered_ms <= deadline_ms, self._offers))
        return self._miss(due, reason="timeout")

    def _record_offers(self, decided: Decided, decisions: list[Decision], now_ms: int) -> None:
        market, graph, result = self._market, decided.graph, decided.result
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
            self._offers.record(
                Offer(
                    number=self._offers.next_number,
                    decision=decisions[row],
                    advertiser=market.advertisers[advertiser],
                    weight=weight,
                    hold=hold,
                    serial=serial,
                    offered_ms=now_ms,
                    is_backfill=kind == BACKFILL_OFFERED,
                )
            )

    def _note_leftovers(self, decided: Decided, before: Standing) -> None:
        """The ledger has forgotten the periods that this batch ended, which offers still need."""
        market, rows = self._market, np.flatnonzero(decided.result == MATCHED)
        matches: Counter[tuple[int, int]] = Counter()
        money: Counter[tuple[int, int]] = Counter()
        owners = zip(decided.serial[rows].tolist(), decided.advertiser[rows].tolist(), strict=True)
        for owner, cost in zip(owners, cost_in_units(decided.value[rows]).tolist(), strict=True):
            matches[owner] += 1
            money[owner] += cost
        for serial, name in self._offers.without_leftover():
            if serial == self._engine.serial:
                continue
            leftover, index = Leftover(serial, name, 0), market.advertiser_index.get(name)
            if index is not None:
                left = before.left if serial == before.serial else market.limits.table
                leftover.units = int(left[CAPACITY, index]) - matches[serial, index]
                if not market.limits.is_plain:
                    leftover.money = int(left[BUDGET, index]) - money[serial, index]
            self._offers.record(leftover)

    def _charge(self, offer: Offer) -> bool:
        """Spend a match of the offer's own period and flight, if that fits their limits.

        The pace is not asked, since the offer was within it when it was made.
        """
        ledger, counters, cost = self._engine.ledger, self._engine.counters, _cost(offer)
        index = self._market.advertiser_index.get(offer.advertiser)
        amounts, limits = self._amounts_by_cell(offer), self._market.limits.table.ravel()
        is_late = offer.serial != self._engine.serial
        left = self._offers.leftovers.get((offer.serial, offer.advertiser))
        fits = all(ledger.used[at] + amount <= limits[at] for at, amount in amounts.items())
        fits &= bool(left and left.units > 0 and left.money >= cost) if is_late else bool(amounts)
        if not fits or not self._engine.state.accounts.charge(
            offer.advertiser, offer.flight_ms, cost
        ):
            return False
        if is_late and left:
            money = left.money if left.money == UNLIMITED else left.money - cost
            self._offers.record(Leftover(left.serial, left.advertiser, left.units - 1, money))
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
        if (
            any(offer.serial != self._engine.serial for offer in offers)
            and self._engine.is_ahead().any()
        ):
            self._engine.pace()
        return settlements

    def _close(self, offer: Offer, reason: str | None) -> Decision:
        self._hold(offer, -1)
        self._offers.record(Settled(offer.number))
        return offer.missed(reason)

    def _hold(self, offer: Offer, times: int) -> None:
        """Take an offer's room, or with -1 give it back."""
        ledger = self._engine.ledger
        for at, amount in self._amounts_by_cell(offer).items():
            change = times * (offer.hold if at < len(ledger.matches) else amount)
            ledger.room[at] -= change
            if self._engine.plan.backfill and not offer.is_backfill:
                ledger.rule_room[at] -= change

    def _amounts_by_cell(self, offer: Offer) -> dict[int, int]:
        """What a match takes of each limit that the ledger still has, by that limit's cell."""
        market = self._market
        index = market.advertiser_index.get(offer.advertiser)
        if index is None:
            return {}
        amounts = [1, _cost(offer), 1, _cost(offer)]  # of each of `KINDS`
        first = CAPACITY if offer.serial == self._engine.serial else TOTAL_CAPACITY
        kinds, count = market.limits.table.shape
        stop = kinds if offer.flight_ms is None else min(kinds, TOTAL_CAPACITY)
        return {kind * count + index: amounts[kind] for kind in range(first, stop)}


def _cost(offer: Offer) -> int:
    return _cost_of_weight(offer.weight)


@lru_cache(maxsize=4096)
def _cost_of_weight(weight: float) -> int:
    return int(cost_in_units(weight))
