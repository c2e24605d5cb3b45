"""How a time is read and written.

Anywhere, a time may be ISO 8601, epoch seconds, milliseconds, microseconds or nanoseconds, or a
stamp: digits such as 20260301 that spell a date. Other spellings could mean several things, so they
need a context. A record has its Kafka timestamp to go by, and a file's column has its other cells
and `--dates`.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from operator import attrgetter
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from stream_matcher.limits import LAST_MS
from stream_matcher.numerics.arrays import Ints

DAY_MS = 86_400_000
NO_TIME = -(2**63)  # in an array of times, where none is given. NumPy reads it as NaT

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)
_SECONDS_BELOW = 1e11  # as seconds the year 5138, as milliseconds 1973
_EXACT_BELOW_MS = 2**32 * 1000  # up to here a float of seconds holds microseconds
_PLAIN_UTC = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,6})?Z", re.ASCII)
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_MICROSECONDS = (10**15, 10**16)  # the years 2001 to 2286
_NANOSECONDS = (10**18, 10**19)

# By their number of digits. They are dates, and not times in the 1970s or the 27th century.
STAMPS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 17: "%Y%m%d%H%M%S%f"}
LIKE_EPOCH_SECONDS = 10  # a stamp of this length needs a context: 2026030112 is also in 2034
_STAMP = re.compile(r"(20\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?(\d{3})?", re.ASCII)
# As Java writes a zone after a time, `[Europe/Paris]`, and as databases do, after a space.
_ZONE_SUFFIX = re.compile(r"(?:\[([\w/+:-]{1,64})\]| (UTC|GMT|\w+/[\w/+-]+))\Z", re.ASCII)

_YEAR_1 = "0001-01-01"  # the start of what Go and .NET write for a time that was never set
_ZERO = re.compile(  # what other programs write for one
    rf"0+(\.0*)?|-62135596800(000)*|(0000-00-00|{_YEAR_1}).*"
    r"|1970-01-01([T ]00:00[:.0]*)?(Z|\+00:?00| UTC)?(\[UTC\])?"
)
_FAR_MS = 365 * DAY_MS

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
DECIMAL = re.compile(r"\d+(?:[.,]\d+)?")
_GROUPED = re.compile(r"\d{1,3}(?:([, .'])\d{3})(?:\1\d{3}){2,}(?:(?!\1)[.,]\d+)?")
_SPREADSHEET_ZERO = datetime(1899, 12, 30)
_WHOLE = re.compile(r"'?(\d{1,20})(?:[.,]0*)?", re.ASCII)


@dataclass(slots=True)
class InRecord:
    """A time that is unset means the record's timestamp. Of two readings, the nearer holds."""

    timestamp_ms: int


@dataclass(frozen=True, slots=True)
class InColumn:
    """What `--dates`, or the column itself, has settled. A time that is unset is `NO_TIME`."""

    pattern: str = ""  # for `strptime`
    has_date_cells: bool = False  # as a workbook has: they have no spelling that could fit it
    order: str | None = None  # "dmy" or "mdy"
    stamp_length: int | None = None  # a number of this length must be a stamp
    is_epoch: bool = False  # no number is a stamp
    counts_days: bool = False  # a number is a spreadsheet's count of days


class AmbiguousDate(ValueError):
    """It takes the column's `order` to read it."""


def parse_time(
    value: str | float | datetime, zone: tzinfo = UTC, context: InRecord | InColumn | None = None
) -> int:
    """Milliseconds. A time that gives no offset and no zone is in `zone`.

    Raises `ValueError` for what is no time in this context.
    """
    if context is None:
        return _read_alone(value, zone)
    if isinstance(context, InRecord):
        return _read_in_record(value, zone, context.timestamp_ms)
    if not (context.pattern or context.stamp_length or context.counts_days):
        try:
            return _read_alone(value, zone, not context.is_epoch)
        except ValueError:
            pass
    return _read_spelt(value, zone, context)


def epoch_time(time_ms: int) -> int | str:
    """A value that `parse_time` reads as this time: a number, unless that could be misread."""
    return time_ms if 10**12 <= time_ms < 10**13 else format_time(time_ms)


@lru_cache(maxsize=4096)
def format_time(time_ms: int, timezone: str = "UTC") -> str:
    """ISO 8601, with milliseconds only where there are some."""
    moment = (EPOCH + time_ms * MILLISECOND).astimezone(ZoneInfo(timezone))
    text = moment.isoformat(timespec="milliseconds" if time_ms % 1000 else "seconds")
    return text.replace("+00:00", "Z")


# Whole batches of the usual spellings, each as it is read alone


def parse_times_with_offsets(values: Sequence[Any]) -> Ints | None:
    """What `parse_time` gives, many times as fast, if all are ISO 8601 with an offset."""
    try:
        times_ms = _parse_alike_in_utc(values)
        if times_ms is None:
            moments = list(map(datetime.fromisoformat, values))
            if not all(map(attrgetter("tzinfo"), moments)):
                return None
            seconds = np.fromiter(map(datetime.timestamp, moments), np.float64, len(moments))
            times_ms = np.rint(seconds * 1e6).astype(np.int64) // 1000
    except (ValueError, TypeError):
        return None
    return times_ms if ((times_ms >= 0) & (times_ms < _EXACT_BELOW_MS)).all() else None


def _parse_alike_in_utc(values: Sequence[str]) -> Ints | None:
    """NumPy is fast but lenient, so it gets only texts that all have one plain shape."""
    if not values or not _PLAIN_UTC.fullmatch(values[0]):
        return None
    text, shape = "".join(values).encode(), values[0].encode().translate(_DIGITS_AS_ZEROS)
    if text.translate(_DIGITS_AS_ZEROS) != shape * len(values) or len(set(map(len, values))) > 1:
        return None
    without_zone: Any = np.ndarray(len(values), f"S{len(shape) - 1}", text, strides=len(shape))
    return np.asarray(without_zone.astype("datetime64[ms]").view(np.int64))


def parse_recent_epochs(values: Sequence[Any]) -> Ints | None:
    """What `parse_time` gives, if all are floats in today's seconds or all in milliseconds."""
    if set(map(type, values)) != {float}:
        return None
    numbers = np.array(values)
    if 1e9 <= numbers.min() <= numbers.max() < 1e10:
        return np.asarray(np.rint(numbers * 1e6).astype(np.int64) // 1000)
    return numbers.astype(np.int64) if 1e12 <= numbers.min() <= numbers.max() < 1e13 else None


# A value alone


def _read_alone(value: str | float | datetime, zone: tzinfo, stamps: bool = True) -> int:
    try:
        time_ms = _milliseconds(value, zone, stamps)
    except (ValueError, OverflowError):
        raise ValueError(f"{value!r:.80} is not ISO 8601 or an epoch time") from None
    if not 0 <= time_ms < LAST_MS:
        raise ValueError(f"{value!r:.80} is not between the years 1970 and 9000")
    return time_ms


def _milliseconds(value: str | float | datetime, zone: tzinfo, stamps: bool) -> int:
    if isinstance(value, str):
        # Eight digits are a date in ISO 8601's basic form; other plain numbers are epoch times.
        is_number = value.replace(".", "", 1).isdigit() and not (
            len(value) == 8 and value.isdigit() and stamps
        )
        if not is_number:
            return _since_epoch(_moment(value), zone)
        value = int(value) if value.isdigit() else float(value)
    if isinstance(value, datetime):
        return _since_epoch(value, zone)
    is_recent = 1e9 <= value < 1e10 or 1e12 <= value < 1e13  # the usual case, and never a stamp
    if stamps and not is_recent and 0 < value < 1e17 and value == int(value):
        digits = str(int(value))
        if len(digits) != LIKE_EPOCH_SECONDS and (moment := read_stamp(digits)):
            return _since_epoch(moment, zone)
    if value < _SECONDS_BELOW:
        return round(value * 1e6) // 1000  # to microseconds first: 1.001 * 1000 is under 1001
    if _MICROSECONDS[0] <= value < _MICROSECONDS[1]:
        return int(value) // 10**3
    if _NANOSECONDS[0] <= value < _NANOSECONDS[1]:
        return int(value) // 10**6
    return int(value)


def _since_epoch(moment: datetime, zone: tzinfo) -> int:
    return ((moment if moment.tzinfo else moment.replace(tzinfo=zone)) - EPOCH) // MILLISECOND


def _moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        if not (suffix := _ZONE_SUFFIX.search(text[-70:])):
            raise
    moment = datetime.fromisoformat(text.removesuffix(suffix[0]))
    try:
        return moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(suffix[1] or suffix[2]))
    except (ZoneInfoNotFoundError, OSError):
        raise ValueError(text) from None


def read_stamp(digits: str) -> datetime | None:
    """The time that `YYYYMMDD` spells, with any of hours, minutes, seconds and milliseconds."""
    if len(digits) not in STAMPS or not (match := _STAMP.fullmatch(digits)):
        return None
    year, month, day, hour, minute, second, ms = map(int, match.groups("0"))
    try:
        return datetime(year, month, day, hour, minute, second, 1000 * ms)
    except ValueError:
        return None


def _is_unset(text: str, *, can_be_zero: bool) -> bool:
    """A log's clock may start at zero, while a record is never from 1970."""
    return not text or bool(text.startswith(_YEAR_1) if can_be_zero else _ZERO.fullmatch(text))


# In a record


def needs_timestamp(times_ms: Any, timestamps_ms: Any) -> Any:
    """Whether `InRecord` may change what a time means alone. It takes numbers, or arrays."""
    is_far = (times_ms <= timestamps_ms - _FAR_MS) | (times_ms >= timestamps_ms + _FAR_MS)
    return is_far | (times_ms == 0)


def _read_in_record(value: str | float | datetime, zone: tzinfo, timestamp_ms: int) -> int:
    readings_ms = []
    with suppress(ValueError):
        readings_ms.append(time_ms := _read_alone(value, zone))
        if not needs_timestamp(time_ms, timestamp_ms):
            return time_ms
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    if 0 in readings_ms or _is_unset(text, can_be_zero=False):
        return timestamp_ms
    if len(text) < max(STAMPS) and (moment := read_stamp(text)):
        readings_ms.append(_since_epoch(moment, zone))
    if not readings_ms:
        return _read_alone(value, zone)  # which says why it is no time
    return min(readings_ms, key=lambda reading_ms: abs(reading_ms - timestamp_ms))


# In a column


def _read_spelt(value: str | float | datetime, zone: tzinfo, column: InColumn) -> int:
    text = unicodedata.normalize("NFKC", str(value)).strip().removeprefix("'")
    if _is_unset(text, can_be_zero=True):
        return NO_TIME
    try:
        respelt = _by_pattern(text, column) if column.pattern else _respell(text, column)
    except OverflowError:
        raise ValueError(text) from None
    return _read_alone(respelt, zone, not column.is_epoch)


def _by_pattern(text: str, column: InColumn) -> datetime:
    try:
        moment = datetime.strptime(whole_digits(text) or text, column.pattern)
    except ValueError:
        if column.has_date_cells and not text.isdigit():
            return datetime.fromisoformat(text)
        raise
    if "%Z" not in column.pattern or moment.tzinfo:
        return moment
    if not re.search("UTC|GMT", text, re.IGNORECASE):  # `strptime` drops the zone that it reads
        raise ValueError(text)
    return moment.replace(tzinfo=UTC)


def _respell(text: str, column: InColumn) -> str | datetime:
    """The same time in a form that is read alone."""
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if not DECIMAL.fullmatch(text):
        with suppress(ValueError):
            parse_time(text)
            return text
        return _spelt_moment(text.lower(), column.order)
    if (digits := whole_digits(text)) and len(digits) == column.stamp_length:
        if moment := read_stamp(digits):
            return moment
        raise ValueError(text)
    text = text.replace(",", ".")
    if column.counts_days:
        return _SPREADSHEET_ZERO + timedelta(milliseconds=round(float(text) * DAY_MS))
    return text[:13] if len(text) in (16, 19) and text.isdigit() else text  # µs and ns


def whole_digits(cell: str | float) -> str | None:
    """The digits of a whole number, also as pandas writes one: `20260301.0`."""
    match = _WHOLE.fullmatch(str(cell).strip())
    return match[1] if match else None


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
        raise AmbiguousDate(text)
    if month.isalpha():
        month = str(1 + [name.startswith(month) for name in _MONTHS].index(True))
    century = 0 if len(year) != 2 else 2000 if int(year) < 70 else 1900
    return century + int(year), int(month), int(day)


def shown_order(cells: Iterable[str | float]) -> str | None:
    """The order of the first date that has a day above 12."""
    for cell in cells:
        with suppress(ValueError):
            first, second, _ = map(int, _date_parts(_CLOCK.sub(" ", str(cell).lower(), count=1))[0])
            if 12 < max(first, second) <= 31:
                return "dmy" if first > second else "mdy"
    return None
