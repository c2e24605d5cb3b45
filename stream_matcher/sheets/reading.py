"""Reads a market's files, checks them against each other, and builds the market."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from os import PathLike
from pathlib import Path

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_CAPACITY, MAX_RULES
from stream_matcher.logs.history import read_history
from stream_matcher.market.audiences import build_targeted_market
from stream_matcher.market.limits import BUDGET, UNLIMITED, Limits
from stream_matcher.market.model import Market, Settings, build_market
from stream_matcher.market.targeting import SEPARATOR, Condition, Targeting, build_targeting
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.sheets import slips
from stream_matcher.sheets.folder import default_name, find_files
from stream_matcher.sheets.sales_columns import OwnedRows, SalesColumns
from stream_matcher.sheets.settings_file import check_market_name, read_settings, settings_from
from stream_matcher.sheets.tables import (
    CARRIED,
    SALES_FIELDS,
    SHEET_FIELDS,
    SheetTable,
    check_columns,
    columns_of_edges,
    read_numbers,
    read_tables,
)
from stream_matcher.tables.formats.frames import InMemory, MemoryTable
from stream_matcher.tables.options import DETECT, FileOptions
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import line_name, quoted

_CARRIED_FOR = {table: name for name, table in CARRIED.items()}

logger = logging.getLogger(__name__)


@dataclass
class _Side:
    """The advertisers, or the types."""

    ids: list[str]
    of_edge: Ints  # each row of the edges' index among the ids
    of_listed: Ints  # the same for the rows of its own table
    numbers: dict[str, Floats]  # for each id; NaN where no table gives one
    is_carried: bool = False  # the edges gave some of those


@dataclass(frozen=True)
class _Buyers:
    """The advertisers with their limits, and what they pay on each row of the edges."""

    ids: list[str]
    of_edge: Ints
    weight: Floats
    probability: Floats
    limits: Limits
    lacks_price: bool  # some row gives none, so that its weight is 1

    @property
    def first_unlimited(self) -> str | None:
        """An advertiser that has edges, and may spend without end."""
        is_free = (self.limits.full[BUDGET:] == UNLIMITED).all(axis=0)
        owners = self.of_edge[(is_free & (self.limits.capacity >= MAX_CAPACITY))[self.of_edge]]
        return self.ids[owners[0]] if len(owners) else None


def read_market(
    path: str | PathLike[str], options: FileOptions = DETECT, *, with_forecast: bool = True
) -> Market:
    """Read a market's folder, a workbook or a lone table. Raises `InputError` for a bad one.

    `with_forecast` is false for a caller that will replace the forecast. That skips the history,
    and the rates of a market with targeting.
    """
    path = Path(path)
    files = find_files(path)
    slips.warn_of_ignored_files(path, files)
    name, settings = read_name_and_settings(path, options)
    check_columns(options, settings.attributes)
    settings = _without_unusable_attributes(settings, files["edges"], files.get("market"), options)
    if settings.attributes and not with_forecast:
        files.pop("types", None)
    tables = read_tables(files, options, settings.attributes)
    _check_mapped_columns(path, tables, options)
    # An export may mean something else by these names, which a sheet of campaigns cannot.
    is_sheet = path.is_dir() and files["edges"].name.lower().startswith("campaigns")
    doubtful = {*CARRIED, *(() if is_sheet or settings.attributes else SALES_FIELDS)}
    market = _from_tables(name, settings, tables, options, doubtful, with_forecast)
    if with_forecast and "history" in files:
        market = replace(market, history=read_history(files["history"], market))
    return market


def market_from_rows(
    rows: InMemory, rates: Mapping[str, float] | None, settings: Mapping[str, object]
) -> Market:
    """A market from the rows of its sheet, each type's rate, and the keys of `market.toml`.

    They are checked as those files are. Raises `InputError`, with the row, for a bad one.
    """
    name, checked = settings_from(settings)
    sources = {"edges": MemoryTable("the sheet", rows).keep()}
    if rates is not None:
        if not hasattr(rates, "items"):
            raise InputError(f"the rates {quoted(rates)} do not map each type to its rate")
        pairs = [{"type": kind, "rate": rate} for kind, rate in rates.items()]
        sources["types"] = MemoryTable("the rates", pairs)
    checked = _without_unusable_attributes(checked, sources["edges"], "the settings", DETECT)
    tables = read_tables(sources, DETECT, checked.attributes)
    return _from_tables(name or "market", checked, tables, DETECT, set(), with_forecast=True)


def _from_tables(
    name: str,
    settings: Settings,
    tables: dict[str, SheetTable],
    options: FileOptions,
    doubtful: set[str],
    with_forecast: bool,
) -> Market:
    ignored = {field for field, spelling in options.columns.items() if not spelling}
    slips.warn_of_unused_columns(tables, settings.attributes, ignored)
    with_limits = [tables["edges"].rows, tables["advertisers"].rows]
    unread = slips.UnreadColumns(with_limits, doubtful - options.columns.keys())
    buyers = _read_buyers(tables, settings, options)
    unread.settle(buyers.first_unlimited, buyers.lacks_price, ignored)
    profile = _shares(tables["profile"], settings) if tables["profile"].exists else np.zeros(0)
    if settings.attributes:
        market = _from_rules(name, settings, tables, buyers, with_forecast)
    else:
        market = _from_edges(name, settings, tables, buyers, options)
    return replace(market, profile=profile)


def _read_buyers(
    tables: dict[str, SheetTable], settings: Settings, options: FileOptions
) -> _Buyers:
    edges, listed = tables["edges"], tables["advertisers"]
    side = _read_side(tables, "advertisers", "advertiser", options)
    owned = [OwnedRows(edges.rows, side.of_edge), OwnedRows(listed.rows, side.of_listed)]
    sales = SalesColumns(owned, side.ids, settings, options)
    booked, is_booked = sales.limits()

    usual_weight = side.numbers["weight"].copy()
    usual_weight[side.of_listed] = _or(usual_weight[side.of_listed], sales.weights(listed.rows))
    own_weight = _or(edges.numbers["weight"], sales.weights(edges.rows))
    weight = _or(own_weight, usual_weight[side.of_edge])
    if np.isnan(weight).any() and "cpm" in edges.rows.cells.keys() | listed.rows.cells.keys():
        cause = "the row has no price. Give it a cpm, which may be 0"  # a weight of 1 is 1,000
        raise edges.rows.error(int(np.isnan(weight).argmax()), cause)
    slips.warn_of_gaps(edges.rows, "weight", weight)
    if options.percent is None:
        slips.warn_of_percentages(edges.rows, edges.numbers["probability"])

    capacity = _or(side.numbers["capacity"], np.where(is_booked, MAX_CAPACITY, np.nan))
    # With no limit of its own, an advertiser has the capacity 1, and gets another warning.
    slips.check_listed_ids(listed.rows, edges.rows, compress(side.ids, ~np.isnan(capacity)))
    if booked or settings.attributes:
        slips.warn_of_left_out(edges.rows.origin, "advertiser", "capacity", side.ids, capacity)
    else:
        _warn_of_defaults(side, tables, "advertisers", "advertiser")
    return _Buyers(
        ids=side.ids,
        of_edge=side.of_edge,
        weight=_or(weight, 1),
        probability=_or(edges.numbers["probability"], 1),
        limits=Limits.of(len(side.ids), _or(capacity, 1), **booked),
        lacks_price=bool(np.isnan(weight).any()),
    )


def _from_edges(
    name: str,
    settings: Settings,
    tables: dict[str, SheetTable],
    buyers: _Buyers,
    options: FileOptions,
) -> Market:
    types = _read_side(tables, "types", "type", options)
    _warn_of_defaults(types, tables, "types", "type")
    keys = buyers.of_edge * len(types.ids) + types.of_edge
    numbers = {"weight": buyers.weight, "probability": buyers.probability}
    distinct = _distinct_rows(tables["edges"].rows, ("advertiser", "type"), keys, numbers)
    return build_market(
        name,
        buyers.ids,
        types.ids,
        edge_advertiser=buyers.of_edge[distinct],
        edge_type=types.of_edge[distinct],
        weight=buyers.weight[distinct],
        probability=buyers.probability[distinct],
        rate=_or(types.numbers["rate"], 1),
        limits=buyers.limits,
        settings=settings,
    )


def _from_rules(
    name: str,
    settings: Settings,
    tables: dict[str, SheetTable],
    buyers: _Buyers,
    needs_forecast: bool,
) -> Market:
    order = sorted(range(len(buyers.ids)), key=buyers.ids.__getitem__)
    targeting = build_targeting(
        attributes=settings.attributes,
        conditions=_read_conditions(tables["edges"].rows, settings.attributes),
        advertiser=np.argsort(order)[buyers.of_edge],
        weight=buyers.weight,
        probability=buyers.probability,
    )
    market = build_targeted_market(
        name,
        [buyers.ids[index] for index in order],
        targeting,
        rates=_read_rates(tables, targeting) if needs_forecast else {},
        limits=buyers.limits[order],
        settings=settings,
    )
    return replace(market, has_forecast=tables["types"].exists)


def _read_conditions(sheet: Rows, attributes: Sequence[str]) -> list[tuple[Condition, ...]]:
    """Each row's conditions. Raises `InputError`, with the line, for a cell that is none."""
    if len(sheet.lines) > MAX_RULES:
        raise sheet.error(MAX_RULES, f"a sheet with attributes may have up to {MAX_RULES:,} rows")
    columns = []
    for attribute in attributes:
        if attribute not in sheet.cells:
            logger.warning(
                "%s has no column %s, so any value is taken", sheet.origin, quoted(attribute)
            )
        cells = sheet.cells.get(attribute, [None] * len(sheet.lines))
        parsed = {cell: _condition(sheet, attribute, cell) for cell in dict.fromkeys(cells)}
        columns.append([parsed[cell] for cell in cells])
    return list(zip(*columns, strict=True))


def _condition(sheet: Rows, attribute: str, cell: str | None) -> Condition:
    try:
        condition = Condition.parse(cell)
    except ValueError as error:
        row = sheet.cells[attribute].index(cell)
        raise sheet.error(row, f"the {attribute} {quoted(cell)} {error}") from None
    if cell and "|" not in cell and ("," in cell or ";" in cell):
        logger.warning(
            "%s: the %s %s is one value. For several, put | between them",
            sheet.place(sheet.cells[attribute].index(cell)),
            attribute,
            quoted(cell),
        )
    return condition


def _read_rates(tables: Mapping[str, SheetTable], targeting: Targeting) -> dict[str, float]:
    """The rate of each combination. Raises `InputError` for a type that is no combination."""
    types = tables["types"]
    if not types.exists:
        return dict.fromkeys(map(targeting.example, range(len(targeting.weight))), 1.0)
    names, rates = types.rows.cells["type"], np.nan_to_num(types.numbers["rate"], nan=1).tolist()
    rate_of = dict(zip(names, rates, strict=True))
    seen: list[set[str]] = [set() for _ in targeting.attributes]
    for row, (name, rate) in enumerate(zip(names, rates, strict=True)):
        if rate_of[name] != rate:
            raise types.rows.error(row, f"the type {quoted(name)} has another rate further down")
        if (values := targeting.split(name)) is None:
            raise types.rows.error(
                row,
                f"the type {quoted(name)} is not {SEPARATOR.join(targeting.attributes)}. If the "
                "attributes have changed, run `stream-matcher estimate` again",
            )
        for known, value in zip(seen, values, strict=True):
            known.add(value)
    _warn_of_misspelt_values(tables["edges"].rows, targeting, seen)
    return rate_of


def _warn_of_misspelt_values(sheet: Rows, targeting: Targeting, seen: list[set[str]]) -> None:
    columns = zip(*targeting.conditions, strict=True)
    for attribute, conditions, known in zip(targeting.attributes, columns, seen, strict=True):
        twins = {value.casefold(): value for value in sorted(known)}
        unseen = {value for condition in conditions for value in condition.values} - known
        if value := next((value for value in sorted(unseen) if value.casefold() in twins), None):
            logger.warning(
                "%s: a rule has the %s %s, and the traffic has %s. Values must match exactly",
                sheet.origin,
                attribute,
                quoted(value),
                quoted(twins[value.casefold()]),
            )


def _without_unusable_attributes(
    settings: Settings, edges: Path | MemoryTable, origin: object, options: FileOptions
) -> Settings:
    if settings.attributes:
        columns = columns_of_edges(edges, options, settings.attributes)
        if "type" in columns and columns.isdisjoint(settings.attributes):
            logger.warning(
                "%s: attributes is ignored, since %s has a `type` in place of those columns",
                origin,
                edges.name if isinstance(edges, Path) else edges.origin,
            )
            return replace(settings, attributes=())
    return settings


def read_name_and_settings(path: Path, options: FileOptions = DETECT) -> tuple[str, Settings]:
    file = find_files(path).get("market")
    name, settings = read_settings(file, options.encoding) if file else (None, Settings())
    return name or check_market_name(default_name(path)), settings


def _check_mapped_columns(path: Path, tables: dict[str, SheetTable], options: FileOptions) -> None:
    for field, spelling in options.columns.items():
        is_used = any(field in table.rows.cells for table in tables.values() if table.exists)
        if spelling and field in SHEET_FIELDS and field != "type" and not is_used:
            raise InputError(f"{path}: no file has the column of --column {field}={spelling}")


def _read_side(tables: dict[str, SheetTable], table: str, key: str, options: FileOptions) -> _Side:
    """The ids in the edges or in their own table, with the numbers that either gives them."""
    edges, listed = tables["edges"].rows, tables[table]
    connected = dict.fromkeys(edges.cells[key])
    ids = list(connected | dict.fromkeys(listed.rows.cells[key]))
    index = {name: place for place, name in enumerate(ids)}
    places = _indices(listed.rows.cells[key], index)
    _distinct_rows(listed.rows, (key,), places, listed.numbers)
    side = _Side(ids, _indices(edges.cells[key], index), places, {})
    for name, values in listed.numbers.items():
        side.numbers[name] = np.full(len(ids), np.nan)
        np.fmin.at(side.numbers[name], places, values)  # a repeated row may leave it empty
    slips.warn_of_odd_ids(edges.origin, key, connected)
    name = _CARRIED_FOR[table]
    if name in edges.cells:
        _take_carried(side, edges, key, name, options)
    return side


def _warn_of_defaults(side: _Side, tables: dict[str, SheetTable], table: str, key: str) -> None:
    edges, listed, name = tables["edges"].rows, tables[table], _CARRIED_FOR[table]
    if side.is_carried:
        slips.warn_of_left_out(edges.origin, key, name, side.ids, side.numbers[name])
        return
    slips.warn_of_gaps(listed.rows, name, listed.numbers[name])
    if listed.exists:
        slips.warn_of_mismatches(listed.rows, key, list(dict.fromkeys(edges.cells[key])))
    if name == "capacity":
        slips.warn_of_no_limit(listed.rows)


def _take_carried(side: _Side, edges: Rows, key: str, name: str, options: FileOptions) -> None:
    """Fill in a column from the edges, where it is given once or repeated."""
    with slips.reading_column(name):
        values = read_numbers(edges, [name], options)[name]
        is_given = ~np.isnan(values)
        owners, values = side.of_edge[is_given], values[is_given]
        _distinct_rows(edges.where(is_given.tolist()), (key,), owners, {name: values})
    carried = np.full(len(side.ids), np.nan)
    carried[owners] = values
    slips.warn_of_overruled(edges.origin, name, side.ids, carried, side.numbers[name])
    side.numbers[name] = _or(side.numbers[name], carried)
    side.is_carried = True


def _indices(ids: Sequence[str], index: dict[str, int]) -> Ints:
    return np.fromiter(map(index.__getitem__, ids), np.int64, len(ids))


def _or(values: Floats, default: Floats | float) -> Floats:
    return np.where(np.isnan(values), default, values)


def _distinct_rows(
    rows: Rows, key_fields: tuple[str, ...], keys: Ints, numbers: dict[str, Floats]
) -> Ints:
    """The first row of each key. A later one may repeat it, but not contradict it."""
    _, firsts, group = np.unique(keys, return_index=True, return_inverse=True)
    for name, values in numbers.items():
        filled = _or(values, 1)
        differs = filled != filled[firsts[group]]
        if differs.any():
            row = int(differs.argmax())
            first = firsts[group[row]]
            ids = " with ".join(f"{key} {quoted(rows.cells[key][row])}" for key in key_fields)
            cells = rows.cells.get(name)  # none, for a weight that a `cpm` gave
            here, there = ((cells and cells[at]) or f"{filled[at]:g}" for at in (row, first))
            raise rows.error(
                row,
                f"duplicate of {line_name(rows.origin, rows.lines[first])}: {ids} has the {name} "
                f"{quoted(here)} here and {quoted(there)} there",
            )
    return firsts


def _shares(profile: SheetTable, settings: Settings) -> Floats:
    shares = profile.numbers["share"]
    if np.isnan(shares).any():
        raise profile.rows.error(int(np.isnan(shares).argmax()), "the share is empty")
    if not shares.sum() > 0:
        raise InputError(f"{profile.rows.origin}: no share is above 0")
    slips.warn_of_profile(profile.rows, shares, settings)
    return np.asarray(shares / shares.sum())
