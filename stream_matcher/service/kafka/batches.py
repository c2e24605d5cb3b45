"""Kafka's record batches: where each one lies in a fetch, and its records, within limits.

A compressed batch is unpacked in bounded memory, whatever it would unpack to.
"""

import mmap
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cramjam
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatch

from stream_matcher.limits import MAX_HEADERS, MAX_RECORDS, MAX_UNPACKED_BYTES

_START = struct.Struct(">qi4xb")  # of every format: offset, size of the rest, format's version
_SIZE_AT, _SIZE_ENDS = 8, 12
_CURRENT_FORMAT = 2
_CODEC_AT, _CODEC_MASK = 22, 0b111
_COUNT_AT, _RECORDS_AT = 57, 61
_SMALLEST_HEADER_BYTES = 2
_LOG_APPEND_TIME = 1

CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}

_USUAL_RATIO = 32
_FULL = "failed to write whole buffer"  # how cramjam says that the room was too small
_XERIAL_MAGIC = b"\x82SNAPPY\x00"  # Java's producers write Snappy as a header and blocks
_XERIAL_HEADER_BYTES = 16
_BLOCK_SIZE = struct.Struct(">I")


class Record(NamedTuple):
    """The fields that we use of aiokafka's records."""

    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, Any]]  # a value is bytes or None


class _OldHeader(NamedTuple):
    """Stands for the header of a batch from before Kafka 0.11, which brokers up to 3.9 can hold."""

    next_offset: int
    base_offset: int = 0  # it does not say
    max_timestamp: int = -1
    is_control_batch: bool = False
    is_transactional: bool = False

    def validate_crc(self) -> bool:
        return True


def split_batches(data: bytes) -> Iterator[tuple[Any, bytes]]:
    """Each whole batch's header and bytes. A fetch can end inside one."""
    start = 0
    while start + _START.size <= len(data):
        offset, size, version = _START.unpack_from(data, start)
        end = start + _SIZE_ENDS + size
        if end > len(data):
            return
        is_old = version < _CURRENT_FORMAT
        if end - start < (_START.size if is_old else _RECORDS_AT):
            raise CorruptRecordException
        batch = data[start:end]
        yield _OldHeader(offset + 1) if is_old else DefaultRecordBatch(batch), batch
        start = end


def unpack_batch(header: Any, batch: bytes) -> bytes:
    """The same batch with no compression. Raises `ValueError` with what is wrong with it."""
    if isinstance(header, _OldHeader):
        raise ValueError("is in the format from before Kafka 0.11")
    count = int.from_bytes(batch[_COUNT_AT:_RECORDS_AT])
    if count > MAX_RECORDS:
        raise ValueError(f"has {count:,} records, and the limit is {MAX_RECORDS:,}")
    if codec := header.compression_type:
        start = bytearray(batch[:_RECORDS_AT])
        records = unpack(codec, memoryview(batch)[_RECORDS_AT:])
        start[_CODEC_AT] &= ~_CODEC_MASK
        start[_SIZE_AT:_SIZE_ENDS] = (len(start) + len(records) - _SIZE_ENDS).to_bytes(4)
        return b"".join([start, records])
    return batch


def read_records(header: Any, batch: bytes) -> list[Record]:
    """Those of an unpacked batch. Raises `ValueError` with what is wrong with it."""
    count = int.from_bytes(batch[_COUNT_AT:_RECORDS_AT])
    # aiokafka is fast. But it takes any number of headers, and fails on a name that is not UTF-8.
    if len(batch) <= MAX_HEADERS * _SMALLEST_HEADER_BYTES:
        try:
            return list(DefaultRecordBatch(batch))
        except (CorruptRecordException, ValueError):
            pass
    try:
        return list(_RecordParser(batch).records(header, count))
    except IndexError:
        raise ValueError("holds a damaged record") from None


class _RecordParser:
    """Reads an unpacked batch field by field. Raises `IndexError` where the fields do not fit."""

    def __init__(self, batch: bytes) -> None:
        self._batch = batch
        self._position = _RECORDS_AT

    def records(self, header: Any, count: int) -> Iterator[Record]:
        all_headers = 0
        for _ in range(count):
            end = self._number() + self._position
            self._position += 1  # attributes, of which there are none
            timestamp = header.first_timestamp + self._number()
            if header.timestamp_type == _LOG_APPEND_TIME:
                timestamp = header.max_timestamp
            offset = header.base_offset + self._number()
            key, value, header_count = self._field(), self._field(), self._number()
            all_headers += max(0, header_count)
            if all_headers > MAX_HEADERS:
                raise ValueError(f"has more than the limit of {MAX_HEADERS:,} headers")
            headers = [
                ((self._field() or b"").decode(errors="replace"), self._field())
                for _ in range(header_count)
            ]
            if not self._position == end <= len(self._batch):
                raise IndexError
            yield Record(offset, timestamp, key, value, headers)

    def _number(self) -> int:
        """A zigzag varint."""
        number = 0
        for shift in range(0, 64, 7):
            byte = self._batch[self._position]
            self._position += 1
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                return (number >> 1) ^ -(number & 1)
        raise IndexError

    def _field(self) -> bytes | None:
        size = self._number()
        if size < 0:
            return None
        self._position += size
        return self._batch[self._position - size : self._position]


def unpack(codec: int, packed: memoryview) -> bytes:
    """Raises `ValueError`, with the cause, if they are damaged or past the limit."""
    if codec not in _UNPACKERS:
        raise ValueError(f"has the unknown compression codec {codec}")
    # Nearly all fit a small buffer. The large one takes memory only as it is filled.
    small_bytes = min(len(packed) * _USUAL_RATIO, 1 << 20)
    unpacked = _unpack_into(bytearray(small_bytes), codec, packed)
    if unpacked is None:
        with mmap.mmap(-1, MAX_UNPACKED_BYTES) as room:
            unpacked = _unpack_into(room, codec, packed)
    if unpacked is None:
        raise ValueError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB")
    return unpacked


def _unpack_into(room: bytearray | mmap.mmap, codec: int, packed: memoryview) -> bytes | None:
    """None if there is too little room."""
    with memoryview(room) as view:
        try:
            return bytes(view[: _UNPACKERS[codec](packed, view)])
        except (cramjam.DecompressionError, struct.error) as error:
            if _FULL not in str(error):
                raise ValueError(f"cannot be unpacked: {error}") from None
    return None


def _unpack_snappy(packed: memoryview, room: memoryview) -> int:
    if packed[: len(_XERIAL_MAGIC)] != _XERIAL_MAGIC:
        return _unpack_snappy_block(packed, room, 0)
    position, filled = _XERIAL_HEADER_BYTES, 0
    while position < len(packed):
        start = position + _BLOCK_SIZE.size
        position = start + _BLOCK_SIZE.unpack_from(packed, position)[0]
        filled += _unpack_snappy_block(packed[start:position], room, filled)
    return filled


def _unpack_snappy_block(block: memoryview, room: memoryview, filled: int) -> int:
    if filled + cramjam.snappy.decompress_raw_len(block) > len(room):
        raise cramjam.DecompressionError(_FULL)
    with room[filled:] as rest:
        return cramjam.snappy.decompress_raw_into(block, rest)


_UNPACKERS: dict[int, Callable[[Any, Any], int]] = {
    CODECS["gzip"]: cramjam.gzip.decompress_into,
    CODECS["snappy"]: _unpack_snappy,
    CODECS["lz4"]: cramjam.lz4.decompress_into,
    CODECS["zstd"]: cramjam.zstd.decompress_into,
}
