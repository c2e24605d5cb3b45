"""The records of the routed topic, and the framing that they share with the changelog.

A record is one byte, the format's version, and then MessagePack. Structs are stored by position,
so a field may only be added at the end, with a default. An older worker skips such a field, so
only one that it must not miss calls for a new version.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar

import msgspec
import numpy as np

from stream_matcher.errors import ServiceError
from stream_matcher.limits import MAX_VALUE_BYTES
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.numerics.arrays import Ints
from stream_matcher.service.kafka.writer import Headers

FORMAT_VERSION = 1
NO_BACKLOG = 2**62
REPLAY_TOPIC = "(replay)"  # the source of packs that `replay --broker` writes, past the routers

# Who published a plan: a person from a sheet, a person from a stored plan, or a planner job.
FROM_SHEET, FROM_FILE, FROM_JOB = "sheet", "file", "job"

Note = TypeVar("Note")

_encode = msgspec.msgpack.Encoder().encode


class NewerFormat(ServiceError):
    pass


class Source(msgspec.Struct, frozen=True, array_like=True):
    """An input partition."""

    topic: str
    topic_id: str
    partition: int
    is_outcomes: bool

    @property
    def key(self) -> str:
        return f"{self.topic_id}/{self.partition}"


class Pack(msgspec.Struct, tag="pack", array_like=True, omit_defaults=True):
    """Records of one source that belong to one shard, in order."""

    source: Source
    clock_ms: int  # the router's
    numbers: bytes  # little-endian int64: an offset, timestamp and merge time for each record
    markets: list[str]
    keys: list[bytes | None]
    values: list[bytes]  # events in our own JSON, or the bytes of a rejected record
    rejected: dict[int, str]  # the cause, by offset, for records that the router could not read
    # These two have an entry for each record, or none at all.
    originals: list[bytes | None] = []  # what the producer wrote, where `values` has a translation
    headers: list[Headers] = []  # to pass on to the decision
    cut: list[int] = []  # the offsets of records whose bytes did not all fit

    def __len__(self) -> int:
        return len(self.values)

    @property
    def offsets(self) -> Ints:
        return self._column(0)

    @property
    def timestamps_ms(self) -> Ints:
        return self._column(1)

    @property
    def merge_ms(self) -> Ints:
        """The timestamps, made to never fall."""
        return self._column(2)

    def original(self, row: int) -> tuple[bytes, bool]:
        """A record's value as the producer wrote it, and whether that is only its start."""
        value = (self.originals and self.originals[row]) or self.values[row]
        is_cut = len(value) > MAX_VALUE_BYTES or int(self.offsets[row]) in self.cut
        return value[:MAX_VALUE_BYTES], is_cut

    def __getitem__(self, rows: slice | list[int]) -> Self:
        def pick(column: list[Any]) -> list[Any]:
            if isinstance(rows, slice):
                return column[rows]
            return column and [column[row] for row in rows]

        numbers = np.frombuffer(self.numbers, "<i8").reshape(-1, 3)[rows]
        if len(numbers) == len(self):
            return self
        offsets = numbers[:, 0].tolist() if self.rejected or self.cut else []
        return msgspec.structs.replace(
            self,
            numbers=numbers.tobytes(),
            markets=pick(self.markets),
            keys=pick(self.keys),
            values=pick(self.values),
            rejected={at: self.rejected[at] for at in offsets if at in self.rejected},
            originals=pick(self.originals),
            headers=pick(self.headers),
            cut=sorted(set(self.cut).intersection(offsets)),
        )

    def _column(self, index: int) -> Ints:
        return np.frombuffer(self.numbers, "<i8")[index::3]


class Watermark(msgspec.Struct, tag="watermark", array_like=True):
    """Every input with a merge time before `watermark_ms` stands before this record."""

    watermark_ms: int  # `NO_BACKLOG` if no router has a backlog
    clock_ms: int
    backlog: int  # records that this router has yet to route


class Publication(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True):
    """Where on the guidance topic a plan lies."""

    market: str
    id: str
    plan_hash: str
    size_bytes: int
    chunks: int
    published_ms: int
    first_offset: int
    end_offset: int
    origin: str = FROM_SHEET

    def is_older_than(self, other: "Publication") -> bool:
        """By both measures, since clocks can disagree and a new topic's offsets start again."""
        return self.first_offset < other.first_offset and self.published_ms < other.published_ms


class Announce(msgspec.Struct, tag="announce", array_like=True):
    """A `Switch` will follow. A worker that loads the plan now need not stop for it then."""

    publication: Publication


class Switch(msgspec.Struct, tag="switch", array_like=True, omit_defaults=True):
    publication: Publication
    # If given, it counts only while the publication of this id is live, or with "" while none is.
    replaces: str | None = None

    def is_overtaken(self, live: Publication | None) -> bool:
        """Whether another planner came between. A job never overtakes a person."""
        if self.replaces is not None:
            return self.replaces != (live.id if live else "")
        return live is not None and live.origin != FROM_JOB and self.publication.is_older_than(live)


class Retire(msgspec.Struct, tag="retire", array_like=True):
    market: str


class Rewind(msgspec.Struct, tag="rewind", array_like=True):
    """From this offset on, the source holds other records than it did, so they are no repeats."""

    VERSION: ClassVar[int] = 2

    source: Source
    offset: int


class Adjust(msgspec.Struct, tag="adjust", array_like=True):
    """Sets what a market's flights have spent. A repeat of its id does nothing."""

    VERSION: ClassVar[int] = 3

    market: str
    id: str
    spends: dict[str, Spend]


Routed = Pack | Watermark | Announce | Switch | Retire | Rewind | Adjust

_routed_decoder = msgspec.msgpack.Decoder(Routed)


def encode(message: object, version: int = 1) -> bytes:
    """`version` is the oldest that can hold the message, for the sake of older workers."""
    return bytes([version]) + _encode(message)


def encode_within(
    max_bytes: int, message: Pack | Sequence[object], version: int = 1
) -> Iterator[bytes]:
    """Encode a pack or a list, cut into as many records as it takes."""
    record = encode(message, version)
    if len(record) <= max_bytes or len(message) == 1:
        yield record
        return
    for part in slices_to_fit(len(message), len(record), max_bytes):
        yield from encode_within(max_bytes, message[part], version)


def slices_to_fit(count: int, size_bytes: int, max_bytes: int) -> Iterator[slice]:
    """Cuts `count` items of `size_bytes` in all into parts that are likely to fit `max_bytes`."""
    step = max(1, count * 3 * max_bytes // (4 * size_bytes))
    return (slice(start, start + step) for start in range(0, count, step))


def decode(
    record: bytes | None, decoder: msgspec.msgpack.Decoder[Any], newest: int = FORMAT_VERSION
) -> Any:
    """Raises `ValueError` if it is no record of ours, and `NewerFormat` past version `newest`."""
    if not record or record[0] >= ord("\t"):  # text, so not a later version either
        raise ValueError("it was not written by stream-matcher")
    _refuse_newer(record[0], newest)
    try:
        return decoder.decode(memoryview(record)[1:])
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None


def decode_routed(record: bytes | None) -> Routed:
    message: Routed = decode(record, _routed_decoder, newest=Adjust.VERSION)
    if isinstance(message, Pack):
        lengths = {len(message.numbers) / 24, len(message.markets), len(message.keys)}
        lengths |= {len(column) for column in (message.originals, message.headers) if column}
        if lengths != {len(message)}:
            raise ValueError("its columns differ in length")
    return message


class _Versioned(msgspec.Struct):
    format: int


def decode_note(text: str | None, kind: type[Note], newest: int) -> Note | None:
    """The JSON beside a group's offset, or `None` if it is not ours. Raises `NewerFormat`."""
    text = (text or "").rstrip("\0")  # which confluent-kafka adds when it copies an offset
    try:
        _refuse_newer(msgspec.json.decode(text, type=_Versioned).format, newest)
        return msgspec.json.decode(text, type=kind)
    except msgspec.DecodeError:
        return None


def _refuse_newer(version: int, newest: int) -> None:
    if version > newest:
        raise NewerFormat(
            f"Kafka holds state of format {version}, and this release reads up to {newest}: "
            "upgrade stream-matcher"
        )
