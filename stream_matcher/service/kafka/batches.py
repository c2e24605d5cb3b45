"""Kafka's record batches: where each one lies in a fetch, and its records, within limits."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatch

from stream_matcher.limits import MAX_HEADERS, MAX_RECORDS
from stream_matcher.service.kafka.compression import unpack

_START = struct.Struct(">qi4xb")  # of every format: offset, size of the rest, format's version
_SIZE_AT, _SIZE_ENDS = 8, 12
_CURRENT_FORMAT = 2
_CODEC_AT, _CODEC_MASK = 22, 0b111
_COUNT_AT, _RECORDS_AT = 57, 61
_SMALLEST_HEADER_BYTES = 2
_LOG_APPEND_TIME = 1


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
        start, records = (
            bytearray(batch[:_RECORDS_AT]),
            unpack(codec, memoryview(batch)[_RECORDS_AT:]),
        )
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
