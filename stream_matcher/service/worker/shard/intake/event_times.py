"""The moment of each impression: its `time`, read in the context of its record."""

from collections.abc import Mapping
from datetime import tzinfo

import numpy as np

from stream_matcher.market.events import REPLAY_PREFIX
from stream_matcher.numerics.arrays import Ints
from stream_matcher.service.formats.wire import Pack
from stream_matcher.times import grammar
from stream_matcher.times.grammar import NO_TIME, InRecord, parse_time


def read_times(
    times: list[str | float | None], pack: Pack, zones: Mapping[str, tzinfo], causes: dict[int, str]
) -> Ints:
    """Milliseconds for each row of the pack. `causes` gains the rows whose time is none."""
    # Nearly every time means the same alone, which is faster to read.
    times_ms = grammar.parse_recent_epochs(times)
    times_ms = grammar.parse_times_with_offsets(times) if times_ms is None else times_ms
    times_ms = _read_each_alone(times, pack, zones) if times_ms is None else times_ms
    timestamps_ms = pack.timestamps_ms
    for row in np.flatnonzero(grammar.needs_timestamp(times_ms, timestamps_ms)).tolist():
        time, market, timestamp_ms = times[row], pack.markets[row], int(timestamps_ms[row])
        is_replayed = market.startswith(REPLAY_PREFIX)  # a log's times may be of any date
        if time is None or (is_replayed and times_ms[row] != NO_TIME):
            continue
        try:
            context = None if is_replayed else InRecord(timestamp_ms)
            times_ms[row] = parse_time(time, zones[market], context)
        except ValueError as error:
            times_ms[row], causes[row] = timestamp_ms, f"`time` {error}"
    return times_ms


def _read_each_alone(
    times: list[str | float | None], pack: Pack, zones: Mapping[str, tzinfo]
) -> Ints:
    parsed: list[int] = pack.timestamps_ms.tolist()
    for row, (time, market) in enumerate(zip(times, pack.markets, strict=True)):
        try:
            if time is not None:
                parsed[row] = parse_time(time, zones[market])
        except ValueError:
            parsed[row] = NO_TIME
    return np.array(parsed, dtype=np.int64)
