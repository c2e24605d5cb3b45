"""How a time is read and written."""

import re
from collections.abc import Sequence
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
# Digits such as 20260301 and 202603010930 are a date, not a time in the 1970s or the 27th century.
STAMP_LENGTHS = (8, 12, 14, 17)
_STAMP = re.compile(r"(20\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?(\d{3})?", re.ASCII)
# As Java writes a zone after a time, `[Europe/Paris]`, and as databases do, after a space.
_ZONE_SUFFIX = re.compile(r"(?:\[([\w/+:-]{1,64})\]| (UTC|GMT|\w+/[\w/+-]+))\Z", re.ASCII)


def parse_time(value: str | float | datetime, zone: tzinfo = UTC, *, stamps: bool = True) -> int:
    """Read ISO 8601, or epoch seconds, milliseconds, microseconds or nanoseconds.

    With `stamps`, a number that spells a date, as 20260301 does, is that date. A time that gives no
    offset and no zone is in `zone`. Raises `ValueError` for anything else.
    """
    try:
        time_ms = _milliseconds(value, zone, stamps)
    except (ValueError, OverflowError):
        raise ValueError(f"{value!r:.80} is not ISO 8601 or an epoch time") from None
    if not 0 <= time_ms < LAST_MS:
        raise ValueError(f"{value!r:.80} is not between the years 1970 and 9000")
    return time_ms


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


def read_stamp(digits: str) -> datetime | None:
    """The time that `YYYYMMDD` spells, with any of hours, minutes, seconds and milliseconds."""
    if not (match := _STAMP.fullmatch(digits)) or len(digits) in (11, 13, 15):
        return None
    year, month, day, hour, minute, second, ms = map(int, match.groups("0"))
    try:
        return datetime(year, month, day, hour, minute, second, 1000 * ms)
    except ValueError:
        return None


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
        if len(digits) in STAMP_LENGTHS and (moment := read_stamp(digits)):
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


def epoch_time(time_ms: int) -> int | str:
    """A value that `parse_time` reads as this time: a number, unless that could be misread."""
    return time_ms if 10**12 <= time_ms < 10**13 else format_time(time_ms)


@lru_cache(maxsize=4096)
def format_time(time_ms: int, timezone: str = "UTC") -> str:
    """ISO 8601, with milliseconds only where there are some."""
    moment = (EPOCH + time_ms * MILLISECOND).astimezone(ZoneInfo(timezone))
    text = moment.isoformat(timespec="milliseconds" if time_ms % 1000 else "seconds")
    return text.replace("+00:00", "Z")
