"""Reads a market's files, checks them against each other, and builds the market."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.market import mistakes
from stream_matcher.market.files.options import DETECT, MARKET_FIELDS, FileOptions
from stream_matcher.market.files.rows import Rows
from stream_matcher.market.files.text import line_name, quoted
from stream_matcher.market.folder import default_name, find_files
from stream_matcher.market.model import Market, Settings, build_market
from stream_matcher.market.settings_file import check_market_name, read_settings
from stream_matcher.market.tables import CARRIED, MarketTable, read_numbers, read_tables
from stream_matcher.numerics.arrays import Floats, Ints

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Side:
    """The advertisers, or the types."""

    ids: list[str]
    of_edge: Ints  # each row of the edges' index among the ids
    numbers: dict[str, Floats]  # for each id; NaN where no table gives one


def read_market(path: str | PathLike[str], options: FileOptions = DETECT) -> Market:
    """Read a market's folder, a workbook or a lone table. Raises `InputError` for a bad one."""
    path = Path(path)
    files = find_files(path)
    mistakes.warn_of_ignored_files(path, files)
    name, settings = read_name_and_settings(path, options)
    tables = read_tables(files, options)
    _check_mapped_columns(path, tables, options)
    mistakes.warn_of_unused_columns(tables)

    edges = tables["edges"]
    types = _read_side(tables, "types", "type", options)
    advertisers = _read_side(tables, "advertisers", "advertiser", options)
    given_weight = _or(edges.numbers["weight"], advertisers.numbers["weight"][advertisers.of_edge])
    weight, probability = _or(given_weight, 1), _or(edges.numbers["probability"], 1)
    mistakes.warn_of_gaps(edges.rows, "weight", given_weight)
    if options.percent is None:
        mistakes.warn_of_percentages(edges.rows, edges.numbers["probability"])
    keys = advertisers.of_edge * len(types.ids) + types.of_edge
    numbers = {"weight": weight, "probability": probability}
    distinct = _distinct_rows(edges.rows, ("advertiser", "type"), keys, numbers)
    return build_market(
        name,
        advertisers.ids,
        types.ids,
        edge_advertiser=advertisers.of_edge[distinct],
        edge_type=types.of_edge[distinct],
        weight=weight[distinct],
        probability=probability[distinct],
        rate=_or(types.numbers["rate"], 1),
        capacity=_or(advertisers.numbers["capacity"], 1),
        profile=_shares(tables["profile"], settings) if tables["profile"].exists else (),
        settings=settings,
    )


def read_name_and_settings(path: Path, options: FileOptions = DETECT) -> tuple[str, Settings]:
    file = find_files(path).get("market")
    name, settings = read_settings(file, options.encoding) if file else (None, Settings())
    return name or check_market_name(default_name(path)), settings


def _check_mapped_columns(path: Path, tables: dict[str, MarketTable], options: FileOptions) -> None:
    for field, spelling in options.columns.items():
        is_used = any(field in table.rows.cells for table in tables.values() if table.exists)
        if field in MARKET_FIELDS and not is_used:
            raise InputError(f"{path}: no file has the column of --column {field}={spelling}")


def _read_side(tables: dict[str, MarketTable], table: str, key: str, options: FileOptions) -> _Side:
    """The ids in the edges or in their own table, with the numbers that either gives them."""
    edges, listed = tables["edges"].rows, tables[table]
    connected = dict.fromkeys(edges.cells[key])
    ids = list(connected | dict.fromkeys(listed.rows.cells[key]))
    index = {name: place for place, name in enumerate(ids)}
    places = _indices(listed.rows.cells[key], index)
    _distinct_rows(listed.rows, (key,), places, listed.numbers)
    side = _Side(ids, _indices(edges.cells[key], index), {})
    for name, values in listed.numbers.items():
        side.numbers[name] = np.full(len(ids), np.nan)
        side.numbers[name][places] = values
    mistakes.warn_of_odd_ids(edges.origin, key, connected)
    for name in (name for name, home in CARRIED.items() if home == table):
        is_required = name in options.columns and name not in listed.rows.cells
        if name in edges.cells and _take_carried(side, edges, key, name, options, is_required):
            mistakes.warn_of_left_out(edges.origin, key, name, ids, side.numbers[name])
            continue
        mistakes.warn_of_gaps(listed.rows, name, listed.numbers[name])
        if listed.exists:
            mistakes.warn_of_mismatches(listed.rows, key, list(connected))
    return side


def _take_carried(
    side: _Side, edges: Rows, key: str, name: str, options: FileOptions, is_required: bool
) -> bool:
    """Fill in a column from the edges, where it is given once or repeated. False if it cannot be.

    A column of that name may mean something else, so it is an error only if the user asked for it.
    """
    try:
        values = read_numbers(edges, [name], options)[name]
        is_given = ~np.isnan(values)
        owners, values = side.of_edge[is_given], values[is_given]
        _distinct_rows(edges.where(is_given.tolist()), (key,), owners, {name: values})
    except InputError as error:
        if is_required:
            raise
        logger.warning("%s. So the column %s is ignored", error, quoted(edges.titles.get(name)))
        return False
    carried = np.full(len(side.ids), np.nan)
    carried[owners] = values
    mistakes.warn_of_overruled(edges.origin, name, side.ids, carried, side.numbers[name])
    side.numbers[name] = _or(side.numbers[name], carried)
    return True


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
            here, there = (rows.cells[name][at] or f"{filled[at]:g}" for at in (row, first))
            raise rows.error(
                row,
                f"duplicate of {line_name(rows.origin, rows.lines[first])}: {ids} has the {name} "
                f"{quoted(here)} here and {quoted(there)} there",
            )
    return firsts


def _shares(profile: MarketTable, settings: Settings) -> Floats:
    shares = profile.numbers["share"]
    if np.isnan(shares).any():
        raise profile.rows.error(int(np.isnan(shares).argmax()), "the share is empty")
    if not shares.sum() > 0:
        raise InputError(f"{profile.rows.origin}: no share is above 0")
    mistakes.warn_of_profile(profile.rows, shares, settings)
    return shares
