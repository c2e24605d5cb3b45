"""The one mapping from a record's fields to an event, for Kafka and for logs alike.

It answers two questions. `find` says where a value stands in a record. The `read_*` functions say
what a value means. Each of them returns None for a value that is left out, and raises a
`ValueError` whose message completes a sentence that starts with the value.
"""

import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from itertools import repeat
from operator import itemgetter
from typing import Annotated, Any
from uuid import UUID

import msgspec

from stream_matcher.errors import InputError
from stream_matcher.market.events import MAX_ID_LENGTH, MAX_PERIOD, Impression, Name, Outcome

Fields = dict[str, Any]  # as JSON has them. A value may also be bytes, a date, a UUID or a decimal

# On Kafka, a record's key and headers stand among its fields under these names.
KEY = "@key"
HEADERS = "@header"

_MAX_STEPS = 64
_EXACT_FLOAT_BELOW = 2**53
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def find(record: Any, path: str) -> Any:
    """The value at a path such as `imp.0.tagid`, or None. A field's own name may hold dots."""
    end = path.find(".")
    while end >= 0:
        inner = _child(record, path[:end])
        if inner is not None and (value := find(inner, path[end + 1 :])) is not None:
            return value
        end = path.find(".", end + 1)
    return _child(record, path)


def find_all(records: Sequence[Any], path: str) -> list[Any]:
    """What `find` gives for each record, several times as fast."""
    values: list[Any] = list(records)
    for step in path.split("."):
        values = _children(values, step)
    if "." in path and None in values:
        pairs = zip(records, values, strict=True)
        return [find(record, path) if value is None else value for record, value in pairs]
    return values


def _children(parents: list[Any], step: str) -> list[Any]:
    kinds = set(map(type, parents))
    if kinds == {dict}:
        return list(map(dict.get, parents, repeat(step)))
    if kinds == {list} and step.isdecimal() and int(step) < min(map(len, parents)):
        return list(map(itemgetter(int(step)), parents))
    return [_child(parent, step) for parent in parents]


def _child(parent: Any, step: str) -> Any:
    if type(parent) is dict:
        return parent.get(step)
    if type(parent) is list and step.isdecimal() and int(step) < len(parent):
        return parent[int(step)]
    return None


def read_name(value: Any) -> str | None:
    """An id, a type or a market: text, or a whole number, which stands for its digits."""
    if value is None:
        return None
    if type(value) is float and value.is_integer() and abs(value) < _EXACT_FLOAT_BELOW:
        value = int(value)
    name = str(value) if type(value) is int else _text(value, "is not text or a whole number")
    if len(name) > MAX_ID_LENGTH:
        raise ValueError(f"has over {MAX_ID_LENGTH} characters")
    return name


def read_period(value: Any) -> int | None:
    """A period's number, which may be written as `3`, `3.0` or `"3"`."""
    refusal = "is not a whole number between -2^62 and 2^62"
    if value is None:
        return None
    if type(value) not in (int, float):
        text = _text(value, refusal).strip()
        if not text:
            return None
        value = _number(text, refusal)
    if not abs(value) <= MAX_PERIOD or value != int(value):
        raise ValueError(refusal)
    return int(value)


def read_time(value: Any) -> str | float | None:
    """A time as text or as a number. It takes the market's timezone to say which moment it is."""
    refusal = "is not ISO 8601 or an epoch time"
    if type(value) not in (int, float):
        text = None if value is None else _text(value, refusal)
        if text and len(text) > MAX_ID_LENGTH:
            raise ValueError(refusal)
        return text
    if not abs(value) < 1e300:  # which also refuses NaN
        raise ValueError(refusal)
    return value  # type: ignore[no-any-return]


def read_success(value: Any) -> bool | None:
    """An outcome's result: true or false, 1 or 0, or yes or no."""
    refusal = "is not true or false"
    if value is None:
        return None
    if type(value) in (bool, int, float) and value in (0, 1):
        return bool(value)
    truth = _TRUTHS.get(_text(value, refusal).strip().lower())
    if truth is None:
        raise ValueError(refusal)
    return truth


def join(parts: Iterable[Any], separator: str) -> str | None:
    """One text from several values, of which some may be left out. None if all of them are."""
    names = [read_name(part) or "" for part in parts]
    return separator.join(names) if any(names) else None


def join_time(parts: Iterable[Any]) -> str | None:
    """One time from a date and a time of day, which may be just an hour."""
    texts = [text for part in parts if (text := (read_name(part) or "").strip())]
    if len(texts) == 2 and len(texts[1]) <= 2 and texts[1].isdecimal():
        texts[1] = f"{texts[1]:0>2}:00"
    return " ".join(texts) or None


def _text(value: Any, refusal: str) -> str:
    try:
        if type(value) is bytes:
            return value.decode()
        if type(value) is str:
            value.encode()
            return value
    except UnicodeError:
        raise ValueError("is not UTF-8 text") from None
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, UUID | Decimal):
        return str(value)
    raise ValueError(refusal)


def _number(text: str, refusal: str) -> float:
    for kind in int, float:
        try:
            return kind(text)
        except ValueError:
            continue
    raise ValueError(refusal)


READERS: dict[str, Callable[[Any], Any]] = {
    "type": read_name,
    "id": read_name,
    "market": read_name,
    "time": read_time,
    "period": read_period,
    "success": read_success,
}

# The values that each reader returns unchanged.
_Whole = Annotated[int, msgspec.Meta(ge=-MAX_PERIOD, le=MAX_PERIOD)]
_READY_COLUMNS: dict[Callable[[Any], Any], Any] = {
    read_name: list[Name | None],
    read_time: list[Name | _Whole | None],
    read_period: list[_Whole | None],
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
        return list(map(self.kind, *(self._column(records, name, causes) for name in self.paths)))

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
    return path not in ("", HEADERS) and path.count(".") < _MAX_STEPS and len(path) <= MAX_ID_LENGTH
