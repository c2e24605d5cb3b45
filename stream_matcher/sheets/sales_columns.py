"""Reads the columns by which campaigns are sold: a CPM, budgets, flights and totals.

The edges and the advertisers may each have them. A limit is given once for an advertiser, or
repeated with the same value.
"""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_AMOUNT, MAX_CAPACITY, MAX_FLIGHT_PERIODS
from stream_matcher.market.limits import UNLIMITED, Limits
from stream_matcher.market.model import Settings
from stream_matcher.market.money import budget_in_units
from stream_matcher.numerics.arrays import Flags, Floats, Ints
from stream_matcher.sheets.slips import reading_column
from stream_matcher.sheets.tables import CONTRACT_FIELDS, read_numbers
from stream_matcher.tables.cells.dates import TimeReader
from stream_matcher.tables.cells.numbers import currency_of, shifted
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Cell, Rows
from stream_matcher.tables.text import quoted
from stream_matcher.times.grammar import DAY_MS, NO_TIME
from stream_matcher.times.windows import window

_AMOUNTS = ("weight", "cpm", "budget", "total_budget")
_TOTALS = ("total_capacity", "total_budget")
_YEAR_2000_MS = 946_684_800_000
_MOMENT = re.compile(r".*:.*|\d{10,}(\.\d*)?")  # with a time of day, or as an epoch time
_DATE_AT_MIDNIGHT = re.compile(r".*\d,? (0?0:00(:00(\.0+)?)?|12:00(:00)?\s?AM)", re.IGNORECASE)

logger = logging.getLogger(__name__)


class OwnedRows(NamedTuple):
    rows: Rows
    advertiser: Ints  # of each row


@dataclass
class _Column:
    """A field's value for each advertiser, and the cell that first gave it."""

    values: Floats  # NaN where none did
    sources: dict[int, tuple[Rows, int]]

    @property
    def is_given(self) -> Flags:
        return ~np.isnan(self.values)

    def error(self, field: str, advertiser: int, cause: str) -> InputError:
        rows, row = self.sources[advertiser]
        return rows.error(row, f"the {field} {quoted(rows.cells[field][row])} {cause}")


class SalesColumns:
    """Whatever cannot be read raises `InputError`, with its line."""

    def __init__(
        self,
        tables: Sequence[OwnedRows],
        advertisers: Sequence[str],
        settings: Settings,
        options: FileOptions,
    ) -> None:
        self._tables = tables
        self._advertisers = advertisers
        self._settings = settings
        self._options = options
        self._check_currencies()

    def weights(self, rows: Rows) -> Floats:
        """What each row's `cpm` makes of a match, or NaN."""
        if "cpm" not in rows.cells:
            return np.full(len(rows.lines), np.nan)
        with reading_column("cpm"):
            cpms = read_numbers(rows, ["cpm"], self._options)["cpm"]
        distinct, which = np.unique(cpms, return_inverse=True)
        return np.array([shifted(cpm, -3) for cpm in distinct.tolist()])[which]

    def limits(self) -> tuple[dict[str, Ints], Flags]:
        """The limits beyond a capacity, as `Limits.of` takes them, and who has one."""
        columns = {field: self._read(field) for field in CONTRACT_FIELDS}
        self._check_flights(columns["start"], columns["end"])
        for field in _TOTALS:
            self._check_total(field, columns)
        limits = Limits.of(len(self._advertisers), 0, budget=UNLIMITED).columns
        del limits["capacity"]
        has_one = np.zeros(len(self._advertisers), dtype=np.bool_)
        for field in columns:
            has_one |= columns[field].is_given
            _fill(limits, field, columns[field].values)
        return limits if has_one.any() else {}, has_one

    def _check_currencies(self) -> None:
        first: tuple[str, str] | None = None
        for field, (rows, _) in ((field, table) for field in _AMOUNTS for table in self._tables):
            cells = rows.cells.get(field, [])
            for cell in dict.fromkeys(cells) if currency_of(" ".join(map(str, cells))) else ():
                if currency := currency_of(cell):
                    first = first or (currency, rows.place(cells.index(cell)))
                    if currency != first[0]:
                        cause = (
                            f"the {field} {quoted(cell)} is in {currency}, but {first[1]} has "
                            f"{first[0]}. A market has one currency"
                        )
                        raise rows.error(cells.index(cell), cause)

    def _read(self, field: str) -> _Column:
        column = _Column(np.full(len(self._advertisers), np.nan), {})
        with reading_column(field):
            for rows, owners in self._tables:
                if field in rows.cells:
                    self._add(column, field, rows, owners)
        return column

    def _add(self, column: _Column, field: str, rows: Rows, owners: Ints) -> None:
        if field in ("start", "end"):
            values = self._read_moments(rows, field)
        else:
            values = read_numbers(rows, [field], self._options)[field]
        given = np.flatnonzero(~np.isnan(values))
        for row in given[np.unique(owners[given], return_index=True)[1]].tolist():
            if (owner := int(owners[row])) not in column.sources:
                column.sources[owner] = rows, row
                column.values[owners[row]] = values[row]
        for row in given[values[given] != column.values[owners[given]]][:1].tolist():
            other, other_row = column.sources[int(owners[row])]
            raise rows.error(
                row,
                f"the advertiser {quoted(self._advertisers[owners[row]])} has the {field} "
                f"{quoted(rows.cells[field][row])} here, and a different one, "
                f"{quoted(other.cells[field][other_row])}, in {other.place(other_row)}",
            )

    def _read_moments(self, rows: Rows, field: str) -> Floats:
        cells, zone = rows.cells[field], self._settings.timezone
        both = [cell for name in ("start", "end") for cell in rows.cells.get(name, [])]

        def read(options: FileOptions) -> Ints:
            reader = TimeReader(zone, options, all_cells=lambda: both)
            return reader.read(replace(rows, cells={"time": cells}), called=field)

        times_ms = None
        if self._options.date_pattern:  # which may be meant for a log alone
            with suppress(InputError):
                times_ms = read(replace(self._options, dates=None))
        times_ms = read(self._options) if times_ms is None else times_ms
        for row in _dates(rows, cells) if field == "end" else ():
            if times_ms[row] != NO_TIME:
                day_start_ms, day_end_ms = window(int(times_ms[row]), DAY_MS, zone)
                times_ms[row] = day_end_ms if times_ms[row] == day_start_ms else times_ms[row]
        return np.where(times_ms == NO_TIME, np.nan, times_ms)

    def _check_flights(self, start: _Column, end: _Column) -> None:
        period_ms = self._settings.period_ms
        for field, column in ("start", start), ("end", end):
            if period_ms is None and column.sources:
                cause = 'needs a period length. Put one in market.toml, such as period = "1d"'
                raise column.error(field, min(column.sources), cause)
        # Any number is an epoch time, so a date that has lost a digit would start a flight in 1970.
        is_early = (start.values > 0) & (start.values < _YEAR_2000_MS)
        for advertiser in np.flatnonzero(is_early & ~(end.values < _YEAR_2000_MS)).tolist():
            rows, row = start.sources[advertiser]
            if self._options.dates != "epoch" and str(rows.cells["start"][row]).isdigit():
                cause = "falls before 2000. Write it as 2026-03-01, or pass --dates epoch"
                raise start.error("start", advertiser, cause)
        for advertiser in np.flatnonzero(end.values <= start.values).tolist():
            rows, row = start.sources[advertiser]
            cause = f"is before its start, {quoted(rows.cells['start'][row])}"
            raise end.error("end", advertiser, cause)
        is_long = end.values - start.values > MAX_FLIGHT_PERIODS * (period_ms or 0)
        for advertiser in np.flatnonzero(is_long).tolist():
            cause = f"makes a flight of over {MAX_FLIGHT_PERIODS:,} periods"
            raise end.error("end", advertiser, cause)

    def _check_total(self, field: str, columns: dict[str, _Column]) -> None:
        has_flight = columns["start"].is_given & columns["end"].is_given
        is_finite = columns[field].values < (MAX_AMOUNT if "budget" in field else MAX_CAPACITY)
        for advertiser in np.flatnonzero(is_finite & ~has_flight).tolist():
            raise columns[field].error(field, advertiser, "needs a flight: a start and an end")


def _dates(rows: Rows, cells: list[Cell]) -> list[int]:
    """The rows that give only a day. Exports often add a midnight to every date."""
    texts = {row: str(cell) for row, cell in enumerate(cells) if cell != ""}
    if texts and all(map(_DATE_AT_MIDNIGHT.fullmatch, texts.values())):
        row = min(texts)
        logger.warning(
            "%s: the end %s is taken for a date, so the flight includes that day. To end at that "
            "very moment, write it as 2026-03-15T00:00",
            rows.place(row),
            quoted(texts[row]),
        )
        return list(texts)
    return [row for row, text in texts.items() if not _MOMENT.fullmatch(text)]


def _fill(limits: dict[str, Ints], field: str, values: Floats) -> None:
    """The largest value of a limit stands for none."""
    if field in ("start", "end"):
        is_set = ~np.isnan(values)
        limits[f"{field}_ms"][is_set] = values[is_set]
    elif field == "total_capacity":
        limits[field][values < MAX_CAPACITY] = values[values < MAX_CAPACITY]
    else:
        is_set = values < MAX_AMOUNT
        limits[field][is_set] = budget_in_units(values[is_set])
