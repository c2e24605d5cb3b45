"""Where a value stands in a record, and what it means.

Each `read_*` function returns None for a value that is left out, and raises a `ValueError` whose
message completes a sentence that starts with the value.
"""

from collections.abc import Iterable, Sequence
from datetime import date, time
from decimal import Decimal
from itertools import repeat
from operator import itemgetter
from typing import Any
from uuid import UUID

from stream_matcher.limits import MAX_ID_LENGTH, MAX_PERIOD

Fields = dict[str, Any]  # as JSON has them. A value may also be bytes, a date, a UUID or a decimal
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
    """An id or another name: text, or a whole number, which stands for its digits."""
    if value is None:
        return None
    if type(value) is float and value.is_integer() and abs(value) < _EXACT_FLOAT_BELOW:
        value = int(value)
    name = str(value) if type(value) is int else _text(value, "is not text or a whole number")
    if len(name) > MAX_ID_LENGTH:
        raise ValueError(f"has over {MAX_ID_LENGTH} characters")
    return name


def read_whole(value: Any) -> int | None:
    """A whole number, such as a period's, which may be written as `3`, `3.0` or `"3"`."""
    refusal = "is not a whole number between -2^62 and 2^62"
    if (number := _number(value, refusal)) is None:
        return None
    if not abs(number) <= MAX_PERIOD or number != int(number):
        raise ValueError(refusal)
    return int(number)


def read_real(value: Any) -> float | None:
    """Any finite number, which may be written as text."""
    refusal = "is not a number"
    if (number := _number(value, refusal)) is None:
        return None
    if not abs(number) < 1e300:  # which also refuses NaN
        raise ValueError(refusal)
    return float(number)


def read_time(value: Any) -> str | float | None:
    """A time as text or as a number. It takes a timezone to say which moment it is."""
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


def _number(value: Any, refusal: str) -> float | None:
    if value is None or type(value) in (int, float):
        return value  # type: ignore[no-any-return]
    if not (text := _text(value, refusal).strip()):
        return None
    for kind in int, float:
        try:
            return kind(text)
        except ValueError:
            continue
    raise ValueError(refusal)
