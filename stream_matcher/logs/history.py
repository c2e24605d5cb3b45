"""A market's past traffic, which `estimate` writes as a log with counts and no ids."""

import logging
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_HISTORY_ROWS
from stream_matcher.logs.reading import read_log
from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.market.model import History, Market
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.tables.cells.ids import escape
from stream_matcher.tables.output import csv_bytes, packed_for
from stream_matcher.times.windows import window

logger = logging.getLogger(__name__)


class HistoryRows(NamedTuple):
    """What the file holds, in order."""

    moments: Ints  # a time, or in a market with no period length a period's number
    types: list[str]
    counts: Ints


def encode_history(path: Path, rows: HistoryRows, is_timed: bool) -> bytes:
    moments: Iterable[object] = rows.moments.tolist()
    if is_timed:
        moments = np.datetime_as_string(rows.moments.astype("datetime64[ms]"), timezone="UTC")
    body = zip(moments, map(escape, rows.types), rows.counts.tolist(), strict=True)
    header = "time" if is_timed else "period", "type", "count"
    return packed_for(path, csv_bytes([header, *body]))


def read_history(path: Path, market: Market) -> History | None:
    """None, with a warning, if the file is of no use. A market plans without it."""
    try:
        return as_history(_read_rows(path, market), market)
    except InputError as error:
        logger.warning("%s. So the history is ignored", error)
        return None


def as_history(past: HistoryRows, market: Market) -> History | None:
    """As the planner takes it. None if the market has none of its types."""
    found = {name: market.find_type(name) for name in set(past.types)}
    index = {name: -1 if place is None else place for name, place in found.items()}
    types = np.fromiter(map(index.__getitem__, past.types), np.int32, len(past.types))
    order = np.argsort(past.moments, kind="stable")
    moments, types, counts = past.moments[order], types[order], past.counts[order].astype(float)
    spans = list(periods_of(moments, market))
    if market.settings.period_ms:
        since, until = _by_clock(moments, spans)
    else:
        since, until = _by_count(counts, spans)
    is_known = types >= 0
    starts = np.cumsum([0, *(is_known[rows].sum() for rows, _, _ in spans)])
    columns = types[is_known], counts[is_known], since[is_known], until[is_known]
    return History(starts, *columns) if is_known.any() else None


def periods_of(moments: Ints, market: Market) -> Iterator[tuple[slice, int, int]]:
    """Each period's rows among sorted times or numbers, with its start and its end."""
    length_ms, first = market.settings.period_ms, 0
    while first < len(moments):
        moment = int(moments[first])
        start, end = (
            window(moment, length_ms, market.settings.timezone)
            if length_ms
            else (moment, moment + 1)
        )
        stop = int(moments.searchsorted(end))
        yield slice(first, stop), start, end
        first = stop


def _read_rows(path: Path, market: Market) -> HistoryRows:
    types: list[str] = []
    parts = []
    for batch in read_log(path, market, keep_counts=True):
        types += map(sys.intern, batch.types)  # or each row would hold a text of its own
        if len(types) > MAX_HISTORY_ROWS:
            raise InputError(f"{path}: it has over {MAX_HISTORY_ROWS:,} rows")
        periods = np.where(batch.periods == NO_PERIOD, 0, batch.periods)
        moments = batch.times_ms if market.settings.period_ms else periods
        counts = np.ones(len(batch), np.int64) if batch.counts is None else batch.counts
        parts.append(np.stack([moments, counts]))
    if not parts:
        raise InputError(f"{path}: it has no impressions")
    moments, counts = np.concatenate(parts, axis=1)
    return HistoryRows(moments, types, counts)


def _by_clock(moments: Ints, spans: list[tuple[slice, int, int]]) -> tuple[Floats, Floats]:
    """Times may be rounded, as to hours. The least step between two shows how coarsely."""
    since = np.concatenate([(moments[rows] - start) / (end - start) for rows, start, end in spans])
    steps = (np.diff(np.unique(since[rows]), append=1) for rows, _, _ in spans)
    return since, since + min(step.min() for step in steps)


def _by_count(counts: Floats, spans: list[tuple[slice, int, int]]) -> tuple[Floats, Floats]:
    parts = [counts[rows] / counts[rows].sum() for rows, _, _ in spans]
    until = np.concatenate([np.cumsum(shares) for shares in parts])
    return until - np.concatenate(parts), until
