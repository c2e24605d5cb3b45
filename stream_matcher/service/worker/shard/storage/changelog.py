"""The table's changelog: what a transaction changed, and the state that those changes add up to.

A market's ledger can have millions of cells, so a change lists only the cells that moved. Now and
then a shard writes all of its state and trims what came before, which bounds a recovery.
"""

from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass, field
from typing import Annotated

import msgspec
import numpy as np

from stream_matcher.errors import ServiceError
from stream_matcher.market.contracts import UNLIMITED
from stream_matcher.matching.carry_over import Accounts, Departed
from stream_matcher.matching.state.dedupe import RecentIds
from stream_matcher.matching.state.offers import Entry, Leftover, OfferBook
from stream_matcher.numerics.arrays import Ints
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.batch_limits import MAX_BATCH_BYTES
from stream_matcher.service.worker.shard.storage.loss import Loss

_ENTRY_BYTES = 16


class Checkpoint(msgspec.Struct, tag="checkpoint", array_like=True):
    """The input offsets. They commit with the state, so the two cannot disagree."""

    shards: int
    resume_offset: int = 0  # on the routed topic: the first record that is not wholly decided
    read_offset: int = 0  # markers before it have been applied
    released: dict[str, int] = {}  # for each source, the offset below which all is decided
    # Earlier releases neither write these nor read them.
    market_count: int | None = None  # fewer after a recovery means that the start was deleted
    routed_id: str | None = None
    loss: Loss = msgspec.field(default_factory=Loss)


class Opened(msgspec.Struct, tag="opened", array_like=True, omit_defaults=True):
    """Starts a market from nothing: all cells 0, no offers."""

    market: str
    publication: wire.Publication
    active_since_ms: int
    cell_count: Annotated[int, msgspec.Meta(le=2**31)]  # as far as the indices of `Cells` reach
    keeps_ids: bool = False  # those of `dedupe`, so that a new plan need not write them again
    plan_version: int = 1  # the cells of a newer plan would be lost on an older worker


class Cells(msgspec.Struct, tag="cells", array_like=True):
    market: str
    indices: bytes  # little-endian int32
    values: bytes  # little-endian int64

    def __len__(self) -> int:
        return len(self.indices) // 4

    def __getitem__(self, part: slice) -> "Cells":
        start, stop, _ = part.indices(len(self))
        return Cells(
            self.market, self.indices[4 * start : 4 * stop], self.values[8 * start : 8 * stop]
        )


class Offers(msgspec.Struct, tag="offers", array_like=True):
    market: str
    entries: Sequence[Entry]

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, part: slice) -> "Offers":
        return Offers(self.market, self.entries[part])


class Departures(msgspec.Struct, tag="departures", array_like=True):
    market: str
    departed: Departed

    def __len__(self) -> int:
        return len(self.departed.spent)

    def __getitem__(self, part: slice) -> "Departures":
        spent = dict(list(self.departed.spent.items())[part])
        return Departures(self.market, Departed(self.departed.serial, spent))


class KeptAccounts(msgspec.Struct, tag="accounts", array_like=True):
    market: str
    accounts: Accounts

    def __len__(self) -> int:
        return len(self.accounts)

    def __getitem__(self, part: slice) -> "KeptAccounts":
        return KeptAccounts(self.market, dict(list(self.accounts.items())[part]))


class Remembered(msgspec.Struct, tag="remembered", array_like=True):
    """The market's recent ids are now the newest `kept` of those before, and then `entries`."""

    market: str
    kept: Annotated[int, msgspec.Meta(ge=0)]
    entries: bytes  # little-endian int64: each id's XXH3 digest, and its time

    def __len__(self) -> int:
        return len(self.entries) // _ENTRY_BYTES

    def __getitem__(self, part: slice) -> "Remembered":
        start, stop, _ = part.indices(len(self))
        entries = self.entries[_ENTRY_BYTES * start : _ENTRY_BYTES * stop]
        return Remembered(self.market, self.kept + start, entries)


class Retired(msgspec.Struct, tag="retired", array_like=True):
    market: str


Change = Checkpoint | Opened | Cells | Offers | Departures | KeptAccounts | Remembered | Retired

NEWEST_VERSION = 2

_decoder = msgspec.msgpack.Decoder(list[Change])


@dataclass
class SavedMarket:
    """A market as the changelog has it."""

    publication: wire.Publication
    active_since_ms: int
    cells: Ints
    offers: OfferBook = field(default_factory=OfferBook)
    departed: Departed = field(default_factory=Departed)
    recent_ids: RecentIds = field(default_factory=RecentIds)
    accounts: Accounts = field(default_factory=dict)
    plan_version: int = 1

    def all_changes(self, *, has_saved_ids: bool = False) -> Iterator[Change]:
        name = self.publication.market
        keeps_ids = has_saved_ids and len(self.recent_ids) > 0
        yield Opened(
            name,
            self.publication,
            self.active_since_ms,
            len(self.cells),
            keeps_ids,
            self.plan_version,
        )
        if not keeps_ids:
            yield from id_changes(name, self.recent_ids, self.recent_ids.entries)
        yield from cell_changes(name, self.cells, np.flatnonzero(self.cells))
        yield from offer_changes(name, self.offers.entries())
        if self.departed.spent:
            yield Departures(name, self.departed)
        if self.accounts:
            yield KeptAccounts(name, self.accounts)


@dataclass
class SavedShard:
    checkpoint: Checkpoint
    markets: dict[str, SavedMarket] = field(default_factory=dict)
    size_bytes: int = 0
    has_checkpoint: bool = False  # of its own, in place of the first
    # A broker that crashes can forget a trim whose older segments it has deleted. The changelog
    # then starts with changes to markets that only a later snapshot opens.
    unopened: set[str] = field(default_factory=set)

    def apply(self, record: bytes | None) -> None:
        """Raises `ServiceError` for a record that no worker could have written."""
        self.size_bytes += len(record or b"")
        try:
            for change in wire.decode(record, _decoder, NEWEST_VERSION):
                self._apply(change)
        except (ValueError, LookupError, MemoryError) as error:
            raise ServiceError(f"a record of the changelog is corrupt: {error!r}") from None

    def _apply(self, change: Change) -> None:
        match change:
            case Checkpoint():
                self.checkpoint, self.has_checkpoint = change, True
            case (
                Cells(name)
                | Offers(name)
                | Departures(name)
                | KeptAccounts(name)
                | Remembered(name)
            ) if name not in self.markets:
                self.unopened.add(name)
            case Opened(name, publication, since_ms, cell_count, keeps_ids, plan_version):
                self.unopened.discard(name)
                opened = SavedMarket(publication, since_ms, np.zeros(cell_count, np.int64))
                opened.plan_version = plan_version
                if keeps_ids and name in self.markets:
                    opened.recent_ids = self.markets[name].recent_ids
                self.markets[name] = opened
            case Cells(name, indices, values):
                self.markets[name].cells[np.frombuffer(indices, "<u4")] = np.frombuffer(
                    values, "<i8"
                )
            case Offers(name, entries):
                for entry in entries:
                    self.markets[name].offers.apply(entry)
            case Departures(name, departed):
                self.markets[name].departed.serial = departed.serial
                self.markets[name].departed.spent |= departed.spent
            case KeptAccounts(name, accounts):
                self.markets[name].accounts |= accounts
            case Remembered(name, kept, entries):
                rows = np.frombuffer(entries, "<i8").reshape(-1, 2)
                self.markets[name].recent_ids.restore(kept, rows)
            case Retired(name):
                self.unopened.discard(name)
                self.markets.pop(name, None)


def cell_changes(market: str, cells: Ints, indices: Ints) -> Iterator[Cells]:
    if len(indices):
        yield Cells(market, indices.astype("<i4").tobytes(), cells[indices].astype("<i8").tobytes())


def offer_changes(market: str, entries: list[Entry]) -> Iterator[Offers]:
    if entries:
        yield Offers(market, entries)


def id_changes(market: str, recent: RecentIds, newest: Ints) -> Iterator[Remembered]:
    if len(newest):
        yield Remembered(market, len(recent) - len(newest), newest.astype("<i8").tobytes())


def _oldest_version_with(change: Change) -> int:
    """So that older workers can take over a shard that uses nothing new, and no other."""
    match change:
        case Checkpoint():
            is_new = bool(change.loss)
        case Opened():
            is_new = change.plan_version > 1
        case Offers():
            is_new = any(isinstance(e, Leftover) and e.money != UNLIMITED for e in change.entries)
        case _:
            is_new = isinstance(change, KeptAccounts | Remembered)
    return 2 if is_new else 1


def encode_changes(changes: Sequence[Change], max_bytes: int = MAX_BATCH_BYTES) -> Iterator[bytes]:
    """Records of at most `max_bytes`. A change that has a length is cut in parts if need be."""
    record = wire.encode(changes, max(map(_oldest_version_with, changes)))
    first, count = changes[0], len(changes)
    if len(record) <= max_bytes:
        yield record
    elif count > 1:
        for part in wire.slices_to_fit(count, len(record), max_bytes):
            yield from encode_changes(changes[part], max_bytes)
    elif isinstance(first, Sized) and len(first) > 1:
        for part in wire.slices_to_fit(len(first), len(record), max_bytes):
            yield from encode_changes([first[part]], max_bytes)
    else:
        yield record
