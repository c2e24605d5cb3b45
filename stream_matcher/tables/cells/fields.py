"""Makes a field's column from a file's values, by the mapping that Kafka's records go through."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from stream_matcher.limits import MAX_ID_LENGTH
from stream_matcher.tables.cells.values import join as join_names
from stream_matcher.tables.cells.values import join_time, read_name
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Cell, Percent, Rows, is_id
from stream_matcher.tables.text import quoted


def make_column(rows: Rows, name: str, parts: list[list[Any]], options: FileOptions) -> list[Any]:
    """One field of `rows`, from one column or several. Raises `InputError`, with the line."""
    if len(parts) > 1:
        return _joined(rows, name, parts, options)
    (values,) = parts
    if is_id(name):
        return values if _are_names(values) else _each(rows, name, values, read_name)
    return values if _are_ascii(values) else _each(rows, name, values, _cell)


def _joined(rows: Rows, name: str, parts: list[list[Any]], options: FileOptions) -> list[Any]:
    separator = options.type_separator if is_id(name) else " "
    is_time = name == "time" and not options.date_pattern  # a pattern says what the parts are

    def join(values: Iterable[Any]) -> str | None:
        if is_id(name):
            return read_name(join_names(values, separator))
        return (join_time(values) if is_time else join_names(values, separator)) or ""

    combinations = list(zip(*parts, strict=True))
    if not all(map(_are_ascii, parts)):
        return _each(rows, name, combinations, join)
    # Rows repeat a few combinations, so each is joined once.
    return _each(rows, name, combinations, partial(_remembered, join, {}))


def _remembered(read: Callable[[Any], Any], known: dict[Any, Any], value: Any) -> Any:
    return known[value] if value in known else known.setdefault(value, read(value))


def _each(rows: Rows, name: str, values: list[Any], read: Callable[[Any], Any]) -> list[Any]:
    column: list[Any] = []
    try:
        column.extend(map(read, values))
    except ValueError as error:
        raise rows.error(len(column), f"the {name} {quoted(values[len(column)])} {error}") from None
    return column


def _cell(value: Any) -> Cell:
    """Text or a number. What it means is left to the readers of times and of numbers."""
    if value is None:
        return ""
    if type(value) in (str, int, float, Percent):
        return value  # type: ignore[no-any-return]
    if type(value) is bytes:
        return value.decode(errors="replace")
    raise ValueError("is not text or a number")


def _are_ascii(values: list[Any]) -> bool:
    try:
        return "".join(values).isascii()
    except TypeError:
        return False


def _are_names(values: list[Any]) -> bool:
    """Whether the mapping would give each back as it is, which is the usual case."""
    try:
        "".join(values).encode()
    except (TypeError, UnicodeError):
        return False
    return max(map(len, values), default=0) <= MAX_ID_LENGTH
