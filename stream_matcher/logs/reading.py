"""Reads a log of impressions, in batches, so that its length does not matter."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_COUNT, MAX_ID_LENGTH
from stream_matcher.logs.checks import (
    MarketFilter,
    UnknownTypes,
    check_attributes,
    warn_of_first_rows,
)
from stream_matcher.market.events import NO_PERIOD
from stream_matcher.market.model import Market
from stream_matcher.market.targeting import Targeting
from stream_matcher.numerics.arrays import Flags, Ints
from stream_matcher.tables.cells.dates import TimeReader
from stream_matcher.tables.cells.numbers import NumberReader, parse_number, usual_mark
from stream_matcher.tables.cells.values import read_period
from stream_matcher.tables.columns import Wanted
from stream_matcher.tables.formats.sources import read_rows
from stream_matcher.tables.options import DETECT, LOG_FIELDS, FileOptions
from stream_matcher.tables.rows import Cell, Rows
from stream_matcher.tables.text import Progress, quoted
from stream_matcher.times.grammar import NO_TIME

_EXPANDED_ROWS = 16_384
_COPIED_ID_LENGTH = MAX_ID_LENGTH - len(f"#{MAX_COUNT}")

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class LogBatch:
    ids: list[str]
    types: list[str]
    times_ms: Ints  # `NO_TIME` where the log gives none
    periods: Ints  # `NO_PERIOD` likewise
    has_id: Flags | None = None  # False where we made the id up. None if every row has its own
    counts: Ints | None = None  # the impressions that each row stands for. None if all are 1

    def __len__(self) -> int:
        return len(self.types)

    def __getitem__(self, rows: slice | Ints) -> Self:
        def texts(column: list[str]) -> list[str]:
            return column[rows] if isinstance(rows, slice) else [column[n] for n in rows.tolist()]

        return type(self)(
            ids=texts(self.ids),
            types=texts(self.types),
            times_ms=self.times_ms[rows],
            periods=self.periods[rows],
            has_id=None if self.has_id is None else self.has_id[rows],
            counts=None if self.counts is None else self.counts[rows],
        )


def read_log(
    path: str | PathLike[str],
    market: Market,
    options: FileOptions = DETECT,
    progress: Progress | None = None,
    *,
    keep_counts: bool = False,
) -> Iterator[LogBatch]:
    """Yield a market's impressions from a log in any format. No batch is empty.

    A row with a count comes as that many rows, or with `keep_counts` as one. Raises `InputError`,
    with the line, when it comes to a bad row.
    """
    for batch in _read_batches(Path(path), market, options, progress):
        yield from [batch] if keep_counts else _expanded(batch)


def _read_batches(
    path: Path, market: Market, options: FileOptions, progress: Progress | None
) -> Iterator[LogBatch]:
    options.check_columns(market.settings.attributes)
    wanted = _wanted(options, market)
    times = TimeReader(
        market.settings.timezone, options, lambda: _reread_times(path, wanted, options)
    )
    own_rows = MarketFilter(path, market.name, options.log_market)
    unknown = UnknownTypes(path, market)
    batches = read_rows(path, wanted, options, progress)
    opening, seen, has_counts = next(batches), 0, False
    for rows in filter(lambda rows: rows.lines, batches):
        if not seen:
            warn_of_first_rows(opening, rows)
            has_counts = _has_counts(rows, options)
        _number_rows(rows, first=seen + 1)
        seen += len(rows.lines)
        rows = own_rows.select(rows)
        if has_counts:
            rows.cells["count"] = _counts(rows, options).tolist()
            rows = rows.where(rows.cells["count"])
        if rows.lines:
            if market.targeting:
                _combine_attributes(rows, market, market.targeting)
            rows.require("type")
            unknown.count(rows.cells["type"])
            yield LogBatch(
                ids=rows.cells["id"],
                types=rows.cells["type"],
                times_ms=_times(rows, times, market),
                periods=_periods(rows, market, options.decimal),
                has_id=np.array(rows.cells["has_id"]) if "has_id" in rows.cells else None,
                counts=np.array(rows.cells["count"]) if has_counts else None,
            )
    own_rows.finish(seen)
    unknown.finish()


def _wanted(options: FileOptions, market: Market) -> Wanted:
    attributes = market.settings.attributes
    fields = (*LOG_FIELDS, *attributes)
    mapped = {field: [name] for field, name in options.columns.items() if field in fields}
    required = [
        field for field in LOG_FIELDS if field in mapped or (field == "type" and not attributes)
    ]
    if options.log_market is not None and "market" not in required:
        required.append("market")
    optional = [field for field in fields if field not in (*required, "count")]
    tentative = () if "count" in required else ("count",)
    return Wanted(tuple(required), tuple(optional), mapped, tentative, ("log", "impressions"))


def _reread_times(path: Path, wanted: Wanted, options: FileOptions) -> Iterator[Cell]:
    if path.is_file():  # a pipe can be read only once
        for rows in read_rows(path, wanted, options):
            yield from rows.cells.get("time", ())


def _combine_attributes(rows: Rows, market: Market, targeting: Targeting) -> None:
    """Give each row that has no type the combination of its attributes."""
    blank = [None] * len(rows.lines)
    given = rows.cells.get("type", blank)
    if None not in given:
        return
    check_attributes(rows, given.index(None), market, targeting)
    joined = targeting.join_all([rows.cells.get(name, blank) for name in targeting.attributes])
    if max(map(len, joined)) > MAX_ID_LENGTH:
        row = joined.index(max(joined, key=len))
        raise rows.error(row, f"its attributes have over {MAX_ID_LENGTH} characters in all")
    if given is not blank:
        joined = [name if own is None else own for own, name in zip(given, joined, strict=True)]
    rows.cells["type"] = joined


def _number_rows(rows: Rows, first: int) -> None:
    numbers = range(first, first + len(rows.lines))
    ids = rows.cells.get("id")
    if ids is None:
        rows.cells["has_id"] = [False] * len(numbers)
        rows.cells["id"] = list(map(str, numbers))
    elif None in ids:
        rows.cells["has_id"] = [name is not None for name in ids]
        ids[:] = [str(n) if name is None else name for n, name in zip(numbers, ids, strict=True)]


def _has_counts(first_rows: Rows, options: FileOptions) -> bool:
    """A column that merely has the name `count` may hold something else."""
    if "count" in options.columns or "count" not in first_rows.cells:
        return "count" in options.columns
    try:
        _counts(first_rows, options)
    except InputError as error:
        logger.warning("%s. So the column 'count' is ignored", error)
        return False
    return True


def _counts(rows: Rows, options: FileOptions) -> Ints:
    counts = NumberReader(rows, ["count"], options.decimal).read(
        "count", most=MAX_COUNT, whole=True
    )
    if np.isnan(counts).any():
        raise rows.error(int(np.isnan(counts).argmax()), "the count is missing. For none, write 0")
    return counts.astype(np.int64)


def _expanded(batch: LogBatch) -> Iterator[LogBatch]:
    """Each row as often as its count says. The copies of the row `7` are `7#2`, `7#3` and so on."""
    if batch.counts is None:
        yield batch
        return
    ends = np.cumsum(batch.counts)
    for start in range(0, int(ends[-1]), _EXPANDED_ROWS):
        places = np.arange(start, min(start + _EXPANDED_ROWS, int(ends[-1])))
        rows = ends.searchsorted(places, side="right")
        copies, part = places - (ends - batch.counts)[rows] + 1, batch[rows]
        pairs = zip(part.ids, copies.tolist(), strict=True)
        yield replace(
            part,
            ids=[
                name if copy == 1 else f"{name[:_COPIED_ID_LENGTH]}#{copy}" for name, copy in pairs
            ],
            has_id=(copies == 1) & (True if part.has_id is None else part.has_id),
            counts=None,
        )


def _times(rows: Rows, reader: TimeReader, market: Market) -> Ints:
    has_times = "time" in rows.cells and rows.cells["time"].count("") < len(rows.lines)
    times_ms = reader.read(rows) if has_times else np.full(len(rows.lines), NO_TIME)
    if market.settings.period_ms is not None and (times_ms == NO_TIME).any():
        advice = "" if "time" in rows.cells else ". Add the column, or pass --column time=NAME"
        raise rows.error(
            int((times_ms == NO_TIME).argmax()),
            f"the time is missing, and a market with a period length needs it{advice}",
        )
    return times_ms


def _periods(rows: Rows, market: Market, decimal: str | None) -> Ints:
    cells = rows.cells.get("period")
    if cells is None or market.settings.period_ms is not None:
        return np.full(len(rows.lines), NO_PERIOD)
    distinct: dict[Cell, int] = dict.fromkeys(cells, NO_PERIOD)
    for cell in distinct:
        # Only a file can group a number's digits, so that is undone first.
        is_spelt = isinstance(cell, str) and not cell.lstrip("+-").isdigit()
        number = parse_number(str(cell), decimal or usual_mark(rows)) if is_spelt else None
        try:
            period = read_period(cell if number is None else number)
        except ValueError as error:
            raise rows.error(cells.index(cell), f"the period {quoted(cell)} {error}") from None
        distinct[cell] = NO_PERIOD if period is None else period
    return np.fromiter(map(distinct.__getitem__, cells), np.int64, len(cells))
