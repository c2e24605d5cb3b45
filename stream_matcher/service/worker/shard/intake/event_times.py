"""The moment of each impression, from its `time` and its record's timestamp.

A log settles what its times mean by looking at all of them. A record stands alone, but it has a
timestamp. So a time that lies far from that gets a second look.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, tzinfo

import numpy as np

from stream_matcher.market.events import REPLAY_PREFIX
from stream_matcher.numerics.arrays import Ints
from stream_matcher.service.formats.wire import Pack
from stream_matcher.times.grammar import (
    DAY_MS,
    NO_TIME,
    parse_recent_epochs,
    parse_time,
    parse_times_with_offsets,
)

_FAR_MS = 365 * DAY_MS
# What programs write for a time that nobody set: nothing, zero, the epoch or the year 1.
_UNSET = re.compile(
    r"|0+(\.0*)?|-62135596800(000)*|(0000-00-00|0001-01-01).*"
    r"|1970-01-01([T ]00:00[:.0]*)?(Z|\+00:?00| UTC)?(\[UTC\])?"
)
_COMPACT_DATE = re.compile(r"(20\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?", re.ASCII)


def read_times(
    times: list[str | float | None], pack: Pack, zones: Mapping[str, tzinfo], causes: dict[int, str]
) -> Ints:
    """Milliseconds for each row of the pack. `causes` gains the rows whose time is none."""
    failures: dict[int, str] = {}
    times_ms = parse_recent_epochs(times)
    times_ms = parse_times_with_offsets(times) if times_ms is None else times_ms
    times_ms = _parse_each(times, pack, zones, failures) if times_ms is None else times_ms
    timestamps_ms = pack.timestamps_ms
    is_near = (timestamps_ms - _FAR_MS < times_ms) & (times_ms < timestamps_ms + _FAR_MS)
    for row in np.flatnonzero(~is_near | (times_ms == 0)).tolist():
        time, market, timestamp_ms = times[row], pack.markets[row], int(timestamps_ms[row])
        if time is not None and not market.startswith(REPLAY_PREFIX):  # a log's are already read
            times_ms[row] = _second_look(time, int(times_ms[row]), timestamp_ms, zones[market])
        if times_ms[row] == NO_TIME:
            times_ms[row], causes[row] = timestamp_ms, failures[row]
    return times_ms


def _parse_each(
    times: list[str | float | None],
    pack: Pack,
    zones: Mapping[str, tzinfo],
    failures: dict[int, str],
) -> Ints:
    parsed: list[int] = pack.timestamps_ms.tolist()
    for row, (time, market) in enumerate(zip(times, pack.markets, strict=True)):
        try:
            if time is not None:
                parsed[row] = parse_time(time, zones[market])
        except ValueError as error:
            parsed[row], failures[row] = NO_TIME, f"`time` {error}"
    return np.array(parsed, dtype=np.int64)


def _second_look(time: str | float, time_ms: int, timestamp_ms: int, zone: tzinfo) -> int:
    text = str(int(time) if isinstance(time, float) and time.is_integer() else time).strip()
    if time_ms == 0 or _UNSET.fullmatch(text):
        return timestamp_ms
    readings_ms = [time_ms]
    if digits := _COMPACT_DATE.fullmatch(text):  # 2026030112 is an hour, or a second in 2034
        year, month, day, hour, minute, second = map(int, digits.groups("0"))
        with suppress(ValueError):
            readings_ms.append(parse_time(datetime(year, month, day, hour, minute, second), zone))
    return min(readings_ms, key=lambda reading_ms: abs(reading_ms - timestamp_ms))
