"""Reads a log of impressions, in batches, so that its length does not matter.

Along the way it checks that the log is the market's own, and that its columns were understood.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import filterfalse
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_COUNT, MAX_ID_LENGTH
from stream_matcher.logs.mapping import READERS
from stream_matcher.market.impressions import OPTIONAL_NUMBERS, Impression, Impressions, as_column
from stream_matcher.market.model import Market
from stream_matcher.market.targeting import SEPARATOR, Targeting
from stream_matcher.numerics.arrays import Ints
from stream_matcher.tables.cells.dates import TimeReader
from stream_matcher.tables.cells.ids import is_total, warn_of_rounded_ids
from stream_matcher.tables.cells.numbers import NumberReader, has_values, parse_number, usual_mark
from stream_matcher.tables.columns import (
    Lookalike,
    Wanted,
    column_option,
    how_to_ignore,
    loose_id,
    warn_of_lookalikes,
    words_of,
)
from stream_matcher.tables.formats.frames import InMemory, MemoryTable
from stream_matcher.tables.formats.sources import read_rows
from stream_matcher.tables.options import DETECT, FileOptions
from stream_matcher.tables.rows import Cell, Rows
from stream_matcher.tables.text import Origin, Progress, quoted, several
from stream_matcher.times.grammar import NO_TIME

LOG_FIELDS = (*Impression.__struct_fields__, "count")

_VALUE_FIELDS = ("time", "count", *OPTIONAL_NUMBERS)
_LOOKALIKES = {
    "id": Lookalike(has_slips=False),
    "time": Lookalike("ts date datetime timestamp"),
    "count": Lookalike(
        "count cnt n impressions impr imps views pageviews requests hits volume quantity qty",
        has_slips=False,
    ),
}
_EXPANDED_ROWS = 16_384
_COPIED_ID_LENGTH = MAX_ID_LENGTH - len(f"#{MAX_COUNT}")
_UNKNOWN_SHARE = 0.1  # of a log's impressions: more than this is likely a mistake
_MAX_EXAMPLES = 100
_BARE_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+|\d{8}")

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
    wanted = _wanted(options, market)
    times = TimeReader(
        market.settings.timezone, options, lambda: _reread_times(table, wanted, options)
    )
    origin = table if isinstance(table, Path) else table.origin
    own_rows = _MarketFilter(origin, market.name, options.log_market)
    unknown = _TypeCheck(origin, market)
    batches = read_rows(table, wanted, options, progress)
    opening, seen = next(batches), 0
    counter = _CountColumn(options)
    for rows in filter(lambda rows: rows.lines, batches):
        if not seen:
            _warn_of_first_rows(opening, rows, options)
        _number_rows(rows, first=seen + 1)
        seen += len(rows.lines)
        rows = counter.select(own_rows.select(rows))
        if rows.lines:
            if market.targeting:
                _combine_attributes(rows, market, market.targeting, options)
            rows.require("type")
            unknown.count(rows.cells["type"])
            batch = Impressions.of(
                ids=rows.cells["id"],
                types=rows.cells["type"],
                time_ms=_times(rows, times, market),
                has_id=np.array(rows.cells["has_id"]) if "has_id" in rows.cells else None,
                counts=np.array(rows.cells["count"]) if counter.is_read else None,
                **_optional_numbers(rows, market, options.decimal),
            )
            yield from [batch] if keep_counts else _expanded(batch)
    own_rows.finish(seen)
    unknown.finish()


def _wanted(options: FileOptions, market: Market) -> Wanted:
    attributes = market.settings.attributes
    fields = (*LOG_FIELDS, *attributes)
    spellings = options.spellings(fields) | _attributes_in_type(options, attributes)
    needed = {"type": not attributes, "market": options.log_market is not None}
    required = tuple(field for field in LOG_FIELDS if spellings.get(field) or needed.get(field))
    return Wanted(
        required=required,
        optional=tuple(field for field in fields if field not in (*required, "count")),
        spellings={field: own for field, own in spellings.items() if own or field not in required},
        tentative=() if "count" in required else ("count",),
        sheets=("log", "impressions"),
        values=_VALUE_FIELDS,
    )


def _attributes_in_type(options: FileOptions, attributes: tuple[str, ...]) -> dict[str, list[str]]:
    """A `type` that is joined from one column for each attribute says where those stand.

    They are then joined as attributes are, so that a `/` in a value is escaped.
    """
    parts = options.columns.get("type", "").split("+")
    if not 1 < len(parts) == len(attributes) or options.type_separator != SEPARATOR:
        return {}
    return {attribute: [part] for attribute, part in zip(attributes, parts, strict=True)}


def _reread_times(
    table: Path | MemoryTable, wanted: Wanted, options: FileOptions
) -> Iterator[Cell]:
    # A pipe or a generator can be read only once.
    if table.is_file() if isinstance(table, Path) else table.can_be_read_again:
        for rows in read_rows(table, wanted, options):
            yield from rows.cells.get("time", ())


def _combine_attributes(
    rows: Rows, market: Market, targeting: Targeting, options: FileOptions
) -> None:
    """Give each row that has no type of its own the combination of its attributes."""
    blank = [None] * len(rows.lines)
    parts = _attributes_in_type(options, targeting.attributes)
    is_joined = parts and parts.keys() <= rows.cells.keys()  # or else a title holds the `+`
    given = blank if is_joined else rows.cells.get("type", blank)
    if None not in given:
        return
    _check_attributes(rows, given.index(None), market, targeting)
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


def _warn_of_first_rows(opening: Rows, rows: Rows, options: FileOptions) -> None:
    """Warn of unused columns that look meant for us, and of ids that a spreadsheet has spoilt."""
    warn_of_lookalikes(opening, (f for f in LOG_FIELDS if f not in options.columns), _LOOKALIKES)
    for field in "id", "type":
        warn_of_rounded_ids(rows.origin, field, rows.cells.get(field, [])[:_MAX_EXAMPLES])
    clocks = [title for title in opening.unused if {"hour", "time", "clock"} & {*words_of(title)}]
    if clocks and "time" in opening.titles and _BARE_DATE.fullmatch(str(rows.cells["time"][0])):
        logger.warning(
            "%s: the column %s is ignored. If it is the time of day, pass %s",
            rows.origin,
            quoted(clocks[0]),
            column_option("time", f"{opening.titles['time']}+{clocks[0]}"),
        )


def _check_attributes(rows: Rows, row: int, market: Market, targeting: Targeting) -> None:
    """Raises `InputError` if a log with no `type` lacks an attribute that some rule needs."""
    columns = zip(*targeting.conditions, strict=True)
    for attribute, conditions in zip(targeting.attributes, columns, strict=True):
        if attribute not in rows.cells and any(each.values for each in conditions):
            rule = next(rule for rule, each in enumerate(conditions) if each.values)
            raise rows.error(
                row,
                f"the log has no {quoted(attribute)}, but the campaign "
                f"{quoted(market.advertisers[targeting.advertiser[rule]])} has a rule on it. Add "
                f"the column, or pass {column_option(attribute, 'NAME')}",
            )


class _MarketFilter:
    """Keeps the rows that the service would give to this market.

    A log that names only one market is taken whole, since a copy of a market has another name.
    """

    def __init__(self, origin: Origin, own_name: str, chosen_name: str | None) -> None:
        self._origin = origin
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
        return rows.where(is_kept)

    def finish(self, count: int) -> None:
        if self._skipped:
            logger.warning(
                "%s: skipped %d of %d rows that are not for %s but for other markets, such as %s",
                self._origin,
                self._skipped,
                count,
                quoted(self._name),
                quoted(self._other_name),
            )
        elif self._is_guess:
            logger.warning(
                "%s is a log of the market %s, and is read for %s",
                self._origin,
                quoted(self._name),
                quoted(self._own_name),
            )


class _CountColumn:
    """Reads the counts. A column of that name in which nothing looks like one is ignored."""

    def __init__(self, options: FileOptions) -> None:
        self.is_read = bool(options.columns.get("count"))
        self._decimal = options.decimal
        self._ignored_for: InputError | None = None

    def select(self, rows: Rows) -> Rows:
        """The rows that stand for at least one impression."""
        looks_counted = self.is_read or has_values(rows.cells.get("count", ()))
        if not rows.lines or (self._ignored_for and not looks_counted):
            return rows
        try:
            if self._ignored_for:  # earlier rows have already gone out as one impression each
                raise self._ignored_for
            rows.cells["count"] = self._counts(rows).tolist()
        except InputError as error:
            if looks_counted:
                raise InputError(f"{error}. {how_to_ignore('count')}") from None
            if "count" in rows.cells:
                logger.warning("%s. So the column 'count' is ignored", error)
            self._ignored_for = error
            return rows
        self.is_read = True
        return rows.where(rows.cells["count"])

    def _counts(self, rows: Rows) -> Ints:
        reader = NumberReader(rows, ["count"], self._decimal)
        counts = reader.read("count", most=MAX_COUNT, whole=True)
        if np.isnan(counts).any():
            row = int(np.isnan(counts).argmax())
            raise rows.error(row, "the count is missing. For none, write 0")
        return counts.astype(np.int64)


class _TypeCheck:
    """Warns if many of a log's types are not the market's, or if one is nearly so."""

    def __init__(self, origin: Origin, market: Market) -> None:
        self._origin = origin
        self._market = market
        self._total = 0
        self._unknown = 0
        self._examples: dict[str, None] = {}

    def count(self, types: list[str]) -> None:
        if targeting := self._market.targeting:
            separators = len(targeting.attributes) - 1
            odd = (name for name in types if name.count(SEPARATOR) != separators)
            unknown = [name for name in odd if targeting.split(name) is None]
        else:
            unknown = list(filterfalse(self._market.type_index.__contains__, types))
        self._total += len(types)
        self._unknown += len(unknown)
        if len(self._examples) < _MAX_EXAMPLES:
            self._examples |= dict.fromkeys(unknown)

    def finish(self) -> None:
        if not self._unknown:
            return
        if totals := list(filter(is_total, self._examples)):
            logger.warning(
                "%s: the types include %s. Remove any row of totals", self._origin, several(totals)
            )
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
            self._origin,
            self._unknown,
            self._total,
            quoted(twin or next(iter(self._examples))),
            advice,
        )
