"""The router's look at input records: bytes become fields, and fields become an event of ours.

Routers must agree on the result, so it depends on nothing but the record and the worker's options.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from stream_matcher.limits import MAX_DEPTH, MAX_VALUE_BYTES
from stream_matcher.logs.mapping import HEADERS, KEY, EventMapping
from stream_matcher.service.formats.codecs import framing, paths_below
from stream_matcher.service.formats.codecs.json import any_too_deep
from stream_matcher.service.formats.codecs.registry import SchemaRegistry
from stream_matcher.service.kafka.reader import Fetched
from stream_matcher.service.kafka.writer import Headers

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
            own_causes: dict[int, str] = {}
            records = await self._read_fields(fetched, rows, own_causes)
            events = self._mapping.events(records, own_causes)
            causes |= {rows.start + index: cause for index, cause in own_causes.items()}
            markets += [event.market for event in events]
            translations += map(_encode, events)
        return Events(markets, translations, causes)

    def _read_own(self, values: list[Any], max_kept_bytes: int) -> Events | None:
        """The fast way, for a batch in which every record is exactly an event of ours."""
        try:
            longest = max(map(len, values))
            may_be_deep = longest > 2 * MAX_DEPTH  # JSON that is deeper has more brackets
            if longest > min(max_kept_bytes, MAX_VALUE_BYTES) or (
                may_be_deep and any_too_deep(values)
            ):
                return None
            decode = self._decode_own
            return Events([decode(value).market for value in values], None, {})
        except (ValueError, TypeError):  # the second for a tombstone
            return None

    async def _read_fields(
        self, fetched: Fetched, rows: slice, causes: dict[int, str]
    ) -> list[Any]:
        """`causes` gains each record that cannot be decoded, by its index among the rows."""
        values: list[Any] = fetched.values[rows]
        headers = fetched.headers[rows]
        if not all(values) or max(map(len, values)) > MAX_VALUE_BYTES:
            for index, (offset, value) in enumerate(
                zip(fetched.offsets[rows], values, strict=True)
            ):
                if not value or len(value) > MAX_VALUE_BYTES:
                    causes[index] = fetched.rejected.get(offset) or _why_unfit(value)
                    values[index] = b"{}"
        schema_headers = _header(headers, framing.VALUE_SCHEMA_HEADER)
        records, undecoded = await framing.decode_all(
            values, schema_headers, self._value_paths, self._registry
        )
        causes |= undecoded | causes
        if self._wants_key:
            keys = await self._read_keys(fetched.keys[rows], headers, causes)
            _add_field(records, KEY, keys)
        if self._wants_headers:
            _add_field(records, HEADERS, map(dict, headers))
        return records

    async def _read_keys(
        self, keys: list[Any], headers: Sequence[Headers], causes: dict[int, str]
    ) -> list[Any]:
        """A key is text, unless it is framed or a path leads into it."""
        schema_headers = _header(headers, framing.KEY_SCHEMA_HEADER)
        encoded = []
        for index, key in enumerate(keys):
            if key and len(key) > MAX_VALUE_BYTES:
                causes.setdefault(index, f"the key is {_why_unfit(key)}")
            elif key and (self._key_paths or framing.is_framed(key) or index in schema_headers):
                encoded.append(index)
        decoded, undecoded = await framing.decode_all(
            [keys[index] for index in encoded],
            {
                at: schema_headers[index]
                for at, index in enumerate(encoded)
                if index in schema_headers
            },
            self._key_paths,
            self._registry,
        )
        for at, index in enumerate(encoded):
            keys[index] = decoded[at]
            if at in undecoded:
                causes.setdefault(index, f"the key cannot be read: {undecoded[at]}")
        return keys


def _chunks(values: list[bytes | None]) -> Iterator[slice]:
    ends = np.cumsum([len(value) if value else 1 for value in values])
    bounds = np.flatnonzero(np.diff(ends // _CHUNK_BYTES)) + 1
    return (slice(start, end) for start, end in pairwise([0, *bounds.tolist(), len(values)]))


def _header(headers: Sequence[Headers], wanted: str) -> dict[int, bytes]:
    pairs = enumerate(headers if any(headers) else ())
    return {index: value for index, own in pairs for name, value in own if name == wanted and value}


def _add_field(records: list[Any], name: str, values: Iterable[Any]) -> None:
    for record, value in zip(records, values, strict=True):
        if type(record) is dict:
            record[name] = value


def _why_unfit(value: bytes | None) -> str:
    if not value:
        return "the record is a tombstone" if value is None else "the record is empty"
    return f"too large: {len(value)} bytes, and the limit is {MAX_VALUE_BYTES}"
