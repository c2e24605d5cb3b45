"""The one mapping from a record's fields to an event, for Kafka and for logs alike."""

import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any

import msgspec

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_ID_LENGTH, MAX_PATH_STEPS
from stream_matcher.market.events import Outcome
from stream_matcher.market.impressions import OPTIONAL_NUMBERS, Impression, Name, Whole
from stream_matcher.market.targeting import SEPARATOR
from stream_matcher.tables.cells.values import (
    Fields,
    find,
    find_all,
    join,
    join_time,
    read_name,
    read_real,
    read_success,
    read_time,
    read_whole,
)

# On Kafka, a record's key and headers stand among its fields under these names.
KEY = "@key"
HEADERS = "@header"


class JoinedImpression(Impression, rename={"type_parts": "@type_parts"}):
    """As a router hands it on. Only the shard knows if a type's parts are attributes to escape."""

    type_parts: list[Name | None] | None = None  # given only if one of them holds a `/`


READERS: dict[str, Callable[[Any], Any]] = {
    "type": read_name,
    "id": read_name,
    "market": read_name,
    "time": read_time,
    **{
        name: read_whole if type(none) is int else read_real
        for name, none in OPTIONAL_NUMBERS.items()
    },
    "success": read_success,
}

# The values that each reader returns unchanged.
_READY_COLUMNS: dict[Callable[[Any], Any], Any] = {
    read_name: list[Name | None],
    read_time: list[Name | Whole | None],
    read_whole: list[Whole | None],
    read_real: list[Whole | None],
    read_success: list[bool | None],
}


def _read_all(read: Callable[[Any], Any], values: list[Any]) -> list[Any]:
    """What `read` gives for each value, and much faster if none of them needs changing."""
    try:
        msgspec.convert(values, _READY_COLUMNS[read])
        msgspec.json.encode(values)  # which refuses half of a character
    except ValueError:
        return list(map(read, values))
    return values


class EventMapping:
    """Makes impressions, or outcomes, from the fields of records.

    `spellings` gives the path of each field that does not stand under its own name, or several
    paths joined by `+`. An empty one says that the records do not have the field. Outcomes that
    have no `success`, such as clicks, are all successes.
    """

    def __init__(
        self,
        kind: type[Impression] | type[Outcome],
        spellings: Mapping[str, str],
        separator: str = "/",
    ) -> None:
        self.kind = kind
        self.paths = {name: _split(spellings.get(name, name)) for name in kind.__struct_fields__}
        self._required = {"id", "success"}
        if kind is Impression:  # only its shard knows whether the market takes attributes instead
            self._required = set() if self.paths["type"] == ["type"] else {"type"}
        self._separator = separator

    @property
    def is_identity(self) -> bool:
        """Every field stands under its own name, as in our own events."""
        return all(paths == [name] for name, paths in self.paths.items())

    @property
    def every_path(self) -> frozenset[str]:
        return frozenset(path for paths in self.paths.values() for path in paths)

    def events(self, records: Sequence[Fields], causes: dict[int, str]) -> list[Any]:
        """An event for each record. If a field is missing or bad, `causes` gains the record's row,
        and its event is not to be used."""
        columns = [self._column(records, name, causes) for name in self.paths]
        if len(self.paths.get("type", ())) > 1 and self._separator == SEPARATOR:
            parts = self._parts_to_escape(columns[0], records)
            return list(map(JoinedImpression, *columns, parts))
        return list(map(self.kind, *columns))

    def _parts_to_escape(self, types: list[Any], records: Sequence[Fields]) -> Iterable[Any]:
        paths = self.paths["type"]
        if all(types) and "".join(types).count(SEPARATOR) == len(types) * (len(paths) - 1):
            return repeat(None)
        return (
            [read_name(find(record, path)) for path in paths]
            if joined and joined.count(SEPARATOR) >= len(paths)
            else None
            for joined, record in zip(types, records, strict=True)
        )

    def _column(self, records: Sequence[Fields], name: str, causes: dict[int, str]) -> list[Any]:
        parts = [find_all(records, path) for path in self.paths[name]]
        if not parts:
            return [True if name == "success" else None] * len(records)
        with suppress(ValueError):  # a whole column at once, as long as nothing in it is wrong
            values = parts[0] if len(parts) == 1 else self._join_all(name, parts)
            values = _read_all(READERS[name], values)
            if name not in self._required or None not in values:
                return values
        values = [None] * len(records)
        for row, own_parts in enumerate(zip(*parts, strict=True)):
            try:
                values[row] = self._field(name, own_parts)
            except ValueError as error:
                causes.setdefault(row, str(error))
        return values

    def _field(self, name: str, parts: Sequence[Any]) -> Any:
        try:
            value = READERS[name](parts[0] if len(parts) == 1 else self._join(name, parts))
        except ValueError as error:
            shown = reprlib.repr(parts[0] if len(parts) == 1 else parts)
            raise ValueError(f"`{name}` {shown:.80} {error}") from None
        if value is None and name in self._required:
            raise ValueError(self.describe_missing(name))
        return value

    def _join_all(self, name: str, parts: list[list[Any]]) -> list[Any]:
        columns = [_read_all(read_name, part) for part in parts]
        rows = zip(*columns, strict=True)
        if name != "time" and all(map(all, columns)):
            return list(map(self._separator.join, rows))
        return [self._join(name, row) for row in rows]

    def _join(self, name: str, parts: Iterable[Any]) -> str | None:
        return join_time(parts) if name == "time" else join(parts, self._separator)

    def describe_missing(self, name: str) -> str:
        option = name if self.kind is Impression else f"outcome.{name}"
        spelling = "+".join(self.paths[name])
        place = "" if spelling == name else f" at `{spelling}`"
        return (
            f"missing required field `{name}`{place}. "
            f"Say where it stands with the worker's --field {option}=PATH"
        )


def read_attributes(record: Fields, attributes: Sequence[str]) -> list[str | None] | None:
    """Their values, or None if the record has none of them. Raises `ValueError` for a bad one."""
    if not any(name in record or find(record, name) is not None for name in attributes):
        return None
    values = []
    for name in attributes:
        try:
            values.append(read_name(find(record, name)))
        except ValueError as error:
            raise ValueError(f"`{name}` {error}") from None
    return values


def event_mappings(
    spellings: Mapping[str, str], separator: str = "/"
) -> tuple[EventMapping, EventMapping]:
    """The mappings for impressions and for outcomes, from the worker's `--field` options.

    Raises `InputError` for a field that no event has, or a path that cannot lead anywhere.
    """
    outcome_names = {f"outcome.{name}": name for name in Outcome.__struct_fields__}
    known = [*Impression.__struct_fields__, *outcome_names]
    for name, spelling in spellings.items():
        if name not in known:
            raise InputError(f"--field {name}={spelling}: the fields are {', '.join(known)}")
        paths = _split(spelling)
        is_optional = name not in ("type", "outcome.id")
        if not all(map(_is_path, paths)) or not (paths or is_optional):
            raise InputError(
                f"--field {name}={spelling}: give a path such as imp.0.tagid, {KEY} or "
                f"{HEADERS}.NAME, or several joined by +"
            )
    of_outcomes = {
        name: spellings[option] for option, name in outcome_names.items() if option in spellings
    }
    return (
        EventMapping(Impression, spellings, separator),
        EventMapping(Outcome, of_outcomes, separator),
    )


def _split(spelling: str) -> list[str]:
    return [path.strip() for path in spelling.split("+")] if spelling else []


def _is_path(path: str) -> bool:
    return (
        path not in ("", HEADERS)
        and path.count(".") < MAX_PATH_STEPS
        and len(path) <= MAX_ID_LENGTH
    )
