"""Reads tables whose cells have types: Parquet files, and the dicts or data frames of a program.

A frame of pandas, Polars or PyArrow is known by its methods, so none of them need be installed.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, datetime, time
from decimal import Decimal
from importlib.util import find_spec
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.tables.columns import Wanted, plain_name
from stream_matcher.tables.formats.isolated import run_isolated
from stream_matcher.tables.formats.records import Batch, read_records
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import Grid, check_expansion, error_at, quoted

InMemory = Iterable[Mapping[str, Any]] | Any  # or a data frame, whose type we cannot import

_BATCH_ROWS = 8192
_MISSING_TYPES = ("NAType", "NaTType")  # of pandas
_BUFFER_BYTES = 2**20
_LEAST_CELL_BYTES = 2  # as in CSV. Parquet can hold a billion equal cells in a few bytes
_NO_PYARROW = (
    f"reading Parquet needs PyArrow: run {Path(sys.executable).name} -m pip install pyarrow"
)


class MemoryTable:
    """Messages call it `name`, and count its rows from 1. Raises `InputError` if it is no table."""

    def __init__(self, name: str, rows: Any) -> None:
        self.origin = Grid(name)
        if hasattr(rows, "iloc") and any(rows.index.names):  # pandas keeps such a column apart
            rows = rows.reset_index(allow_duplicates=True)
        self._rows: Any = rows
        is_frame = hasattr(rows, "shape") and hasattr(rows, "columns")
        self._columns = getattr(rows, "column_names", rows.columns) if is_frame else None
        if not is_frame and (isinstance(rows, str | Mapping) or not isinstance(rows, Iterable)):
            raise InputError(f"{name}: {quoted(rows)} is neither a list of dicts nor a data frame")

    @property
    def can_be_read_again(self) -> bool:
        return not isinstance(self._rows, Iterator)

    def keep(self) -> "MemoryTable":
        """Takes all that a generator has, so that the table can be read again."""
        if not self.can_be_read_again:
            self._rows = list(self._rows)
        return self

    def read(self, wanted: Wanted, options: FileOptions) -> Iterator[Rows]:
        """Yield the opening batch, and then the rows. Raises `InputError` for a bad one."""
        if self._columns is not None:
            names = list(map(str, self._columns))
            batches = self._frame_batches(names, wanted)
        elif wanted.is_by_hand:  # its opening must show all of its columns
            batches = iter(whole := list(self._dict_batches()))
            records = chain.from_iterable(records for _, records in whole)
            names = list(dict.fromkeys(chain.from_iterable(records)))
        else:
            names, batches = [], self._dict_batches()
        return read_records(self.origin, batches, wanted, options, names)

    def _dict_batches(self) -> Iterator[Batch]:
        rows = iter(self._rows)
        for first in count(1, _BATCH_ROWS):
            if not (batch := list(islice(rows, _BATCH_ROWS))):
                return
            for line, row in enumerate(batch, first):
                if type(row) is not dict and not isinstance(row, Mapping):
                    raise error_at(self.origin, line, f"{quoted(row)} is not a dict")
            records = [{str(key): _cell(value) for key, value in row.items()} for row in batch]
            yield range(first, first + len(batch)), records

    def _frame_batches(self, names: list[str], wanted: Wanted) -> Iterator[Batch]:
        try:
            taken = _columns_to_take(names, wanted)
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None
        length = self._rows.shape[0]
        for start in range(0, length, _BATCH_ROWS):
            stop = min(start + _BATCH_ROWS, length)
            records: list[dict[str, Any]] = [{} for _ in range(start, stop)]
            for name in taken:
                values = _frame_values(self._rows, names.index(name), start, stop)
                for record, value in zip(records, values, strict=True):
                    record[name] = _cell(value)
            yield range(start + 1, stop + 1), records


def _frame_values(frame: Any, index: int, start: int, stop: int) -> list[Any]:
    if hasattr(frame, "column_names"):
        return _arrow_values(frame.column(index)[start:stop])
    column = frame.iloc[start:stop, index] if hasattr(frame, "iloc") else frame[start:stop, index]
    values: list[Any] = column.to_list()
    if str(column.dtype).lower() == "float32":
        return [np.float32(value) if type(value) is float else value for value in values]
    return values


def _cell(value: Any) -> Any:
    """Blank text is an empty cell, as `csv.DictReader` and `fillna("")` mean it."""
    value = value if type(value) in (str, int) else as_in_json(value)
    return None if type(value) is str and not value.strip() else value


class ParquetFile:
    """The Parquet file in `file`, which messages call `path`."""

    def __init__(self, path: Path, file: Path) -> None:
        if find_spec("pyarrow") is None:
            raise InputError(f"{path}: {_NO_PYARROW}")
        self._origin = Grid(path)
        self._file = file

    def read(self, wanted: Wanted, options: FileOptions) -> Iterator[Rows]:
        """Yield the opening batch, and then the rows. Raises `InputError` for a bad file."""
        items = run_isolated(self._origin, _columns_and_batches, self._file, wanted)
        return read_records(self._origin, items, wanted, options, columns=next(items))


def _columns_and_batches(file: Path, wanted: Wanted) -> Iterator[list[str] | Batch]:
    """Yield the names of all columns, and then records that have the wanted ones."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(_NO_PYARROW) from None

    table = pyarrow.parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
    names = table.schema_arrow.names
    chosen = _columns_to_take(names, wanted)
    groups = map(table.metadata.row_group, range(table.metadata.num_row_groups))
    unpacked = sum(group.total_byte_size for group in groups)
    cells = table.metadata.num_rows * len(chosen)
    check_expansion(max(unpacked, cells * _LEAST_CELL_BYTES), file.stat().st_size)
    yield names
    first = 1
    for batch in table.iter_batches(_BATCH_ROWS, columns=chosen, use_threads=False):
        rows = zip(*map(_arrow_values, batch.columns), strict=True)
        records = [dict(zip(batch.schema.names, row, strict=True)) for row in rows]
        yield range(first, first + len(records)), records
        first += len(records)


def _columns_to_take(names: list[str], wanted: Wanted) -> list[str]:
    """Those of a schema that may hold a field. Raises `InputError`, with no place, for twins."""
    roots = {plain_name(part.partition(".")[0]) for part in wanted.parts(wanted.fields)}
    found = {index for indices in wanted.find(names).values() for index in indices}
    taken = [name for n, name in enumerate(names) if n in found or plain_name(name) in roots]
    if twice := next((name for name in taken if names.count(name) > 1), None):
        raise InputError(f"two columns are named {quoted(twice)}")
    return taken


def _arrow_values(column: Any) -> list[Any]:
    """A column of PyArrow, as JSON would have it."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_timestamp(kind) and kind.tz:
        column = column.cast(pa.timestamp(kind.unit)).cast(pa.string())  # in UTC
        return [text and f"{text}Z" for text in column.to_pylist()]
    if pa.types.is_temporal(kind):
        column = column.cast(pa.string())
    elif pa.types.is_float32(kind):  # by way of text, 0.85 does not become 0.8500000238
        column = column.cast(pa.string()).cast(pa.float64())
    values: list[Any] = column.to_pylist(maps_as_pydicts="lossy" if kind.num_fields else None)
    return values if set(map(type, values)) <= {str, int} else list(map(as_in_json, values))


def as_in_json(value: Any) -> Any:
    """Any value in the few types that the readers know. Each spelling of "missing" is None."""
    match value:
        case None | bool() | bytes():
            return value
        case str():
            return str.__str__(value)  # a member of an enum stands for its text
        case np.datetime64():
            return None if np.isnat(value) else str(value).replace("T", " ")
        case np.bool_():
            return bool(value)
        case int() | np.integer() if not isinstance(value, np.timedelta64):
            return int(value)
        case Decimal() if value.is_finite() and value == value.to_integral_value():
            return int(value)
        case float() | np.floating() | Decimal():  # by way of text, for the sake of 32 bits
            return None if "nan" in (text := str(value).lower()) else float(text)
        case Mapping():
            return {str(key): as_in_json(inner) for key, inner in value.items()}
        case list() | tuple():
            return list(map(as_in_json, value))
        case np.ndarray():
            return as_in_json(list(value) if value.ndim else value[()])
        case _ if type(value).__name__ in _MISSING_TYPES:
            return None
        case datetime():  # spelt as exports do, since pandas adds a midnight to every date
            return value.isoformat(" ")
        case date() | time():
            return value.isoformat()
    return str(value)
