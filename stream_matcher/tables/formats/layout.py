"""The layout of a table in text or in a sheet: its header, its delimiter and the rows under them.

The header is the line that names the most fields. Where columns are given by position alone,
names cannot show it, and the shape of the lines decides. Below it, padding, comments, totals and
empty rows are passed over.
"""

import logging
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from operator import itemgetter
from statistics import mode
from typing import Any, NamedTuple

from stream_matcher.tables.cells.ids import is_total, unescape
from stream_matcher.tables.columns import Wanted, make_column, plain_name
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Cell, Rows
from stream_matcher.tables.text import FENCE_ADVICE, Grid, Origin, error_at, place, quoted

Records = list[list[str]]

ONE_COLUMN = "\x1f"  # as the delimiter, it leaves the comma in `0,5` alone

_USUAL_DELIMITERS = ",;\t|"
_RARE_DELIMITERS = "^~\x01\x1f"  # the last two are Hive's and ASCII's own
_DELIMITERS_IN_NAMES = ": "  # `Ad type` is one name, so these must part several fields
_BY_RARITY_IN_CELLS = "\x01\x1f\t^~|;,"
_MOST_LINES = 0.8  # of those at the top; the others may be titles, or the rest of a quoted cell
_NUMBER_OR_DATE = re.compile(r"[-+$€£]?\d[-\d.,:/ TZ+%]*")

logger = logging.getLogger(__name__)


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str | None  # None in a workbook
    names: list[str]
    is_made_up: bool = False  # the file has none: `line` is data, and the names are positions

    @property
    def first_row(self) -> int:
        return self.line if self.is_made_up else self.line + 1


Splitter = Callable[[str], list[Line]]  # gives the top lines, as a delimiter would split them


def find_header(
    origin: Origin, split: Splitter, delimiter: str | None, wanted: Wanted, no_header: bool
) -> Header:
    """The header of a table. Raises `InputError` if it lacks a required field."""
    is_text = not isinstance(origin, Grid)
    header = _by_names(split, delimiter, wanted)
    if delimiter and wanted.is_by_hand and len(header.names) == 1:
        detected = _by_names(split, None, wanted)
        if _named(detected, wanted) > _named(header, wanted):
            header = detected
    is_named = not _named(header, wanted).isdisjoint(wanted.required)
    if no_header and not (is_named and wanted.is_by_hand):
        header = _by_shape(origin, split, delimiter, wanted, no_header=True)
    elif wanted.positions(wanted.required) and not is_named:
        header = _by_shape(origin, split, delimiter, wanted, no_header=False)
    if cause := wanted.describe_missing(wanted.find(header.names), header.names):
        if header.is_made_up:
            cause = cause.replace("Rename one, or pass", "Pass").replace("=NAME", "=POSITION")
        elif is_text and len(header.names) == 1:
            cause += ". If those are several, pass the --delimiter"
        advice = "" if no_header or is_named else ". If the file has no header, pass --no-header"
        raise error_at(origin, header.line, cause + advice)
    if len(header.names) == 1 and not delimiter and wanted.fields[0] in wanted.values:
        header = replace(header, delimiter=ONE_COLUMN)
    return header if is_text else replace(header, delimiter=None)


def names_required_fields(top: list[Line], wanted: Wanted) -> bool:
    """Whether one of these lines could be the header."""
    return any(wanted.find(line.cells).keys() >= set(wanted.required) for line in top)


def _named(header: Header, wanted: Wanted) -> set[str]:
    return set(wanted.find(header.names, digits="neither"))


def _by_names(split: Splitter, delimiter: str | None, wanted: Wanted) -> Header:
    def merit(header: Header) -> tuple[int, int, bool, int]:
        named = _named(header, wanted)
        return len(named & set(wanted.required)), len(named), len(header.names) > 1, -header.line

    def best(marks: str) -> Header:
        lines = (Header(line.number, mark, line.cells) for mark in marks for line in split(mark))
        return max(lines, key=merit)

    header = best(delimiter or _USUAL_DELIMITERS)
    for marks, least in ((_RARE_DELIMITERS, 1), (_DELIMITERS_IN_NAMES, 2)):
        if not delimiter and merit(header)[0] < len(wanted.required):
            other = best(marks)
            if merit(other)[0] > merit(header)[0] and merit(other)[1] >= least:
                header = other
    return header


def _by_shape(
    origin: Origin, split: Splitter, delimiter: str | None, wanted: Wanted, no_header: bool
) -> Header:
    delimiter = delimiter or _even_delimiter(origin, split, wanted)
    lines = _without_comments(split(delimiter))
    if no_header:
        first = lines[0]
        names = _made_up_names(max(len(line.cells) for line in lines), wanted)
        if not set(map(plain_name, first.cells)).isdisjoint(wanted.fields):
            logger.warning(
                "%s: %s is read as data. If it is the header, leave out --no-header",
                place(origin, first.number),
                quoted(first.cells),
            )
        return Header(first.number, delimiter, names, is_made_up=True)
    # A title fills fewer cells than the rows do. A header may leave one empty, above an index.
    usual = mode(_count_filled(line) for line in lines)
    first, *others = (
        line for line in lines if _count_filled(line) >= max(usual - 1, min(usual, 2))
    )
    if not others or _has_number(first.cells) or not _has_number(others[0].cells):
        logger.warning(
            "%s: %s is taken for the header. If it is data, pass --no-header",
            place(origin, first.number),
            quoted(first.cells),
        )
    return Header(first.number, delimiter, first.cells)


def _made_up_names(width: int, wanted: Wanted) -> list[str]:
    """Positions. Where none is given, a table kept by hand has its usual order."""
    names: tuple[str, ...] = ()
    if not wanted.positions(wanted.fields) and wanted.is_by_hand:
        names = (*wanted.required, *wanted.optional)
    elif not wanted.positions(wanted.required) and (wanted.is_by_hand or width == 1):
        names = wanted.required
    return [*names[:width], *(str(index + 1) for index in range(len(names), width))]


def _even_delimiter(origin: Origin, split: Splitter, wanted: Wanted) -> str:
    """The delimiter that parts most lines into as many cells as the positions call for."""
    needed = max(wanted.positions(wanted.required), default=len(wanted.required))

    def fits(mark: str) -> bool:
        widths = [len(line.cells) for line in _without_comments(split(mark))]
        return sum(width >= max(needed, 2) for width in widths) >= _MOST_LINES * len(widths)

    marks = list(filter(fits, _BY_RARITY_IN_CELLS))
    if marks[1:]:
        logger.warning(
            "%s: cells are split at %r, though %r would fit too. To settle it, pass --delimiter",
            origin,
            marks[0],
            marks[1],
        )
    if marks:
        return marks[0]
    if needed == 1:
        return ONE_COLUMN
    if fits(" "):
        return " "
    # Titles can outnumber the rows of a short file.
    return max(_BY_RARITY_IN_CELLS, key=lambda mark: len(split(mark)[-1].cells))


def _without_comments(lines: list[Line]) -> list[Line]:
    return [line for line in lines if not "".join(line.cells[:1]).startswith("# ")] or lines


def _count_filled(line: Line) -> int:
    return sum(map(bool, line.cells))


def _has_number(cells: Sequence[str]) -> bool:
    return any(map(_NUMBER_OR_DATE.fullmatch, cells))


class Table:
    """A table in a text file or a sheet. Raises `InputError` if two columns have a field's name."""

    def __init__(
        self, origin: Origin, header: Header, wanted: Wanted, options: FileOptions
    ) -> None:
        self._origin = origin
        self._header = header
        self._options = options
        self._wanted = wanted
        self._places = _places(origin, header, wanted)
        self._needed = 1 + max(map(max, self._places.values()), default=0)
        self._has_warned: set[str] = set()

    def opening(self) -> Rows:
        """A batch with no rows, which shows the table's columns."""
        names = [] if self._header.is_made_up else self._header.names
        return self._wanted.opening(self._origin, names, self._places, self._header.delimiter)

    def rows(
        self,
        lines: Sequence[int],
        records: Records,
        typed: Mapping[int, Sequence[Cell]] | None = None,
    ) -> Rows:
        """The fields of these records. `typed` has, by line, the cells of a sheet as they were."""
        if not self._is_regular(records):
            kept = [row for row in range(len(records)) if self._is_data(lines[row], records[row])]
            records = [self._fit(lines[row], records[row]) for row in kept]
            lines = [lines[row] for row in kept]

        def column(name: str, index: int) -> list[Any]:
            if typed and name in self._wanted.values:
                return [typed[line][index] for line in lines]
            return list(map(str.strip, map(itemgetter(index), records)))

        return self._without_totals(self._fields(lines, column), records)

    def plain_rows(self, lines: Sequence[int], columns: list[list[str]]) -> Rows | None:
        """The same as `rows`, with no object for a row. None if any row may be more than data."""
        names, last = self._header.names, self._needed - 1
        if len(columns) != len(names):
            return None
        stripped = cache(lambda index: list(map(str.strip, columns[index])))
        if not all(stripped(0)) or names[last] in stripped(last):
            return None
        rows = self._fields(lines, lambda _, index: stripped(index))
        return rows if self._has_required(rows) else None

    def _fields(self, lines: Sequence[int], column: Callable[[str, int], list[Any]]) -> Rows:
        rows = Rows(self._origin, lines, {}, self._header.delimiter)
        for name, indices in self._places.items():
            as_cells = list if name in self._wanted.values else _ids
            parts = [as_cells(column(name, index)) for index in indices]
            rows.cells[name] = make_column(rows, name, parts, self._wanted, self._options)
        return rows

    def _has_required(self, rows: Rows) -> bool:
        return all(all(rows.cells[name]) for name in self._wanted.required)

    def _is_regular(self, records: Records) -> bool:
        """Whether all are plainly data, with as many cells as the header has."""
        names = self._header.names
        if set(map(len, records)) != {len(names)}:
            return False
        cells = set(map(str.strip, map(itemgetter(self._needed - 1), records)))
        if names[self._needed - 1] in cells or (len(names) == 1 and _has_comment(cells)):
            return False
        if "" not in cells:
            return True
        is_filled = all(map(str.strip, map("".join, records)))
        return is_filled and not _has_comment(map(itemgetter(0), records))

    def _is_data(self, line: int, record: list[str]) -> bool:
        names = self._header.names
        if not "".join(record).strip():
            return False
        if len(names) == 1:
            return not (self._header.delimiter == ONE_COLUMN and _has_comment(record))
        if record == ["```"]:
            raise error_at(self._origin, line, f"this is {FENCE_ADVICE}")
        if record[0].startswith("#") and (len(record) != len(names) or not any(record[1:])):
            return not (record[0].startswith("# ") or len(record) == 1)
        # Files that were joined end to end repeat their header.
        return self._header.is_made_up or [c.strip().lstrip("\ufeff") for c in record] != names

    def _fit(self, line: int, record: list[str]) -> list[str]:
        width = len(self._header.names)
        if "".join(record[width:]).strip():
            raise error_at(
                self._origin,
                line,
                f"{quoted(record)} has {len(record)} cells and the header has {width}. "
                f"Put a value that holds {self._header.delimiter!r} in double quotes",
            )
        if len(record) < self._needed:
            self._warn_once(line, "the row has fewer cells than the header, so the rest are empty")
        return record + [""] * (width - len(record))

    def _without_totals(self, rows: Rows, records: Records) -> Rows:
        """A row that is called a total and lacks a required field can be nothing else."""
        if self._has_required(rows):
            return rows
        is_kept = [
            all(rows.cells[name][row] not in (None, "") for name in self._wanted.required)
            or not is_total(next(filter(str.strip, record)))
            for row, record in enumerate(records)
        ]
        if not all(is_kept):
            self._warn_once(rows.lines[is_kept.index(False)], "a row of totals is left out")
        return rows.where(is_kept)

    def _warn_once(self, line: int, message: str) -> None:
        if message not in self._has_warned:
            self._has_warned.add(message)
            logger.warning("%s: %s", place(self._origin, line), message)


def _places(origin: Origin, header: Header, wanted: Wanted) -> dict[str, list[int]]:
    names = header.names
    plain_names = list(map(plain_name, names))
    by_name = wanted.find(names, digits="neither")
    places = wanted.find(names)
    for field, indices in by_name.items():
        for index in indices if places.get(field) == indices else ():
            is_exact = names.count(names[index]) == 1 and names[index].islower()
            if plain_names.count(plain_names[index]) > 1 and not is_exact:
                raise error_at(origin, header.line, f"two columns are named {quoted(names[index])}")
    return places


def _ids(cells: list[str]) -> list[str | None]:
    if all(cells) and "'" not in "".join(cells):
        return list(cells)
    return [unescape(cell) if cell else None for cell in cells]


def _has_comment(cells: Iterable[str]) -> bool:
    return any(cell.startswith("# ") for cell in cells)
