"""Reads a log of impressions, in batches, so that its length does not matter."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_COUNT, MAX_ID_LENGTH
from stream_matcher.logs.checks import (
    MarketFilter,
    UnknownTypes,
    check_attributes,
    warn_of_first_rows,
)
from stream_matcher.logs.mapping import READERS
from stream_matcher.market.impressions import OPTIONAL_NUMBERS, Impressions, as_column
from stream_matcher.market.model import Market
from stream_matcher.market.targeting import SEPARATOR, Targeting
from stream_matcher.numerics.arrays import Ints
from stream_matcher.tables.cells.dates import TimeReader
from stream_matcher.tables.cells.numbers import NumberReader, parse_number, usual_mark
from stream_matcher.tables.columns import Wanted
from stream_matcher.tables.formats.memory import InMemory, MemoryTable
from stream_matcher.tables.formats.sources import read_rows
from stream_matcher.tables.options import DETECT, LOG_FIELDS, FileOptions
from stream_matcher.tables.rows import Cell, Rows
from stream_matcher.tables.text import Progress, quoted
from stream_matcher.times.grammar import NO_TIME

_EXPANDED_ROWS = 16_384
_COPIED_ID_LENGTH = MAX_ID_LENGTH - len(f"#{MAX_COUNT}")

logger = logging.getLogger(__name__)


def read_log(
    log: str | PathLike[str] | InMemory,
    market: Market,
    options: FileOptions = DETECT,
    progress: Progress | None = None,
    *,
    keep_counts: bool = False,
) -> Iterator[Impressions]:
    """Yield a market's impressions from a file, from dicts or from a data frame. No batch is empty.

    A row with a count comes as that many rows, or with `keep_counts` as one. Raises `InputError`,
    with the line, when it comes to a bad row.
    """
    table = Path(log) if isinstance(log, str | PathLike) else MemoryTable("the log", log)
    for batch in _read_batches(table, market, options, progress):
        yield from [batch] if keep_counts else _expanded(batch)


def _read_batches(
    table: Path | MemoryTable, market: Market, options: FileOptions, progress: Progress | None
) -> Iterator[Impressions]:
    options.check_columns(market.settings.attributes)
    wanted = _wanted(options, market)
    times = TimeReader(
        market.settings.timezone, options, lambda: _reread_times(table, wanted, options)
    )
    origin = table if isinstance(table, Path) else table.origin
    own_rows = MarketFilter(origin, market.name, options.log_market)
    unknown = UnknownTypes(origin, market)
    batches = read_rows(table, wanted, options, progress)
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
                _combine_attributes(
                    rows, market, market.targeting, bool(_type_parts(options, market))
                )
            rows.require("type")
            unknown.count(rows.cells["type"])
            yield Impressions.of(
                ids=rows.cells["id"],
                types=rows.cells["type"],
                time_ms=_times(rows, times, market),
                has_id=np.array(rows.cells["has_id"]) if "has_id" in rows.cells else None,
                counts=np.array(rows.cells["count"]) if has_counts else None,
                **_optional_numbers(rows, market, options.decimal),
            )
    own_rows.finish(seen)
    unknown.finish()


def _wanted(options: FileOptions, market: Market) -> Wanted:
    attributes = market.settings.attributes
    fields = (*LOG_FIELDS, *attributes)
    mapped = {field: [name] for field, name in options.columns.items() if field in fields}
    mapped |= {attribute: [part] for attribute, part in _type_parts(options, market).items()}
    required = [
        field for field in LOG_FIELDS if field in mapped or (field == "type" and not attributes)
    ]
    if options.log_market is not None and "market" not in required:
        required.append("market")
    optional = [field for field in fields if field not in (*required, "count")]
    tentative = () if "count" in required else ("count",)
    return Wanted(tuple(required), tuple(optional), mapped, tentative, ("log", "impressions"))


def _type_parts(options: FileOptions, market: Market) -> dict[str, str]:
    """A `type` that is joined from one column for each attribute says where those stand."""
    parts, attributes = options.columns.get("type", "").split("+"), market.settings.attributes
    is_joined = 1 < len(parts) == len(attributes) and options.type_separator == SEPARATOR
    return dict(zip(attributes, parts, strict=True)) if is_joined else {}


def _reread_times(
    table: Path | MemoryTable, wanted: Wanted, options: FileOptions
) -> Iterator[Cell]:
    # A pipe or a generator can be read only once.
    if table.is_file() if isinstance(table, Path) else table.can_be_read_again:
        for rows in read_rows(table, wanted, options):
            yield from rows.cells.get("time", ())


def _combine_attributes(rows: Rows, market: Market, targeting: Targeting, is_joined: bool) -> None:
    """Give each row that has no type of its own the combination of its attributes."""
    blank = [None] * len(rows.lines)
    given = rows.cells.get("type", blank)
    if is_joined and rows.cells.keys() >= {*targeting.attributes}:
        given = blank
    if None not in given:
        return
    check_attributes(rows, given.index(None), market, targeting)
    values = list(zip(*(rows.cells.get(name, blank) for name in targeting.attributes), strict=True))
    try:
        joined = targeting.join_all(values)
    except ValueError as error:
        lengths = [len(SEPARATOR.join(filter(None, own))) for own in values]
        raise rows.error(lengths.index(max(lengths)), str(error)) from None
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


def _expanded(batch: Impressions) -> Iterator[Impressions]:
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


def _optional_numbers(rows: Rows, market: Market, decimal: str | None) -> dict[str, Any]:
    names = OPTIONAL_NUMBERS.keys() & rows.cells.keys()
    if market.settings.period_ms is not None:
        names.discard("period")  # its times say which period it is, whatever that column holds
    return {name: as_column(name, _read_numbers(rows, name, decimal)) for name in names}


def _read_numbers(rows: Rows, name: str, decimal: str | None) -> list[float | None]:
    cells = rows.cells[name]
    distinct: dict[Cell, float | None] = dict.fromkeys(cells)
    for cell in distinct:
        # Only a file can group a number's digits, so that is undone first.
        is_spelt = isinstance(cell, str) and not cell.lstrip("+-").isdigit()
        number = parse_number(str(cell), decimal or usual_mark(rows)) if is_spelt else None
        try:
            distinct[cell] = READERS[name](cell if number is None else number)
        except ValueError as error:
            raise rows.error(cells.index(cell), f"the {name} {quoted(cell)} {error}") from None
    return list(map(distinct.__getitem__, cells))
