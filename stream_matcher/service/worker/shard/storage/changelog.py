"""The table's changelog: what a transaction changed, and the state that those changes add up to.

Each part of a market's state saves and loads its own changes. Now and then a shard writes all of
its state and trims what came before, which bounds a recovery.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Annotated

import msgspec

from stream_matcher.errors import ServiceError
from stream_matcher.matching.state.ledger import LedgerCells
from stream_matcher.matching.state.market_state import MarketState, StateChange
from stream_matcher.matching.state.parts import PartChange
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.cluster import MAX_BATCH_BYTES
from stream_matcher.service.worker.shard.storage.loss import Loss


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

    @property
    def version(self) -> int:
        return 2 if self.loss else 1


class Opened(msgspec.Struct, tag="opened", array_like=True, omit_defaults=True):
    """Starts a market from nothing: all cells 0, no offers."""

    market: str
    publication: wire.Publication
    active_since_ms: int
    cell_count: Annotated[int, msgspec.Meta(le=2**31)]  # as far as the indices of `Cells` reach
    keeps_ids: bool = False  # those of `dedupe`, so that a new plan need not write them again
    plan_version: int = 1  # the cells of a newer plan would be lost on an older worker

    @property
    def version(self) -> int:
        return self.plan_version


class Retired(msgspec.Struct, tag="retired", array_like=True):
    market: str

    @property
    def version(self) -> int:
        return 1


Change = Checkpoint | Opened | Retired | PartChange

NEWEST_VERSION = 3

_decoder = msgspec.msgpack.Decoder(list[Checkpoint | Opened | Retired | StateChange])


@dataclass
class SavedMarket:
    """A market's state, and the plan that it is kept under."""

    publication: wire.Publication
    active_since_ms: int
    plan_version: int
    state: MarketState

    def all_changes(self, *, has_saved_ids: bool = False) -> Iterator[Change]:
        name, cell_count = self.publication.market, len(self.state.cells.array)
        keeps_ids = has_saved_ids and len(self.state.recent_ids) > 0
        yield Opened(
            name, self.publication, self.active_since_ms, cell_count, keeps_ids, self.plan_version
        )
        yield from self.state.save(name, whole=True, but_for=["recent_ids"] if keeps_ids else [])

    def new_changes(self) -> Iterator[Change]:
        """What has changed since it was saved. If that transaction fails, memory is dropped."""
        return self.state.save(self.publication.market, whole=False)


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
            case Opened(name, publication, since_ms, cell_count, keeps_ids, plan_version):
                state = MarketState(cells=LedgerCells(cell_count))
                if keeps_ids and name in self.markets:
                    state.recent_ids = self.markets[name].state.recent_ids
                self.unopened.discard(name)
                self.markets[name] = SavedMarket(publication, since_ms, plan_version, state)
            case Retired(name):
                self.unopened.discard(name)
                self.markets.pop(name, None)
            case PartChange(name) if name in self.markets:
                self.markets[name].state.load(change)
            case PartChange(name):
                self.unopened.add(name)


def encode_changes(changes: Sequence[Change], max_bytes: int = MAX_BATCH_BYTES) -> Iterator[bytes]:
    """Records of at most `max_bytes`. A change to a part is cut if need be.

    Each has the oldest version that holds it, so older workers can take over what uses nothing new.
    """
    record = wire.encode(changes, max(change.version for change in changes))
    first, count = changes[0], len(changes)
    if len(record) <= max_bytes:
        yield record
    elif count > 1:
        for part in wire.slices_to_fit(count, len(record), max_bytes):
            yield from encode_changes(changes[part], max_bytes)
    elif isinstance(first, PartChange) and len(first) > 1:
        for part in wire.slices_to_fit(len(first), len(record), max_bytes):
            yield from encode_changes([first[part]], max_bytes)
    else:
        yield record
