"""Opens a file that holds a table. Its content decides the format, whatever its name is."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Protocol

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_COPY_BYTES
from stream_matcher.tables.columns import Wanted
from stream_matcher.tables.formats.delimited import read_delimited
from stream_matcher.tables.formats.frames import MemoryTable, ParquetFile
from stream_matcher.tables.formats.records import is_json, parse_json_lines, read_records
from stream_matcher.tables.formats.workbook import Workbook
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import Progress, read_bytes, text_blocks

_SIGNATURES: dict[bytes, type[Workbook | ParquetFile]] = {
    b"PK\x03\x04": Workbook,  # .xlsx, .xlsb and .ods
    b"\xd0\xcf\x11\xe0": Workbook,  # .xls
    b"PAR1\x15": ParquetFile,
}


class TableSource(Protocol):
    def read(self, wanted: Wanted, options: FileOptions) -> Iterator[Rows]:
        """Yield `Wanted.opening`, and then the rows in batches. Raises `InputError`."""


@contextmanager
def open_source(
    path: Path | MemoryTable, progress: Progress | None = None
) -> Iterator[TableSource]:
    """Open a file or a pipe, which may be gzipped. Raises `InputError` if it cannot be read."""
    if isinstance(path, MemoryTable):
        yield path
        return
    with closing(read_bytes(path, progress)) as rest:
        head = next(rest, b"")
        pieces = chain([head], rest)
        kind = next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), None)
        if kind is None:
            yield _Text(path, pieces)
        else:
            with _on_disk(path, head, pieces) as file:
                yield kind(path, file)


def read_rows(
    path: Path | MemoryTable, wanted: Wanted, options: FileOptions, progress: Progress | None = None
) -> Iterator[Rows]:
    """Open a file, and yield what `TableSource.read` does."""
    with open_source(path, progress) as source:
        yield from source.read(wanted, options)


@dataclass(frozen=True)
class _Text:
    path: Path
    pieces: Iterator[bytes]

    def read(self, wanted: Wanted, options: FileOptions) -> Iterator[Rows]:
        rest = text_blocks(self.path, self.pieces, options.encoding)
        first = next((block for block in rest if not block[1].isspace()), None)
        if first is None:
            raise InputError(f"{self.path}: the file is empty")
        blocks = chain([first], rest)
        if not wanted.is_by_hand and is_json(first[1]):
            return read_records(self.path, parse_json_lines(self.path, blocks), wanted, options)
        return read_delimited(self.path, blocks, wanted, options)


@contextmanager
def _on_disk(path: Path, head: bytes, pieces: Iterator[bytes]) -> Iterator[Path]:
    """These formats are read from their end, which neither a pipe nor gzip allows."""
    if path.resolve().is_file():
        with path.open("rb") as file:
            is_unpacked = file.read(2) == head[:2]
        if is_unpacked:
            yield path
            return
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "table").open("wb") as copy:
            for piece in pieces:
                copy.write(piece)
                if copy.tell() > MAX_COPY_BYTES:
                    raise InputError(f"{path}: it has over 1 GiB, so pass it as a plain file")
        yield Path(copy.name)
