"""Reads a log of impressions, in batches, so that its length does not matter."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, compress, filterfalse
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.market.events import MAX_PERIOD, NO_PERIOD, NO_TIME
from stream_matcher.market.files.columns import Rows, Wanted, loose_id
from stream_matcher.market.files.dates import Cell, TimeReader
from stream_matcher.market.files.json_lines import read_json_lines
from stream_matcher.market.files.numbers import parse_number, usual_mark
from stream_matcher.market.files.options import DETECT, LOG_FIELDS, FileOptions
from stream_matcher.market.files.table import read_table
from stream_matcher.market.files.text import Progress, quoted, read_blocks
from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Ints

_UNKNOWN_SHARE = 0.1  # of a log's impressions: more than this is likely a mistake
_MAX_EXAMPLES = 100

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class LogBatch:
    ids: list[str]
    types: list[str]
    times_ms: Ints  # `NO_TIME` where the log gives none
    periods: Ints  # `NO_PERIOD` likewise

    def __len__(self) -> int:
        return len(self.types)

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(self.ids[rows], self.types[rows], self.times_ms[rows], self.periods[rows])


def read_log(
    path: str | PathLike[str],
    market: Market,
    options: FileOptions = DETECT,
    progress: Progress | None = None,
) -> Iterator[LogBatch]:
    """Yield a market's impressions from CSV or JSON Lines, plain or gzipped. No batch is empty."""
    path = Path(path)
    times = TimeReader(
        market.settings.timezone, options.dates, lambda: _reread_times(path, options)
    )
    own_rows = _MarketFilter(path, market.name, options.log_market)
    unknown = _UnknownTypes(path, market)
    count = 0
    for rows in _read_rows(path, options, progress):
        if not rows.lines:
            continue
        _number_rows(rows, first=count + 1)
        count += len(rows.lines)
        rows = own_rows.select(rows)
        if rows.lines:
            rows.require("type")
            unknown.count(rows.cells["type"])
            yield LogBatch(
                *(rows.cells["id"], rows.cells["type"]),
                *(_times(rows, times, market), _periods(rows, market, options.decimal)),
            )
    own_rows.finish(count)
    unknown.finish()


def _read_rows(path: Path, options: FileOptions, progress: Progress | None) -> Iterator[Rows]:
    """The content decides the format, whatever the file is named."""
    mapped = {field: [name] for field, name in options.columns.items() if field in LOG_FIELDS}
    required = [field for field in LOG_FIELDS if field == "type" or field in mapped]
    if options.log_market is not None and "market" not in required:
        required.append("market")
    optional = (field for field in LOG_FIELDS if field not in required)
    wanted = Wanted(tuple(required), tuple(optional), mapped)
    blocks = read_blocks(path, options.encoding, progress)
    first = next((block for block in blocks if not block[1].isspace()), None)
    if first is None:
        raise InputError(f"{path}: the file is empty")
    lines = (line.strip() for line in first[1].splitlines())
    opening = next((line for line in lines if line and not line.startswith(("#", "//"))), "")
    is_json = opening.startswith(("{", "[{", "[ {")) or opening == "["
    read = read_json_lines if is_json else read_table
    return read(path, chain([first], blocks), wanted, options)


def _reread_times(path: Path, options: FileOptions) -> Iterator[Cell]:
    if path.is_file():  # a pipe can be read only once
        for rows in _read_rows(path, options, None):
            yield from rows.cells.get("time", ())


def _number_rows(rows: Rows, first: int) -> None:
    numbers = range(first, first + len(rows.lines))
    ids = rows.cells.get("id")
    if ids is None:
        rows.cells["id"] = list(map(str, numbers))
    elif None in ids:
        ids[:] = [str(n) if name is None else name for n, name in zip(numbers, ids, strict=True)]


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
    distinct = {cell: _period(cell, decimal or usual_mark(rows)) for cell in dict.fromkeys(cells)}
    for cell, period in distinct.items():
        if period is None:
            cause = f"the period {quoted(cell)} is not a whole number between -2^62 and 2^62"
            raise rows.error(cells.index(cell), cause)
    return np.fromiter(map(distinct.__getitem__, cells), np.int64, len(cells))


def _period(cell: Cell, decimal: str) -> int | None:
    text = str(cell).strip()
    if not text:
        return NO_PERIOD
    try:
        period = int(text)
    except ValueError:
        value = parse_number(text, decimal)
        if value is None or not value.is_integer():
            return None
        period = int(value)
    return period if abs(period) <= MAX_PERIOD else None


class _MarketFilter:
    """Keeps the rows that the service would give to this market.

    A log that names only one market is taken whole, since a copy of a market has another name.
    """

    def __init__(self, path: Path, own_name: str, chosen_name: str | None) -> None:
        self._path = path
        self._own_name = own_name
        self._name = chosen_name
        self._is_guess = False
        self._skipped = 0
        self._other_name = ""

    def select(self, rows: Rows) -> Rows:
        column = rows.cells.get("market", [])
        names = [name for name in dict.fromkeys(column) if name is not None]
        if self._name is None and names:
            self._is_guess = self._own_name not in names
            self._name = names[0] if self._is_guess else self._own_name
        others = [name for name in names if name != self._name]
        if not others:
            return rows
        if self._is_guess:
            raise rows.error(
                column.index(others[0]),
                f"the log has several markets, such as {quoted(self._name)} and "
                f"{quoted(others[0])}: choose one with --log-market NAME",
            )
        is_kept = [name is None or name == self._name for name in column]
        self._skipped += is_kept.count(False)
        self._other_name = others[0]
        cells = {field: list(compress(cells, is_kept)) for field, cells in rows.cells.items()}
        return Rows(rows.path, list(compress(rows.lines, is_kept)), cells, rows.delimiter)

    def finish(self, count: int) -> None:
        if self._skipped:
            logger.warning(
                "%s: skipped %d of %d rows that are not for %s but for other markets, such as %s",
                *(self._path, self._skipped, count, quoted(self._name), quoted(self._other_name)),
            )
        elif self._is_guess:
            logger.warning(
                "%s is a log of the market %s, and is read for %s",
                *(self._path, quoted(self._name), quoted(self._own_name)),
            )


class _UnknownTypes:
    """Warns if many of a log's types are not the market's, or if one is nearly so."""

    def __init__(self, path: Path, market: Market) -> None:
        self._path = path
        self._market = market
        self._total = 0
        self._unknown = 0
        self._examples: dict[str, None] = {}

    def count(self, types: list[str]) -> None:
        unknown = list(filterfalse(self._market.type_index.__contains__, types))
        self._total += len(types)
        self._unknown += len(unknown)
        if len(self._examples) < _MAX_EXAMPLES:
            self._examples |= dict.fromkeys(unknown)

    def finish(self) -> None:
        if not self._unknown:
            return
        known = {loose_id(name): name for name in self._market.types}
        twin = next((name for name in self._examples if loose_id(name) in known), None)
        if twin is not None:
            advice = f"It has {quoted(known[loose_id(twin)])}, but ids must match exactly"
        elif self._unknown > _UNKNOWN_SHARE * self._total:
            advice = f"Its types look like {quoted(self._market.types[0])}: see --column type=NAME"
        else:
            return
        logger.warning(
            "%s: %d of %d impressions have a type that is unknown to the market, such as %s. %s",
            *(self._path, self._unknown, self._total),
            *(quoted(twin or next(iter(self._examples))), advice),
        )
