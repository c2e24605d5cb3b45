"""Times as logs and spreadsheets spell them. Whatever the service accepts means the same here."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from operator import attrgetter
from zoneinfo import ZoneInfo

import numpy as np

from stream_matcher.market.events import NO_TIME
from stream_matcher.market.files.columns import Rows
from stream_matcher.market.files.text import quoted
from stream_matcher.market.times import DAY_MS, parse_time
from stream_matcher.numerics.arrays import Ints

Cell = str | float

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
_COMPACT = re.compile(r"(20\d{6})(\d{6})")  # as epoch milliseconds, it is the 27th century
_DECIMAL = re.compile(r"\d+(?:[.,]\d+)?")
_GROUPED = re.compile(r"\d{1,3}(?:([, .'])\d{3})(?:\1\d{3}){2,}(?:(?!\1)[.,]\d+)?")
_SPREADSHEET_ZERO = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049; as epoch seconds, five hours of 1970
_EXACT_BELOW_S = 2**32  # up to here a float of seconds holds microseconds


class _Ambiguous(ValueError):
    pass


class TimeReader:
    """Reads one log's times. `all_cells` rereads them, to learn whether days or months go first."""

    def __init__(
        self, timezone: str, style: str | None, all_cells: Callable[[], Iterable[Cell]]
    ) -> None:
        self._zone = ZoneInfo(timezone)
        self._style = style
        self._all_cells = all_cells
        self._is_first = True

    def read(self, rows: Rows) -> Ints:
        cells = rows.cells["time"]
        if (times_ms := _times_with_offsets(cells)) is not None:
            return times_ms
        if self._is_first and self._style is None:
            _refuse_spreadsheet_days(rows)
        self._is_first = False
        distinct: dict[Cell, int] = dict.fromkeys(cells, NO_TIME)
        for cell in distinct:
            try:
                distinct[cell] = self._read_one(cell, cells)
            except ValueError as error:
                raise rows.error(cells.index(cell), f"the time {quoted(cell)} {error}") from None
        return np.fromiter(map(distinct.__getitem__, cells), np.int64, len(cells))

    def _read_one(self, cell: Cell, batch: list[Cell]) -> int:
        is_compact = isinstance(cell, str) and len(cell) == 14 and _COMPACT.fullmatch(cell)
        if self._style != "spreadsheet" and not is_compact:
            try:
                return parse_time(cell, self._zone)
            except ValueError:
                pass  # `suppress` would take a third of the time
        text = unicodedata.normalize("NFKC", str(cell)).strip().removeprefix("'")
        if not text:
            return NO_TIME
        try:
            return parse_time(self._respell(text), self._zone)
        except _Ambiguous:
            self._style = _shown_order(batch) or _shown_order(self._all_cells())
            if self._style is None:
                raise
            return self._read_one(cell, batch)
        except (ValueError, OverflowError):
            order = f" in the order {self._style}" if self._style in ("dmy", "mdy") else ""
            raise ValueError(
                f"is not a date from 1970 on{order}. Write it as 2026-03-01T09:30:00Z"
            ) from None

    def _respell(self, text: str) -> str | float | datetime:
        """The same time in a form that `parse_time` reads."""
        if compact := _COMPACT.fullmatch(text):
            return f"{compact[1]}T{compact[2]}"
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        if not _DECIMAL.fullmatch(text):
            with suppress(ValueError):
                return datetime.fromisoformat(text)
            return _spelt_moment(text.lower(), self._style)
        text = text.replace(",", ".")
        if self._style == "spreadsheet":
            return _SPREADSHEET_ZERO + timedelta(milliseconds=round(float(text) * DAY_MS))
        return text[:13] if len(text) in (16, 19) and text.isdigit() else text  # µs and ns


def _times_with_offsets(cells: list[Cell]) -> Ints | None:
    """What `parse_time` gives, several times as fast, if all are ISO 8601 with an offset."""
    try:
        moments = list(map(datetime.fromisoformat, cells))  # type: ignore[arg-type]
    except (ValueError, TypeError):
        return None
    if not all(map(attrgetter("tzinfo"), moments)):
        return None
    seconds = np.fromiter(map(datetime.timestamp, moments), np.float64, len(moments))
    if not ((seconds >= 0) & (seconds < _EXACT_BELOW_S)).all():
        return None
    return np.rint(seconds * 1e6).astype(np.int64) // 1000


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
