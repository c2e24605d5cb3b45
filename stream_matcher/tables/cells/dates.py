"""Times as logs and spreadsheets spell them. Whatever the service accepts means the same here."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from stream_matcher.numerics.arrays import Ints
from stream_matcher.tables.cells.stamps import Digits, settle_digits, whole_digits
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Cell, Rows
from stream_matcher.tables.text import Grid, quoted
from stream_matcher.times.grammar import (
    DAY_MS,
    NO_TIME,
    parse_time,
    parse_times_with_offsets,
    read_stamp,
)

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W*")
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[t:_]|\s)(?:at )?(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*(?:([ap])\.?m\b\.?)?"
    r"\s*(z\b|utc|gmt)?\s*(?:([-+]\d\d?):?(\d\d)?\b)?(?: utc)?"
)
_DATE_PART = re.compile(r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?")
_DECIMAL = re.compile(r"\d+(?:[.,]\d+)?")
_GROUPED = re.compile(r"\d{1,3}(?:([, .'])\d{3})(?:\1\d{3}){2,}(?:(?!\1)[.,]\d+)?")
_SPREADSHEET_ZERO = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049; as epoch seconds, five hours of 1970
_UNSET = "0001-01-01"  # the start of what Go and .NET write for a time that was never set


class _Ambiguous(ValueError):
    pass


class TimeReader:
    """Reads one log's times. `all_cells` rereads them, to learn whether days or months go first."""

    def __init__(
        self, timezone: str, options: FileOptions, all_cells: Callable[[], Iterable[Cell]]
    ) -> None:
        self._zone = ZoneInfo(timezone)
        self._pattern = options.date_pattern
        self._style = options.dates
        self._order = options.dates if options.dates in ("dmy", "mdy") else None
        self._digits = Digits(is_epoch=True) if options.dates == "epoch" else Digits()
        self._all_cells = all_cells
        self._is_first = True

    def read(self, rows: Rows, called: str = "time") -> Ints:
        """Milliseconds, or `NO_TIME`. Raises `InputError`, with the line, for any other cell."""
        cells = rows.cells["time"]
        if not self._pattern and (times_ms := parse_times_with_offsets(cells)) is not None:
            return times_ms
        if self._is_first and self._style in (None, "dmy", "mdy"):
            _refuse_spreadsheet_days(rows)
            self._digits = settle_digits(rows)
        self._is_first = False
        is_plain = not (self._pattern or self._digits.pattern or self._style == "spreadsheet")
        read_one = self._read_plain if is_plain else self._read_spelt
        distinct: dict[Cell, int] = dict.fromkeys(cells, NO_TIME)
        for cell in distinct:
            try:
                distinct[cell] = read_one(cell, rows)
            except ValueError as error:
                raise rows.error(
                    cells.index(cell), f"the {called} {quoted(cell)} {error}"
                ) from None
        return np.fromiter(map(distinct.__getitem__, cells), np.int64, len(cells))

    def _read_plain(self, cell: Cell, rows: Rows) -> int:
        try:
            return parse_time(cell, self._zone, stamps=not self._digits.is_epoch)
        except ValueError:
            return self._read_spelt(cell, rows)

    def _read_spelt(self, cell: Cell, rows: Rows) -> int:
        text = unicodedata.normalize("NFKC", str(cell)).strip().removeprefix("'")
        if not text or text.startswith(_UNSET):
            return NO_TIME
        try:
            time = self._by_pattern(text, rows) if self._pattern else self._respell(text)
            return parse_time(time, self._zone, stamps=not self._digits.is_epoch)
        except _Ambiguous:
            self._order = _shown_order(rows.cells["time"]) or _shown_order(self._all_cells())
            if self._order is None:
                raise
            return self._read_spelt(cell, rows)
        except (ValueError, OverflowError):
            raise ValueError(self._refusal()) from None

    def _refusal(self) -> str:
        if self._pattern:
            return f"is not a date from 1970 on that fits --dates {self._style}"
        form = self._digits.pattern or self._order
        kind = "form" if self._digits.pattern else "order"
        return (
            f"is not a date from 1970 on{f' in the {kind} {form}' if form else ''}. Write it as "
            "2026-03-01T09:30:00Z, or give its pattern, as in --dates %y%m%d%H"
        )

    def _by_pattern(self, text: str, rows: Rows) -> datetime:
        try:
            moment = datetime.strptime(whole_digits(text) or text, self._pattern)
        except ValueError:
            if isinstance(rows.origin, Grid) and not text.isdigit():
                return datetime.fromisoformat(text)  # a cell that holds a date has no spelling
            raise
        if "%Z" not in self._pattern or moment.tzinfo:
            return moment
        if not re.search("UTC|GMT", text, re.IGNORECASE):  # `strptime` drops the zone that it reads
            raise ValueError(text)
        return moment.replace(tzinfo=UTC)

    def _respell(self, text: str) -> str | datetime:
        """The same time in a form that `parse_time` reads."""
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        if not _DECIMAL.fullmatch(text):
            with suppress(ValueError):
                parse_time(text)
                return text
            return _spelt_moment(text.lower(), self._order)
        if (digits := whole_digits(text)) and len(digits) == self._digits.stamp_length:
            if moment := read_stamp(digits):
                return moment
            raise ValueError(text)
        text = text.replace(",", ".")
        if self._style == "spreadsheet":
            return _SPREADSHEET_ZERO + timedelta(milliseconds=round(float(text) * DAY_MS))
        return text[:13] if len(text) in (16, 19) and text.isdigit() else text  # µs and ns


def _refuse_spreadsheet_days(rows: Rows) -> None:
    first, last = _SPREADSHEET_DAYS
    texts = [str(cell) for cell in rows.cells["time"] if cell != ""]
    if texts and all(
        _DECIMAL.fullmatch(text) and first <= float(text.replace(",", ".")) < last for text in texts
    ):
        raise rows.error(
            0,
            f"the time {quoted(texts[0])} may be a spreadsheet's count of days, or seconds in "
            "1970: pass --dates spreadsheet or --dates epoch",
        )


def _spelt_moment(text: str, order: str | None) -> str:
    """ISO 8601 for the likes of `24.11.2019 09:30` and `Sun, Nov 24, 2019 9:30 AM GMT`."""
    clock = _CLOCK.search(text)
    year, month, day = _date(_CLOCK.sub(" ", text, count=1), order)
    if not clock:
        return f"{year:04}-{month:02}-{day:02}"
    hour, minute, second, fraction, half, utc, offset_h, offset_min = clock.groups("")
    if half and int(hour) > 12:
        raise ValueError(text)
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    offset = f"{offset_h[0]}{offset_h[1:]:0>2}:{offset_min:0>2}" if offset_h else "Z" * bool(utc)
    return f"{year:04}-{month:02}-{day:02}T{hours:02}:{minute}:{second:0>2}.{fraction}0{offset}"


def _date_parts(text: str) -> tuple[list[str], bool]:
    """The date's three parts, and whether dots part them."""
    date = _WEEKDAY.sub("", text)
    parts = [_DATE_PART.fullmatch(part) for part in re.split(r"[-/.,\s年月日]+", date) if part]
    if len(parts) != 3 or not all(parts):
        raise ValueError(text)
    return [part[1] for part in parts if part], "." in date


@lru_cache(maxsize=256)
def _date(text: str, order: str | None) -> tuple[int, int, int]:
    (first, second, third), is_dotted = _date_parts(text)
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isalpha() or (order == "mdy" and second.isdigit()):
        month, day, year = first, second, third
    elif second.isalpha() or order == "dmy" or is_dotted or int(first) == int(second):
        day, month, year = first, second, third
    else:
        raise _Ambiguous("may have its day or its month first: pass --dates dmy or --dates mdy")
    if month.isalpha():
        month = str(1 + [name.startswith(month) for name in _MONTHS].index(True))
    century = 0 if len(year) != 2 else 2000 if int(year) < 70 else 1900
    return century + int(year), int(month), int(day)


def _shown_order(cells: Iterable[Cell]) -> str | None:
    """The order of the first date that has a day above 12."""
    for cell in cells:
        with suppress(ValueError):
            first, second, _ = map(int, _date_parts(_CLOCK.sub(" ", str(cell).lower(), count=1))[0])
            if 12 < max(first, second) <= 31:
                return "dmy" if first > second else "mdy"
    return None
