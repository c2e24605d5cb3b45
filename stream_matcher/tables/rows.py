"""What every reader gives: some rows of a table, as one column for each field.

Values become fields by the same mapping that Kafka's records go through.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any, Self

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_ID_LENGTH
from stream_matcher.tables.cells.values import join as join_names
from stream_matcher.tables.cells.values import join_time, read_name
from stream_matcher.tables.options import CONTRACT_FIELDS, LOG_FIELDS, MARKET_FIELDS, FileOptions
from stream_matcher.tables.text import Origin, error_at, place, quoted

_VALUE_FIELDS = {*LOG_FIELDS, *MARKET_FIELDS, *CONTRACT_FIELDS} - {
    "advertiser",
    "type",
    "id",
    "market",
}

Cell = str | float  # a number only where the file's format has numbers


def is_id(field: str) -> bool:
    """Whether a field is text that must match exactly. A market's attributes are."""
    return field not in _VALUE_FIELDS


class Percent(float):
    """A number that its workbook shows in per cent: 0.5 is shown as 50%."""

    def __repr__(self) -> str:
        return f"{self * 100:g}%"


@dataclass(frozen=True)
class Rows:
    """Some rows of a file. A field that the file lacks has no entry in `cells`."""

    origin: Origin
    lines: Sequence[int]
    cells: dict[str, list[Any]]  # None where an id is left out, "" where anything else is
    delimiter: str | None = None
    # Only the opening batch has these two.
    titles: Mapping[str, str] = field(default_factory=dict)  # what the file calls each field
    unused: Sequence[str] = ()  # the names of its other columns

    @classmethod
    def opening(
        cls,
        origin: Origin,
        names: Sequence[str],
        places: Mapping[str, list[int]],
        delimiter: str | None = None,
    ) -> Self:
        """A file's first batch. It has no rows, and shows which of the `names` each field has."""
        used = {index for indices in places.values() for index in indices}
        titles = {name: "+".join(names[n] for n in places[name]) for name in places if names}
        unused = [name for index, name in enumerate(names) if name and index not in used]
        return cls(origin, (), {name: [] for name in places}, delimiter, titles, unused)

    def place(self, row: int) -> str:
        return place(self.origin, self.lines[row])

    def error(self, row: int, cause: str) -> InputError:
        return error_at(self.origin, self.lines[row], cause)

    def require(self, name: str) -> None:
        """Raises `InputError` for the first row that leaves out this id."""
        if None in self.cells[name]:
            raise self.error(self.cells[name].index(None), f"the {name} is missing")

    def where(self, is_kept: Sequence[bool]) -> Self:
        cells = {name: list(compress(cells, is_kept)) for name, cells in self.cells.items()}
        return replace(self, lines=list(compress(self.lines, is_kept)), cells=cells)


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
