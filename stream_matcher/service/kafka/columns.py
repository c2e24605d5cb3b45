"""Reads and writes the records of whole batches in compiled loops, with no object for a record.

Whatever is unusual is left to the plain ways in `batches.py` and `writer.py`, which give the same
results.
"""

import struct
from typing import Any, NamedTuple

import msgspec
import numpy as np
from aiokafka.record.util import calc_crc32c

from stream_matcher.numerics.arrays import Bytes, Ints
from stream_matcher.numerics.compiled import inlined, kernel
from stream_matcher.numerics.texts import copy_bytes

# Where the fields of a batch's header stand.
_SIZE_AT, _SIZE_ENDS, _CRC_AT, _ATTRIBUTES_AT = 8, 12, 17, 21
_FIRST_TIMESTAMP_AT, _MAX_TIMESTAMP_AT, _PRODUCER_AT, _COUNT_AT, HEADER_BYTES = 27, 35, 43, 57, 61
_HEADER, _PRODUCER = struct.Struct(">qiibIhiqqqhii"), struct.Struct(">qhi")
_LOG_APPEND_TIME, _TRANSACTIONAL = 0x08, 0x10

_MAX_BYTES = 8 << 20
_NIL, _BIN32, _STR32, _ARRAY32, _PAIR = 0xC0, 0xC6, 0xDB, 0xDD, 0x92  # MessagePack's
_PREFIX_BYTES = 5
_UNUSUAL = -1
_MOST_FRAMING_BYTES = 64  # of a record that we write, apart from its header's name

_decode_fields = msgspec.msgpack.Decoder(list[bytes | None]).decode
_decode_headers = msgspec.msgpack.Decoder(list[list[tuple[str, bytes | None]]]).decode


class Columns(NamedTuple):
    offsets: Ints
    timestamps_ms: Ints
    keys: list[bytes | None]
    values: list[bytes | None]
    headers: list[list[tuple[str, bytes | None]]]


class Spans(NamedTuple):
    """Records whose keys and values lie in one buffer. Each has one header, with a whole number."""

    data: Bytes
    bounds: Ints  # where each record's key starts and stops, and its value. Values do not overlap
    header_name: Bytes
    numbers: Ints


def read_columns(batches: list[bytes], first_offset: int) -> Columns | None:
    """The records of unpacked batches, from an offset on. None if anything is unusual.

    The loop rewrites each column as MessagePack, of which msgspec makes a list in one call.
    """
    data = np.frombuffer(b"".join(batches), np.uint8)
    most = sum(int.from_bytes(batch[_COUNT_AT:HEADER_BYTES]) for batch in batches)
    if not most <= len(data) <= _MAX_BYTES:
        return None
    numbers, ends = np.empty((2, most), np.int64), np.full(3, _PREFIX_BYTES)
    packed = np.empty((3, len(data) + _PREFIX_BYTES * (most + 1)), np.uint8)
    count = _cut(data, first_offset, numbers, packed, ends)
    if count == _UNUSUAL:
        return None
    keys, values, headers = (column[:end].data for column, end in zip(packed, ends, strict=True))
    try:
        listed = _decode_headers(headers) if len(headers) > _PREFIX_BYTES * (count + 1) else None
    except ValueError:  # a name that is not UTF-8
        return None
    columns = _decode_fields(keys), _decode_fields(values), listed or [[]] * count
    return Columns(numbers[0, :count], numbers[1, :count], *columns)


@kernel
def _cut(data: Bytes, first_offset: int, numbers: Ints, packed: Bytes, ends: Ints) -> int:
    """Returns the number of records. Nothing in `data` is trusted but the batches' sizes."""
    count = start = 0
    keys, values, headers = packed[0], packed[1], packed[2]
    while start < len(data):
        stop, at = start + _SIZE_ENDS + _big_endian(data, start + _SIZE_AT, 4), start + HEADER_BYTES
        base_offset = _big_endian(data, start, 8)
        is_appended = data[start + _ATTRIBUTES_AT + 1] & _LOG_APPEND_TIME != 0
        base_ms = _big_endian(
            data, start + (_MAX_TIMESTAMP_AT if is_appended else _FIRST_TIMESTAMP_AT), 8
        )
        for _ in range(_big_endian(data, start + _COUNT_AT, 4)):
            size, at = _read_varint(data, at, stop)
            if not 0 < size <= stop - at or data[at] != 0:
                return _UNUSUAL
            end, kept = at + size, (ends[0], ends[1], ends[2])
            delta_ms, at = _read_varint(data, at + 1, end)
            delta, at = _read_varint(data, at, end)
            at, ends[0] = _move_field(data, at, end, keys, ends[0], _BIN32)
            at, ends[1] = _move_field(data, at, end, values, ends[1], _BIN32)
            header_count, at = _read_varint(data, at, end)
            most_bytes = size + _PREFIX_BYTES * (1 + 3 * header_count)
            if not 0 <= header_count <= size or ends[2] + most_bytes > len(headers):
                return _UNUSUAL
            ends[2] = _write_prefix(headers, ends[2], _ARRAY32, header_count)
            for _ in range(header_count):
                headers[ends[2]] = _PAIR
                at, ends[2] = _move_field(data, at, end, headers, ends[2] + 1, _STR32)
                at, ends[2] = _move_field(data, at, end, headers, ends[2], _BIN32)
            if at != end:
                return _UNUSUAL
            numbers[0, count] = base_offset + delta
            numbers[1, count] = base_ms if is_appended else base_ms + delta_ms
            if base_offset + delta < first_offset:
                ends[0], ends[1], ends[2] = kept
            else:
                count += 1
        if at != stop:
            return _UNUSUAL
        start = stop
    for column in range(3):
        _write_prefix(packed[column], 0, _ARRAY32, count)
    return count


@inlined
def _read_varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """A zigzag varint and the place after it, which lies past `end` if there is none."""
    number = shift = 0
    while at < end and shift < 63:
        byte, at = int(data[at]), at + 1
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), at
    return 0, end + 1


@inlined
def _move_field(data: Bytes, at: int, end: int, out: Bytes, to: int, kind: int) -> tuple[int, int]:
    size, at = _read_varint(data, at, end)
    if size < 0 or size > end - at:
        out[to] = _NIL
        return at if size == -1 else end + 1, to + 1
    return at + size, copy_bytes(data, at, size, out, _write_prefix(out, to, kind, size))


@inlined
def _write_prefix(out: Bytes, to: int, kind: int, size: int) -> int:
    out[to] = kind
    for index in range(4):
        out[to + 1 + index] = size >> (24 - 8 * index) & 0xFF
    return to + _PREFIX_BYTES


@inlined
def _big_endian(data: Bytes, at: int, size: int) -> int:
    number = 0
    for index in range(size):
        number = number << 8 | int(data[at + index])
    return number


class FramedBatch:
    """An uncompressed batch, with the methods that we use of aiokafka's builder."""

    def __init__(self, data: Bytes, count: int, timestamp_ms: int, transactional: bool) -> None:
        self._data = data
        fields = _TRANSACTIONAL * transactional, count - 1, timestamp_ms, timestamp_ms
        _HEADER.pack_into(
            data.data, 0, 0, len(data) - _SIZE_ENDS, -1, 2, 0, *fields, -1, -1, -1, count
        )

    def size(self) -> int:
        return len(self._data)

    def set_producer_state(self, producer_id: int, epoch: int, sequence: int) -> None:
        _PRODUCER.pack_into(self._data.data, _PRODUCER_AT, producer_id, epoch, sequence)

    def build(self) -> Any:
        crc = calc_crc32c(self._data[_ATTRIBUTES_AT:].data)
        struct.pack_into(">I", self._data.data, _CRC_AT, crc)
        return self._data.data


def frame(
    spans: Spans, max_bytes: int, timestamp_ms: int, transactional: bool
) -> list[tuple[FramedBatch, int]]:
    """The records as batches of under `max_bytes`, each with its count."""
    count, batches, first, at = len(spans.numbers), [], 0, 0
    sizes = spans.bounds[:, 1].sum() - spans.bounds[:, 0].sum() + len(spans.data)
    out = np.empty(
        sizes + count * (_MOST_FRAMING_BYTES + len(spans.header_name) + HEADER_BYTES), np.uint8
    )
    while first < count:
        stop, size = _frame(spans, first, max_bytes, out[at:])
        batch = FramedBatch(out[at : at + size], stop - first, timestamp_ms, transactional)
        batches.append((batch, stop - first))
        first, at = stop, at + size
    return batches


@kernel
def _frame(spans: Spans, first: int, max_bytes: int, out: Bytes) -> tuple[int, int]:
    """Fill one batch, from the record `first`. Returns the next record, and the batch's size."""
    to, name_size = HEADER_BYTES, len(spans.header_name)
    for row in range(first, len(spans.numbers)):
        key_at, value_at, number = spans.bounds[row, 0], spans.bounds[row, 2], spans.numbers[row]
        key_size, value_size = spans.bounds[row, 1] - key_at, spans.bounds[row, 3] - value_at
        digits, rest = 1, number // 10
        while rest:
            digits, rest = digits + 1, rest // 10
        size = 3 + _varint_size(row - first)  # with its attributes, time and count of headers
        for field_size in key_size, value_size, name_size, digits:
            size += _varint_size(field_size) + field_size
        if row > first and to + _varint_size(size) + size >= max_bytes:
            return row, to
        to = _write_varint(out, to, size)
        out[to] = out[to + 1] = 0
        to = _write_varint(out, _write_varint(out, to + 2, row - first), key_size)
        to = _write_varint(out, copy_bytes(spans.data, key_at, key_size, out, to), value_size)
        to = _write_varint(out, copy_bytes(spans.data, value_at, value_size, out, to), 1)
        to = copy_bytes(spans.header_name, 0, name_size, out, _write_varint(out, to, name_size))
        to = _write_varint(out, to, digits) + digits
        for place in range(1, digits + 1):
            out[to - place], number = ord("0") + number % 10, number // 10
    return len(spans.numbers), to


@inlined
def _varint_size(number: int) -> int:
    size, rest = 1, number >> 6
    while rest:
        size, rest = size + 1, rest >> 7
    return size


@inlined
def _write_varint(out: Bytes, to: int, number: int) -> int:
    """For a number that is not negative."""
    rest = number << 1
    while rest >= 0x80:
        out[to], to, rest = rest & 0x7F | 0x80, to + 1, rest >> 7
    out[to] = rest
    return to + 1
