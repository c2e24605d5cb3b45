"""Reads a column of times: it settles the context that `times/grammar.py` reads each cell in.

One value often reads in two ways, such as 03/04/2026 or 2026030109, so the cells decide together.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import chain
from zoneinfo import ZoneInfo

import numpy as np

from stream_matcher.numerics.arrays import Ints
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Cell, Rows
from stream_matcher.tables.text import Grid, quoted
from stream_matcher.times import grammar
from stream_matcher.times.grammar import NO_TIME, STAMPS, InColumn, parse_time, read_stamp

_SAMPLE = 500  # distinct values
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049; as epoch seconds, five hours of 1970
# These are never chosen for the user, since too much else looks like them.
_RIVALS = {
    6: ("%y%m%d", "%Y%m"),
    8: ("%y%m%d%H", "%d%m%Y", "%m%d%Y"),
    10: ("%y%m%d%H%M",),
    12: ("%y%m%d%H%M%S",),
}
_LIKELY_EPOCH_S = range(10**9, 2 * 10**9)  # the years 2001 to 2033
_LIKELY_YEARS = range(1990, 2050)

logger = logging.getLogger(__name__)


class TimeReader:
    """Reads one log's times. `all_cells` rereads them, to learn whether days or months go first."""

    def __init__(
        self, timezone: str, options: FileOptions, all_cells: Callable[[], Iterable[Cell]]
    ) -> None:
        self._zone = ZoneInfo(timezone)
        self._style = options.dates
        self._column = InColumn(
            pattern=options.date_pattern,
            order=options.dates if options.dates in ("dmy", "mdy") else None,
            is_epoch=options.dates == "epoch",
            counts_days=options.dates == "spreadsheet",
        )
        self._all_cells = all_cells
        self._is_first = True

    def read(self, rows: Rows, called: str = "time") -> Ints:
        """Milliseconds, or `NO_TIME`. Raises `InputError`, with the line, for any other cell."""
        cells = rows.cells["time"]
        times_ms = None if self._column.pattern else grammar.parse_times_with_offsets(cells)
        if times_ms is not None:
            return times_ms
        if self._is_first:
            self._column = replace(self._column, has_date_cells=isinstance(rows.origin, Grid))
            if self._style in (None, "dmy", "mdy"):
                _refuse_spreadsheet_days(rows)
                self._column = _settle_digits(rows, self._column)
            self._is_first = False
        distinct: dict[Cell, int] = dict.fromkeys(cells, NO_TIME)
        for cell in distinct:
            try:
                try:
                    distinct[cell] = parse_time(cell, self._zone, self._column)
                except grammar.AmbiguousDate:
                    order = grammar.shown_order(chain(cells, self._all_cells()))
                    self._column = replace(self._column, order=order)
                    distinct[cell] = parse_time(cell, self._zone, self._column)
            except ValueError as error:
                cause = f"the {called} {quoted(cell)} {self._refusal(error)}"
                raise rows.error(cells.index(cell), cause) from None
        return np.fromiter(map(distinct.__getitem__, cells), np.int64, len(cells))

    def _refusal(self, error: ValueError) -> str:
        column = self._column
        if isinstance(error, grammar.AmbiguousDate):
            return "may have its day or its month first: pass --dates dmy or --dates mdy"
        if column.pattern:
            return f"is not a date from 1970 on that fits --dates {self._style}"
        form = f" in the order {column.order}" if column.order else ""
        form = f" in the form {STAMPS[column.stamp_length]}" if column.stamp_length else form
        return (
            f"is not a date from 1970 on{form}. Write it as 2026-03-01T09:30:00Z, or give its "
            "pattern, as in --dates %y%m%d%H"
        )


def _refuse_spreadsheet_days(rows: Rows) -> None:
    first, last = _SPREADSHEET_DAYS
    texts = [str(cell) for cell in rows.cells["time"] if cell != ""]
    if texts and all(
        grammar.DECIMAL.fullmatch(text) and first <= float(text.replace(",", ".")) < last
        for text in texts
    ):
        raise rows.error(
            0,
            f"the time {quoted(texts[0])} may be a spreadsheet's count of days, or seconds in "
            "1970: pass --dates spreadsheet or --dates epoch",
        )


def _settle_digits(rows: Rows, column: InColumn) -> InColumn:
    """Whether the first rows are epoch times or stamps. Warns if another reading fits too."""
    cells = [cell for cell in dict.fromkeys(rows.cells["time"]) if cell != ""]
    sample = cells[:: 1 + len(cells) // _SAMPLE]
    numbers = [digits for cell in sample if (digits := grammar.whole_digits(cell))]
    if not numbers or len(numbers) < len(sample):
        return column
    lengths = set(map(len, numbers))
    length = max(lengths)
    stamps = [digits for digits in numbers if len(digits) == length and read_stamp(digits)]
    if length == grammar.LIKE_EPOCH_SECONDS:
        is_stamp = len(stamps) == len(numbers)
    else:
        is_stamp = length in STAMPS and 2 * len(stamps) >= len(numbers)
    rival = next((p for p in _RIVALS.get(length, ()) if _fits_all(p, numbers)), None)
    if is_stamp:
        if other := "epoch" if length == grammar.LIKE_EPOCH_SECONDS else rival:
            _warn(rows, numbers[0], str(read_stamp(stamps[0])), STAMPS[length], other)
        return replace(column, stamp_length=length)
    if lengths == {8} and isinstance(sample[0], str) and sample[0].isdigit():
        return column  # as text, eight digits are ISO 8601 or nothing
    if rival and int(numbers[0]) not in _LIKELY_EPOCH_S:
        time_ms = parse_time(numbers[0], context=InColumn(is_epoch=True))
        _warn(rows, numbers[0], grammar.format_time(time_ms), "epoch", rival)
    return replace(column, is_epoch=length <= 8)  # a clock that started at 0 will pass 20260301


def _fits_all(pattern: str, numbers: Sequence[str]) -> bool:
    try:
        moments = [datetime.strptime(digits, pattern) for digits in numbers]
    except ValueError:
        return False
    pairs = zip(moments, numbers, strict=True)
    return all(m.year in _LIKELY_YEARS and m.strftime(pattern) == digits for m, digits in pairs)


def _warn(rows: Rows, digits: str, reading: str, chosen: str, other: str) -> None:
    logger.warning(
        "%s: the time %s is read as %s. If that is wrong, pass --dates %s, or else --dates %s",
        rows.origin,
        quoted(digits),
        reading,
        other,
        chosen,
    )
