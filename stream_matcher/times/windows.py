"""The windows that periods of a given length cut time into."""

from datetime import datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from stream_matcher.times.grammar import DAY_MS, EPOCH, MILLISECOND

_FIRST_MONDAY_MS = 4 * DAY_MS


def window(time_ms: int, length_ms: int, timezone: str) -> tuple[int, int]:
    """The start and end of the period that holds a time.

    Windows follow the zone's clock: a day runs from midnight to midnight, also when it has 23 or
    25 hours, and a week starts on Monday. Windows of up to an hour keep their true length.
    """
    zone = ZoneInfo(timezone)
    offset_ms = _offset_ms((EPOCH + time_ms * MILLISECOND).astimezone(zone))
    clock_ms = time_ms + offset_ms
    start_ms = clock_ms - (clock_ms - _origin_ms(length_ms)) % length_ms
    if length_ms <= 3_600_000:
        return start_ms - offset_ms, start_ms - offset_ms + length_ms
    # A clock change can move a boundary across the time, so look at the neighbours too.
    bounds = [_from_clock(start_ms + step * length_ms, zone) for step in (-1, 0, 1, 2)]
    return max(b for b in bounds if b <= time_ms), min(b for b in bounds if b > time_ms)


def window_number(time_ms: int, length_ms: int, timezone: str) -> int:
    """A number for the window that holds a time, which rises by 1 from each to the next."""
    middle_ms = sum(window(time_ms, length_ms, timezone)) // 2
    if length_ms <= 3_600_000:
        return (middle_ms - length_ms // 2) // length_ms
    offset_ms = _offset_ms((EPOCH + middle_ms * MILLISECOND).astimezone(ZoneInfo(timezone)))
    return (middle_ms + offset_ms - _origin_ms(length_ms)) // length_ms


def _origin_ms(length_ms: int) -> int:
    return _FIRST_MONDAY_MS if length_ms % (7 * DAY_MS) == 0 else 0


def _from_clock(clock_ms: int, zone: tzinfo) -> int:
    return clock_ms - _offset_ms((EPOCH + clock_ms * MILLISECOND).replace(tzinfo=zone))


def _offset_ms(moment: datetime) -> int:
    return (moment.utcoffset() or timedelta()) // MILLISECOND
