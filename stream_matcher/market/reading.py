"""Reads and checks a market's files."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.market import mistakes
from stream_matcher.market.files.columns import Rows, Wanted
from stream_matcher.market.files.numbers import NumberReader
from stream_matcher.market.files.options import DETECT, MARKET_FIELDS, FileOptions
from stream_matcher.market.files.table import ID_FIELDS, read_table
from stream_matcher.market.files.text import quoted, read_blocks
from stream_matcher.market.model import MAX_CAPACITY, Market, Settings, build_market
from stream_matcher.market.settings_file import check_market_name, read_settings
from stream_matcher.numerics.arrays import Floats, Ints

MAX_NUMBER = 1e15  # for weights, rates and shares: their sums and products stay finite

# Each table's required and optional columns.
_TABLES = {
    "edges": (("advertiser", "type"), ("weight", "probability")),
    "types": (("type", "rate"), ()),
    "advertisers": (("advertiser",), ("capacity", "weight")),
    "profile": (("share",), ()),
}
_MOST = {"probability": 1, "capacity": MAX_CAPACITY}
_TABLE_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
_PARTS = {f"{table}{suffix}": table for table in _TABLES for suffix in _TABLE_SUFFIXES}
_PARTS["market.toml"] = "market"


@dataclass(frozen=True)
class _Table:
    rows: Rows
    numbers: dict[str, Floats]  # NaN where left out
    exists: bool


def read_market(path: str | PathLike[str], options: FileOptions = DETECT) -> Market:
    """Read a market's folder, or a lone edges file."""
    path = Path(path)
    files = find_files(path)
    mistakes.warn_of_ignored_files(path, files)
    name, settings = read_name_and_settings(path, options)
    tables = {table: _read_whole(files.get(table), table, options) for table in _TABLES}
    _check_mapped_columns(path, tables, options)
    edges, listed_types, listed_advertisers = (
        tables["edges"],
        tables["types"],
        tables["advertisers"],
    )
    if not len(edges.rows.lines):
        raise InputError(f"{files['edges']}: the market has no edges")

    types, edge_type, of_type = _merge(edges, listed_types, "type")
    advertisers, edge_advertiser, of_advertiser = _merge(edges, listed_advertisers, "advertiser")
    given_weight = _or(edges.numbers["weight"], of_advertiser["weight"][edge_advertiser])
    weight, probability = _or(given_weight, 1), _or(edges.numbers["probability"], 1)
    mistakes.warn_of_gaps(edges.rows, "weight", given_weight)
    mistakes.warn_of_gaps(listed_types.rows, "rate", listed_types.numbers["rate"])
    mistakes.warn_of_gaps(
        listed_advertisers.rows, "capacity", listed_advertisers.numbers["capacity"]
    )
    keys = edge_advertiser * len(types) + edge_type
    distinct = _distinct_rows(edges.rows, keys, {"weight": weight, "probability": probability})
    return build_market(
        name,
        *(advertisers, types, edge_advertiser[distinct], edge_type[distinct]),
        weight=weight[distinct],
        probability=probability[distinct],
        rate=_or(of_type["rate"], 1),
        capacity=_or(of_advertiser["capacity"], 1),
        profile=_shares(tables["profile"], settings) if "profile" in files else (),
        settings=settings,
    )


def read_name_and_settings(path: Path, options: FileOptions = DETECT) -> tuple[str, Settings]:
    file = find_files(path).get("market")
    name, settings = read_settings(file, options.encoding) if file else (None, Settings())
    return name or check_market_name(_default_name(path)), settings


def find_files(path: Path) -> dict[str, Path]:
    """A market's files, by their names without the suffix."""
    if not path.is_dir():
        return {"edges": path}
    files: dict[str, Path] = {}
    for file in sorted(path.iterdir()):
        if part := _PARTS.get(file.name.lower()):
            if part in files:
                raise InputError(f"{path} has both {files[part].name} and {file.name}: keep one")
            files[part] = file
    if "edges" not in files:
        meant = mistakes.lookalike(path, "edges")
        advice = f". Rename {meant}, or save it as CSV" if meant else ""
        raise InputError(f"{path} has no edges.csv{advice}")
    return files


def _default_name(path: Path) -> str:
    path = path.resolve() if path.name in ("", "..") else path.absolute()
    if path.is_dir():
        return path.name or "market"
    if _PARTS.get(path.name.lower()) == "edges":
        return _default_name(path.parent)
    return Path(path.name.removesuffix(".gz")).stem


def _read_whole(path: Path | None, table: str, options: FileOptions) -> _Table:
    """A file that the market lacks is a table with no rows."""
    required, optional = _TABLES[table]
    lines: list[int] = []
    cells: dict[str, list[str]] = {} if path else {name: [] for name in required}
    delimiter = None
    if path:
        # The mapping of `type` is above all for the log, so a market's own column comes first.
        spellings = {n: [n, s] if n == "type" else [s, n] for n, s in options.columns.items()}
        wanted = Wanted(required, optional, spellings)
        for batch in read_table(path, read_blocks(path, options.encoding), wanted, options):
            lines += batch.lines
            delimiter = batch.delimiter
            for name, column in batch.cells.items():
                if name in ID_FIELDS:
                    batch.require(name)
                cells.setdefault(name, []).extend(column)
    rows = Rows(path or Path(), lines, cells, delimiter)
    numeric = [name for name in (*required, *optional) if name not in ID_FIELDS]
    reader = NumberReader(rows, numeric, options.decimal)
    numbers = {
        name: reader.read(name, whole=name == "capacity", most=_MOST.get(name, MAX_NUMBER))
        for name in numeric
    }
    return _Table(rows, numbers, exists=path is not None)


def _check_mapped_columns(path: Path, tables: dict[str, _Table], options: FileOptions) -> None:
    for field, spelling in options.columns.items():
        is_used = any(field in table.rows.cells for table in tables.values())
        if field in MARKET_FIELDS and not is_used:
            raise InputError(f"{path}: no file has the column of --column {field}={spelling}")


def _merge(edges: _Table, listed: _Table, field: str) -> tuple[list[str], Ints, dict[str, Floats]]:
    """The ids in either table, each edge's index among them, and each id's listed numbers."""
    in_edges, in_list = edges.rows.cells[field], listed.rows.cells[field]
    connected = dict.fromkeys(in_edges)
    index = {name: place for place, name in enumerate(connected | dict.fromkeys(in_list))}
    places = _indices(in_list, index)
    _distinct_rows(listed.rows, places, listed.numbers)
    numbers = {name: np.full(len(index), np.nan) for name in listed.numbers}
    for name, values in listed.numbers.items():
        numbers[name][places] = values
    mistakes.warn_of_twins(edges.rows.path, field, connected)
    if listed.exists:
        mistakes.warn_of_mismatches(listed.rows.path, field, list(connected), set(in_list))
    return list(index), _indices(in_edges, index), numbers


def _indices(ids: Sequence[str], index: dict[str, int]) -> Ints:
    return np.fromiter(map(index.__getitem__, ids), np.int64, len(ids))


def _or(values: Floats, default: Floats | float) -> Floats:
    return np.where(np.isnan(values), default, values)


def _distinct_rows(rows: Rows, keys: Ints, numbers: dict[str, Floats]) -> Ints:
    """The first row of each key. A later one may repeat it, but not contradict it."""
    _, firsts, group = np.unique(keys, return_index=True, return_inverse=True)
    for name, values in numbers.items():
        filled = _or(values, 1)
        differs = filled != filled[firsts[group]]
        if differs.any():
            row = int(differs.argmax())
            first = firsts[group[row]]
            ids = [f"{f} {quoted(rows.cells[f][row])}" for f in ID_FIELDS if f in rows.cells]
            here, there = (rows.cells[name][at] or f"{filled[at]:g}" for at in (row, first))
            raise rows.error(
                row,
                f"duplicate of line {rows.lines[first]}: {' with '.join(ids)} has the {name} "
                f"{quoted(here)} here and {quoted(there)} there",
            )
    return firsts


def _shares(profile: _Table, settings: Settings) -> Floats:
    shares, path = profile.numbers["share"], profile.rows.path
    if np.isnan(shares).any():
        raise profile.rows.error(int(np.isnan(shares).argmax()), "the share is empty")
    if not shares.sum() > 0:
        raise InputError(f"{path}: no share is above 0")
    mistakes.warn_of_profile(profile.rows, shares, settings)
    return shares
