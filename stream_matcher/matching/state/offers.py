"""Offers that wait for their real outcome."""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar

import msgspec
from msgspec.structs import replace

from stream_matcher.market.events import Decision
from stream_matcher.market.limits import UNLIMITED
from stream_matcher.matching.state.parts import PartChange

# These are stored in the changelog, by position.


class Offer(msgspec.Struct, tag="offer", array_like=True, omit_defaults=True):
    """It names its advertiser by id, so that it outlives the plan that made it."""

    number: int
    decision: Decision
    advertiser: str
    weight: float
    hold: int  # in millionths of a match
    serial: int  # of its period
    offered_ms: int
    is_backfill: bool
    flight_ms: int | None = None  # the start of its flight, once that has left the ledger

    def missed(self, reason: str | None) -> Decision:
        return replace(self.decision, status="missed", reason=reason)


class Settled(msgspec.Struct, tag="settled", array_like=True):
    number: int


class Leftover(msgspec.Struct, tag="leftover", array_like=True, omit_defaults=True):
    """What an advertiser with open offers can still spend in a period that has ended."""

    serial: int
    advertiser: str
    units: int  # matches
    money: int = UNLIMITED


Entry = Offer | Settled | Leftover


class Offers(PartChange, tag="offers"):
    part: ClassVar[str] = "offers"
    entries: Sequence[Entry]

    @property
    def version(self) -> int:
        has_money = any(isinstance(e, Leftover) and e.money != UNLIMITED for e in self.entries)
        return 2 if has_money else 1

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, rows: slice) -> "Offers":
        return Offers(self.market, self.entries[rows])


class OfferBook:
    """The open offers, oldest first. Every change is an entry, kept in a journal until saved."""

    def __init__(self) -> None:
        self._journal: list[Entry] = []
        self.next_number = 0
        self.leftovers: dict[tuple[int, str], Leftover] = {}
        self._open: OrderedDict[int, Offer] = OrderedDict()
        self._by_id: dict[str, deque[Offer]] = {}
        self._counts: Counter[tuple[int, str]] = Counter()

    def __len__(self) -> int:
        return len(self._open)

    def __iter__(self) -> Iterator[Offer]:
        return iter(self._open.values())

    def oldest(self, impression_id: str) -> Offer | None:
        offers = self._by_id.get(impression_id)
        return offers[0] if offers else None

    def without_leftover(self) -> list[tuple[int, str]]:
        """The periods and advertisers with open offers that have no `Leftover` yet."""
        return [key for key in self._counts if key not in self.leftovers]

    def counts(self, serial: int) -> dict[str, int]:
        """How many of a period's offers each advertiser has open."""
        return {name: count for (period, name), count in self._counts.items() if period == serial}

    def moved(
        self, new_ids: Mapping[str, str], flight_of: Callable[[Offer, str], int | None]
    ) -> "OfferBook":
        """A copy for a new plan, which may have renamed advertisers and changed their flights."""
        book = OfferBook()
        for offer in self:
            name = new_ids.get(offer.advertiser, offer.advertiser)
            book._apply(replace(offer, advertiser=name, flight_ms=flight_of(offer, name)))
        for left in self.leftovers.values():
            book._apply(replace(left, advertiser=new_ids.get(left.advertiser, left.advertiser)))
        book.next_number = self.next_number
        return book

    def save(self, market: str, *, whole: bool) -> Iterator[Offers]:
        entries = [*self, *self.leftovers.values()] if whole else self._journal
        self._journal = []
        if entries:
            yield Offers(market, entries)

    def load(self, change: Offers) -> None:
        for entry in change.entries:
            self._apply(entry)

    def record(self, entry: Entry) -> None:
        self._journal.append(entry)
        self._apply(entry)

    def _apply(self, entry: Entry) -> None:
        if isinstance(entry, Offer):
            self._open[entry.number] = entry
            self._by_id.setdefault(entry.decision.id, deque()).append(entry)
            self._counts[entry.serial, entry.advertiser] += 1
            self.next_number = entry.number + 1
        elif isinstance(entry, Leftover):
            self.leftovers[entry.serial, entry.advertiser] = entry
        else:
            self._remove(self._open.pop(entry.number))

    def _remove(self, offer: Offer) -> None:
        same_id = self._by_id[offer.decision.id]
        same_id.popleft()  # outcomes and timeouts both take the oldest
        if not same_id:
            del self._by_id[offer.decision.id]
        key = offer.serial, offer.advertiser
        self._counts[key] -= 1
        if not self._counts[key]:
            del self._counts[key]
            self.leftovers.pop(key, None)
