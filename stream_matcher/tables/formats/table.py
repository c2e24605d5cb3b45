"""Turns the rows under a header into fields, past padding, comments, totals and empty rows."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from operator import itemgetter
from typing import Any

from stream_matcher.tables.cells.fields import make_column
from stream_matcher.tables.cells.ids import is_total, unescape
from stream_matcher.tables.columns import Wanted, plain_name
from stream_matcher.tables.formats.header import ONE_COLUMN, Header
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Cell, Rows, is_id
from stream_matcher.tables.text import FENCE_ADVICE, Origin, error_at, place, quoted

Records = list[list[str]]

logger = logging.getLogger(__name__)


class Table:
    """A table in a text file or a sheet. Raises `InputError` if two columns have a field's name."""

    def __init__(
        self, origin: Origin, header: Header, wanted: Wanted, options: FileOptions
    ) -> None:
        self._origin = origin
        self._header = header
        self._options = options
        self._required = wanted.required
        self._places = _places(origin, header, wanted)
        self._needed = 1 + max(map(max, self._places.values()), default=0)
        self._has_warned: set[str] = set()

    def opening(self) -> Rows:
        """A batch with no rows, which shows the table's columns."""
        names = [] if self._header.is_made_up else self._header.names
        return Rows.opening(self._origin, names, self._places, self._header.delimiter)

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
            if typed and not is_id(name):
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
            parts = [column(name, index) for index in indices]
            parts = list(map(_ids if is_id(name) else list, parts))
            rows.cells[name] = make_column(rows, name, parts, self._options)
        return rows

    def _has_required(self, rows: Rows) -> bool:
        return all(all(rows.cells[name]) for name in self._required)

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
            all(rows.cells[name][row] not in (None, "") for name in self._required)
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
            if plain_names.count(plain_names[index]) == 1 or is_exact:
                continue
            if field not in wanted.tentative:
                raise error_at(origin, header.line, f"two columns are named {quoted(names[index])}")
            places.pop(field, None)
    return places


def _ids(cells: list[str]) -> list[str | None]:
    if all(cells) and "'" not in "".join(cells):
        return list(cells)
    return [unescape(cell) if cell else None for cell in cells]


def _has_comment(cells: Iterable[str]) -> bool:
    return any(cell.startswith("# ") for cell in cells)
