"""The ids that a market has decided lately, by which it knows a producer's retry.

An impression is a duplicate if its id is remembered with a time at most `dedupe` from its own.
What is remembered depends only on the impressions and their order, and never on a clock or on how
they were batched. That is why a stream, its recovery and its replay all agree.
"""

from collections.abc import Iterator
from typing import Annotated, ClassVar, NamedTuple

import msgspec
import numpy as np
from xxhash import xxh3_64_intdigest

from stream_matcher.market.impressions import Impressions
from stream_matcher.market.model import Settings
from stream_matcher.matching.results import COUNT_EVICTED_IDS
from stream_matcher.matching.state.parts import PartChange
from stream_matcher.numerics.arrays import Flags, Floats, Indices, Ints
from stream_matcher.numerics.compiled import inlined, kernel

NO_ID = 0  # in place of a digest
# This many of the newest ids stay however old they are, for the sake of a retry that comes late.
ALWAYS_KEPT = 10_000

_DIGEST, _TIME_MS = 0, 1  # the columns of an entry, which are part of the changelog's format
_FIRST, _END, _UNSAVED = 0, 1, 2  # the cells of `IdTable.cursor`
_EMPTY = -1  # in place of a row
_SPARE_ROWS = 1024
_ENTRY_BYTES = 16


class IdTable(NamedTuple):
    """A queue of entries with a hash index, as compiled code reads it."""

    entries: Ints  # the rows from `_FIRST` up to `_END` are remembered, oldest first
    slots: Indices  # the newest row of each digest, by linear probing
    cursor: Ints
    window_ms: int  # 0 if the market does not use `dedupe`
    limit: int


class Remembered(PartChange, tag="remembered"):
    """The market's recent ids are now the newest `kept` of those before, and then `entries`."""

    part: ClassVar[str] = "recent_ids"
    kept: Annotated[int, msgspec.Meta(ge=0)]
    entries: bytes  # little-endian int64: each id's XXH3 digest, and its time

    @property
    def version(self) -> int:
        return 2

    def __len__(self) -> int:
        return len(self.entries) // _ENTRY_BYTES

    def __getitem__(self, rows: slice) -> "Remembered":
        start, stop, _ = rows.indices(len(self))
        entries = self.entries[_ENTRY_BYTES * start : _ENTRY_BYTES * stop]
        return Remembered(self.market, self.kept + start, entries)


class RecentIds:
    """Owns the arrays of an `IdTable`."""

    def __init__(self) -> None:
        self._entries = np.empty((0, 2), dtype=np.int64)
        self._slots = np.empty(0, dtype=np.int32)  # none, until `table` has indexed the entries
        self._cursor = np.zeros(3, dtype=np.int64)

    def __len__(self) -> int:
        return int(self._cursor[_END] - self._cursor[_FIRST])

    @property
    def entries(self) -> Ints:
        """A row for each id, oldest first, with its digest and its time."""
        return self._entries[self._cursor[_FIRST] : self._cursor[_END]]

    def table(self, settings: Settings, new_ids: int) -> IdTable:
        """The table for a batch that adds at most `new_ids`."""
        if settings.dedupe_ms is not None:
            self._make_room(new_ids)
            if not len(self._slots):
                self._slots = np.full(1 << (2 * len(self._entries)).bit_length(), _EMPTY, np.int32)
                _index(self._entries, self._slots, self._cursor)
        window_ms = settings.dedupe_ms or 0
        return IdTable(self._entries, self._slots, self._cursor, window_ms, settings.dedupe_limit)

    def mark_duplicates(self, settings: Settings, impressions: Impressions) -> Flags:
        """For a batch that is only counted, and not decided."""
        marks = np.zeros(len(impressions), dtype=np.bool_)
        if settings.dedupe_ms is not None:
            table, counters = self.table(settings, len(marks)), np.zeros(COUNT_EVICTED_IDS + 1)
            _mark(table, digest_ids(impressions), impressions.times_ms.copy(), counters, marks)
        return marks

    def save(self, market: str, *, whole: bool) -> Iterator[Remembered]:
        kept = 0 if whole else max(0, len(self) - int(self._cursor[_UNSAVED]))
        self._cursor[_UNSAVED] = 0
        if kept < len(self):
            yield Remembered(market, kept, self.entries[kept:].astype("<i8").tobytes())

    def load(self, change: Remembered) -> None:
        entries = np.frombuffer(change.entries, "<i8").reshape(-1, 2)
        self._cursor[_FIRST] += max(0, len(self) - change.kept)
        self._make_room(len(entries))
        self._entries[self._cursor[_END] :][: len(entries)] = entries
        self._cursor[_END] += len(entries)
        self._slots = np.empty(0, dtype=np.int32)

    def _make_room(self, new_ids: int) -> None:
        """Forgotten rows stay until the array is full. Then it is made anew, for what is left."""
        if self._cursor[_END] + new_ids >= len(self._entries):
            left = self.entries
            self._slots = np.empty(0, dtype=np.int32)
            self._entries = np.empty((len(left) * 3 // 2 + new_ids + _SPARE_ROWS, 2), np.int64)
            self._entries[: len(left)] = left
            self._cursor[_FIRST], self._cursor[_END] = 0, len(left)


def digest_ids(impressions: Impressions) -> Ints:
    """64 bits for each id, and `NO_ID` where it is empty or not the impression's own."""
    ids, has_id = impressions.ids, impressions.has_id
    if not ids:
        return np.full(len(impressions), NO_ID)
    encoded = [name.encode("utf-8", "surrogatepass") for name in ids]
    digests = np.fromiter(map(xxh3_64_intdigest, encoded), np.uint64, len(ids))
    digests[digests == xxh3_64_intdigest(b"")] = NO_ID  # some encodings have no other null
    if has_id is not None:
        digests[~has_id] = NO_ID
    return digests.view(np.int64)


@inlined
def is_duplicate(table: IdTable, digest: int, time_ms: int, counters: Floats) -> bool:
    """Whether the impression repeats one that is remembered. If not, it is remembered itself."""
    if digest == NO_ID:
        return False
    entries, cursor = table.entries, table.cursor
    time_ms = max(time_ms, 0)  # impressions with no time all come at one moment
    slot = _find_slot(entries, table.slots, digest)
    row = table.slots[slot]
    if row >= cursor[_FIRST] and abs(time_ms - entries[row, _TIME_MS]) <= table.window_ms:
        return True
    _forget_oldest(table, time_ms, counters)
    table.slots[slot] = cursor[_END]
    entries[cursor[_END], _DIGEST], entries[cursor[_END], _TIME_MS] = digest, time_ms
    cursor[_END] += 1
    cursor[_UNSAVED] += 1
    return False


@kernel
def _mark(table: IdTable, digests: Ints, times_ms: Ints, counters: Floats, marks: Flags) -> None:
    for index in range(len(digests)):
        marks[index] = is_duplicate(table, digests[index], times_ms[index], counters)


@inlined
def _forget_oldest(table: IdTable, time_ms: int, counters: Floats) -> None:
    """Two at a time are enough to shrink the table, and too few for one wrong time to empty it."""
    cursor, forgotten = table.cursor, 0
    while cursor[_FIRST] < cursor[_END]:
        count = cursor[_END] - cursor[_FIRST]
        has_expired = time_ms - table.entries[cursor[_FIRST], _TIME_MS] > table.window_ms
        if count >= table.limit:
            counters[COUNT_EVICTED_IDS] += not has_expired
        elif not has_expired or count < ALWAYS_KEPT or forgotten >= 2:
            return
        cursor[_FIRST] += 1
        forgotten += 1


@inlined
def _find_slot(entries: Ints, slots: Indices, digest: int) -> int:
    """The slot that has the digest, or else the empty one where it belongs."""
    mask = len(slots) - 1
    slot = digest & mask
    while slots[slot] != _EMPTY and entries[slots[slot], _DIGEST] != digest:
        slot = (slot + 1) & mask
    return slot


@kernel
def _index(entries: Ints, slots: Indices, cursor: Ints) -> None:
    for row in range(cursor[_FIRST], cursor[_END]):
        slots[_find_slot(entries, slots, entries[row, _DIGEST])] = row
