"""The router's look at input records: bytes become fields, and fields become an event of ours.

Routers must agree on the result, so it depends on nothing but the record and the worker's options.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from stream_matcher.market.mapping import HEADERS, KEY, EventMapping, Fields
from stream_matcher.service.codecs import framing
from stream_matcher.service.codecs.codec import paths_below
from stream_matcher.service.codecs.json import any_too_deep
from stream_matcher.service.codecs.registry import SchemaRegistry
from stream_matcher.service.kafka.reader import Fetched
from stream_matcher.service.wire import MAX_VALUE_BYTES

_CHUNK_BYTES = 128 << 10  # fields take many times the memory of their bytes

_encode = msgspec.json.Encoder().encode


@dataclass
class Events:
    """A row for each fetched record."""

    markets: list[str | None]  # as the records name them
    translations: list[bytes] | None  # as our own JSON. None if every record already is that
    causes: dict[int, str]  # by row, for each record that is no event


class EventReader:
    """Reads the records of one input topic."""

    def __init__(self, mapping: EventMapping, registry: SchemaRegistry | None) -> None:
        self._mapping = mapping
        self._registry = registry
        self._decode_own = msgspec.json.Decoder(mapping.kind).decode
        paths = mapping.every_path
        self._value_paths = frozenset(p for p in paths if p.partition(".")[0] not in (KEY, HEADERS))
        self._key_paths = paths_below(paths, KEY)
        self._wants_key = KEY in paths or bool(self._key_paths)
        self._wants_headers = bool(paths_below(paths, HEADERS))

    async def read(self, fetched: Fetched, max_kept_bytes: int) -> Events:
        """A value over `max_kept_bytes` is translated even if it is ours, which makes it short.

        Raises `Unavailable` if a record cannot be read yet.
        """
        if self._mapping.is_identity and (own := self._read_own(fetched.values, max_kept_bytes)):
            return own
        markets: list[str | None] = []
        translations: list[bytes] = []
        causes: dict[int, str] = {}
        for rows in _chunks(fetched.values):
            records = await self._read_fields(fetched, rows, causes)
            bad_fields: dict[int, str] = {}
            events = self._mapping.events(records, bad_fields)
            for index, cause in bad_fields.items():
                causes.setdefault(rows[index], cause)
            markets += [event.market for event in events]
            translations += map(_encode, events)
        return Events(markets, translations, causes)

    def _read_own(self, values: list[Any], max_kept_bytes: int) -> Events | None:
        """The fast way, for a batch in which every record is exactly an event of ours."""
        try:
            longest = max(map(len, values))
            if longest > min(max_kept_bytes, MAX_VALUE_BYTES) or any_too_deep(values):
                return None
            decode = self._decode_own
            return Events([decode(value).market for value in values], None, {})
        except (ValueError, TypeError):  # the second for a tombstone
            return None

    async def _read_fields(
        self, fetched: Fetched, rows: range, causes: dict[int, str]
    ) -> list[Fields]:
        """A record that cannot be decoded has no fields, and `causes` gains its row."""
        values = {}
        for row in rows:
            value = fetched.values[row]
            if value and len(value) <= MAX_VALUE_BYTES:
                values[row] = value
            else:
                causes[row] = fetched.rejected.get(fetched.offsets[row]) or _why_unfit(value)
        schema_headers = _header(fetched, rows, framing.VALUE_SCHEMA_HEADER)
        fields, undecoded = await framing.decode_all(
            values, schema_headers, self._value_paths, self._registry
        )
        causes |= undecoded
        records = [own if type(own := fields.get(row)) is dict else {} for row in rows]
        if self._wants_key:
            keys = await self._read_keys(fetched, rows, causes)
            for row, record in zip(rows, records, strict=True):
                record[KEY] = keys.get(row)
        if self._wants_headers and fetched.headers:
            for row, record in zip(rows, records, strict=True):
                record[HEADERS] = dict(fetched.headers[row])
        return records

    async def _read_keys(
        self, fetched: Fetched, rows: range, causes: dict[int, str]
    ) -> dict[int, Any]:
        """A key is text, unless it is framed or a path leads into it."""
        keys = {row: key for row in rows if (key := fetched.keys[row])}
        schema_headers = _header(fetched, rows, framing.KEY_SCHEMA_HEADER)
        encoded = {}
        for row, key in keys.items():
            if len(key) > MAX_VALUE_BYTES:
                causes.setdefault(row, f"the key is {_why_unfit(key)}")
            elif self._key_paths or framing.is_framed(key) or row in schema_headers:
                encoded[row] = key
        decoded, undecoded = await framing.decode_all(
            encoded, schema_headers, self._key_paths, self._registry
        )
        for row, cause in undecoded.items():
            causes.setdefault(row, f"the key cannot be read: {cause}")
        return keys | decoded


def _chunks(values: list[bytes | None]) -> Iterator[range]:
    ends = np.cumsum([len(value) if value else 1 for value in values])
    bounds = np.flatnonzero(np.diff(ends // _CHUNK_BYTES)) + 1
    return (range(start, end) for start, end in pairwise([0, *bounds.tolist(), len(values)]))


def _header(fetched: Fetched, rows: range, wanted: str) -> dict[int, bytes]:
    headers = fetched.headers[rows.start : rows.stop]
    if not any(headers):
        return {}
    pairs = zip(rows, headers, strict=True)
    return {row: value for row, own in pairs for name, value in own if name == wanted and value}


def _why_unfit(value: bytes | None) -> str:
    if not value:
        return "the record is a tombstone" if value is None else "the record is empty"
    return f"too large: {len(value)} bytes, and the limit is {MAX_VALUE_BYTES}"
