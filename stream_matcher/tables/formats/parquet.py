"""Reads a table from a Parquet file. PyArrow itself runs in an isolated process."""

import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from stream_matcher.errors import InputError
from stream_matcher.tables.columns import Wanted
from stream_matcher.tables.formats.isolated import run_isolated
from stream_matcher.tables.formats.memory import arrow_values
from stream_matcher.tables.formats.records import Batch, columns_to_take, read_records
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import Grid, check_expansion

_BATCH_ROWS = 8192
_BUFFER_BYTES = 2**20
_LEAST_CELL_BYTES = 2  # as in CSV. Parquet can hold a billion equal cells in a few bytes
_NO_PYARROW = (
    f"reading Parquet needs PyArrow: run {Path(sys.executable).name} -m pip install pyarrow"
)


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
    chosen = columns_to_take(names, wanted)
    groups = map(table.metadata.row_group, range(table.metadata.num_row_groups))
    unpacked = sum(group.total_byte_size for group in groups)
    cells = table.metadata.num_rows * len(chosen)
    check_expansion(max(unpacked, cells * _LEAST_CELL_BYTES), file.stat().st_size)
    yield names
    first = 1
    for batch in table.iter_batches(_BATCH_ROWS, columns=chosen, use_threads=False):
        rows = zip(*map(arrow_values, batch.columns), strict=True)
        records = [dict(zip(batch.schema.names, row, strict=True)) for row in rows]
        yield range(first, first + len(records)), records
        first += len(records)
