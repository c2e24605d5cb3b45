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
from stream_matcher.matching.offers import Entry, OfferBook
from stream_matcher.matching.state import Departed
from stream_matcher.numerics.arrays import Ints
from stream_matcher.service import wire
from stream_matcher.service.kafka.limits import MAX_BATCH_BYTES


class Checkpoint(msgspec.Struct, tag="checkpoint", array_like=True):
    """The input offsets. They commit with the state, so the two cannot disagree."""

    shards: int
    resume_offset: int = 0  # on the routed topic: the first record that is not wholly decided
    read_offset: int = 0  # markers before it have been applied
    released: dict[str, int] = {}  # for each source, the offset below which all is decided


class Opened(msgspec.Struct, tag="opened", array_like=True):
    """Starts a market from nothing: all cells 0, no offers."""

    market: str
    publication: wire.Publication
    active_since_ms: int
    cell_count: Annotated[int, msgspec.Meta(le=2**31)]  # as far as the indices of `Cells` reach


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


class Retired(msgspec.Struct, tag="retired", array_like=True):
    market: str


Change = Checkpoint | Opened | Cells | Offers | Departures | Retired

_decoder = msgspec.msgpack.Decoder(list[Change])


@dataclass
class SavedMarket:
    """A market as the changelog has it."""

    publication: wire.Publication
    active_since_ms: int
    cells: Ints
    offers: OfferBook = field(default_factory=OfferBook)
    departed: Departed = field(default_factory=Departed)

    def all_changes(self) -> Iterator[Change]:
        name = self.publication.market
        yield Opened(name, self.publication, self.active_since_ms, len(self.cells))
        yield from cell_changes(name, self.cells, np.flatnonzero(self.cells))
        yield from offer_changes(name, self.offers.entries())
        if self.departed.spent:
            yield Departures(name, self.departed)


@dataclass
class SavedShard:
    checkpoint: Checkpoint
    markets: dict[str, SavedMarket] = field(default_factory=dict)
    size_bytes: int = 0
    # A broker that crashes can forget a trim whose older segments it has deleted. The changelog
    # then starts with changes to markets that only a later snapshot opens.
    unopened: set[str] = field(default_factory=set)

    def apply(self, record: bytes | None) -> None:
        """Raises `ServiceError` for a record that no worker could have written."""
        self.size_bytes += len(record or b"")
        try:
            for change in wire.decode(record, _decoder):
                self._apply(change)
        except (ValueError, LookupError, MemoryError) as error:
            raise ServiceError(f"a record of the changelog is corrupt: {error!r}") from None

    def _apply(self, change: Change) -> None:
        match change:
            case Checkpoint():
                self.checkpoint = change
            case Cells(name) | Offers(name) | Departures(name) if name not in self.markets:
                self.unopened.add(name)
            case Opened(name, publication, since_ms, cell_count):
                self.unopened.discard(name)
                self.markets[name] = SavedMarket(
                    publication, since_ms, np.zeros(cell_count, np.int64)
                )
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
            case Retired(name):
                self.unopened.discard(name)
                self.markets.pop(name, None)


def cell_changes(market: str, cells: Ints, indices: Ints) -> Iterator[Cells]:
    if len(indices):
        yield Cells(market, indices.astype("<i4").tobytes(), cells[indices].astype("<i8").tobytes())


def offer_changes(market: str, entries: list[Entry]) -> Iterator[Offers]:
    if entries:
        yield Offers(market, entries)


def encode_changes(changes: Sequence[Change], max_bytes: int = MAX_BATCH_BYTES) -> Iterator[bytes]:
    """Records of at most `max_bytes`. A change that has a length is cut in parts if need be."""
    record = wire.encode(changes)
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
