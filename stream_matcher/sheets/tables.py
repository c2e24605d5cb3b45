"""A market's tables: the columns that each has, and how they are read into numbers."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_AMOUNT, MAX_CAPACITY, MAX_NUMBER
from stream_matcher.logs.reading import LOG_FIELDS
from stream_matcher.numerics.arrays import Floats
from stream_matcher.sheets.folder import TABLE_NAMES
from stream_matcher.tables.cells.numbers import NumberReader
from stream_matcher.tables.columns import Wanted, is_position
from stream_matcher.tables.formats.frames import MemoryTable
from stream_matcher.tables.formats.sources import open_source, read_rows
from stream_matcher.tables.formats.workbook import Workbook
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Rows, gathered

# Each table's required and optional columns.
COLUMNS = {
    "edges": (("advertiser", "type"), ("weight", "probability")),
    "types": (("type", "rate"), ()),
    "advertisers": (("advertiser",), ("capacity", "weight")),
    "profile": (("share",), ()),
}
# The columns that the edges may carry for another table, so that one sheet is a whole market.
CARRIED = {"capacity": "advertisers", "rate": "types"}
# The edges and the advertisers may each have these, by which campaigns are sold.
CONTRACT_FIELDS = ("budget", "total_capacity", "total_budget", "start", "end")
SALES_FIELDS = ("cpm", *CONTRACT_FIELDS)
VALUE_FIELDS = ("weight", "probability", "rate", "capacity", "share", *SALES_FIELDS)
SHEET_FIELDS = ("advertiser", "type", *VALUE_FIELDS)

_IDS = ("advertiser", "type")
_NUMBERS: dict[str, dict[str, Any]] = {
    "probability": {"most": 1},
    "capacity": {"most": MAX_CAPACITY, "whole": True, "is_limit": True},
    "total_capacity": {"most": MAX_CAPACITY, "whole": True, "is_limit": True},
    "budget": {"most": MAX_AMOUNT, "is_money": True, "is_limit": True},
    "total_budget": {"most": MAX_AMOUNT, "is_money": True, "is_limit": True},
}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SheetTable:
    """A table that the market lacks has no rows."""

    rows: Rows
    numbers: dict[str, Floats]  # of its own columns; NaN where left out
    exists: bool


def check_columns(options: FileOptions, attributes: tuple[str, ...]) -> None:
    """Raises `InputError` if `--column` has a field that neither a market nor its log has."""
    fields = dict.fromkeys((*LOG_FIELDS, *SHEET_FIELDS, *attributes))
    for name, spelling in options.columns.items():
        if name not in fields:
            raise InputError(
                f"--column {name}={spelling} is not FIELD=NAME with one of {', '.join(fields)}"
            )
        if not spelling and (
            name in ("advertiser", "share") or (name == "type" and not attributes)
        ):
            raise InputError(f"--column {name}= names no column, and the {name} cannot be ignored")


def read_tables(
    files: Mapping[str, Path | MemoryTable], options: FileOptions, attributes: tuple[str, ...] = ()
) -> dict[str, SheetTable]:
    """Each table, from its own file or else from a sheet of the workbook that has the edges.

    With `attributes`, the edges have those columns in place of `type`.
    """
    with open_source(files["edges"]) as source:
        book = source if isinstance(source, Workbook) else None
        sheets = _sheets(book, files) if book else {}
        present = {*files, *sheets}

        def batches(table: str) -> Iterator[Rows]:
            wanted = _wanted(table, options, present, attributes)
            if table == "edges":
                return source.read(wanted, options)
            if table in sheets:
                return source.read(wanted, replace(options, sheet=sheets[table]))
            if table in files:
                return read_rows(files[table], wanted, options)
            return iter([Rows(Path(), (), {name: [] for name in wanted.required})])

        return {
            table: _with_numbers(table, gathered(batches(table), _IDS), options, table in present)
            for table in COLUMNS
        }


def columns_of_edges(
    edges: Path | MemoryTable, options: FileOptions, attributes: tuple[str, ...]
) -> set[str]:
    """The fields that a file of edges has."""
    wanted = _wanted("edges", options, set(), attributes)
    if attributes:
        wanted = replace(wanted, optional=(*wanted.optional, "type"))
    return set(next(read_rows(edges, wanted, options)).cells)


def read_numbers(rows: Rows, names: list[str], options: FileOptions) -> dict[str, Floats]:
    """Raises `InputError` for a bad cell. All of a table's columns have one decimal mark."""
    witnesses = ["weight", "probability", *names]
    if not set(names).isdisjoint(SALES_FIELDS):
        witnesses += ["cpm", "budget", "total_budget"]
    reader = NumberReader(rows, dict.fromkeys(witnesses), options.decimal)
    return {
        name: reader.read(
            name,
            percent=name == "probability" and bool(options.percent),
            **_NUMBERS.get(name, {"most": MAX_NUMBER}),
        )
        for name in names
    }


def _sheets(book: Workbook, files: Mapping[str, Path | MemoryTable]) -> dict[str, str]:
    sheets = {}
    for table in COLUMNS.keys() - files.keys():
        if named := book.sheets_named(TABLE_NAMES[table]):
            sheets[table] = named[0]
        else:
            book.warn_of_lookalike(table)
    for sheet in book.sheets_named(("market", "settings", "market.toml")):
        if "market" not in files and book.sheets_named(TABLE_NAMES["edges"]):
            logger.warning(
                "%s: the sheet %r is ignored. Settings go in market.toml, in a folder where the "
                "workbook is called market.xlsx",
                book.path,
                sheet,
            )
    return sheets


def _wanted(
    table: str, options: FileOptions, present: set[str], attributes: tuple[str, ...]
) -> Wanted:
    required, optional = COLUMNS[table]
    if table == "edges" and attributes:
        required, optional = ("advertiser",), (*optional, *attributes)
    spellings = {}
    for name, spelling in options.columns.items():
        # A position is one table's alone. In another, it would be some other column.
        home = CARRIED[name] if CARRIED.get(name) in present else "edges"
        if any(map(is_position, spelling.split("+"))) and table not in (home, "profile"):
            continue
        # The mapping of a type is above all for the log, so a market's own column comes first.
        is_for_log = name in ("type", *attributes)
        if spelling:
            spellings[name] = [name, spelling] if is_for_log else [spelling, name]
        elif name not in required:
            spellings[name] = []
    tentative = {"edges": (*CARRIED, *SALES_FIELDS), "advertisers": SALES_FIELDS}.get(table, ())
    return Wanted(
        required, optional, spellings, tentative, TABLE_NAMES[table], VALUE_FIELDS, is_by_hand=True
    )


def _with_numbers(table: str, rows: Rows, options: FileOptions, exists: bool) -> SheetTable:
    if table == "edges" and not rows.lines:
        raise InputError(f"{rows.origin}: the market has no edges")
    required, optional = COLUMNS[table]
    names = [name for name in (*required, *optional) if name in VALUE_FIELDS]
    return SheetTable(rows, read_numbers(rows, names, options), exists)
