"""Writes files so that a failure leaves the old one in place, never half of a new one."""

import csv
import gzip
import io
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from typing import BinaryIO, Literal

from stream_matcher.errors import InputError

# Opened by name, these would start again from the top of a file that the shell points them to.
_STREAMS = {Path("/dev/stdout"): 1, Path("/dev/stderr"): 2}


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    rows = list(rows)
    text = _csv_text(rows, csv.QUOTE_MINIMAL)
    # Python leaves a lone "\r" unquoted, and some spreadsheets split cells at ";" and tabs.
    if any(mark in text for mark in "\r;\t"):
        text = _csv_text(rows, csv.QUOTE_NONNUMERIC)
    return text.encode()


def write_table(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """As CSV, whole or not at all. A `Decimal` keeps every digit, and None is an empty cell."""
    cells = ([_digits(c) if isinstance(c, Decimal) else c for c in row] for row in rows)
    with replacing(path) as file:
        file.write(packed_for(path, csv_bytes(cells)))


def _digits(number: Decimal) -> str:
    """Never with three decimals, since a reader may take `1.474` for a number of thousands."""
    return f"{number:.4f}" if number.as_tuple().exponent == -3 else f"{number:f}"


def _csv_text(rows: Iterable[Sequence[object]], quoting: Literal[0, 2]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=quoting).writerows(rows)
    return text.getvalue()


def packed_for(path: Path, data: bytes) -> bytes:
    """Gzipped if the name says so. Each piece is whole, so a file is valid after any of them."""
    return gzip.compress(data, compresslevel=4, mtime=0) if path.suffix.lower() == ".gz" else data


def create(path: Path, shown_as: Path | None = None) -> BinaryIO:
    if path in _STREAMS:
        return os.fdopen(os.dup(_STREAMS[path]), "wb")
    try:
        with suppress(FileExistsError):  # a file is in the way, which `open` says more clearly
            path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {shown_as or path}: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yields a file that takes the path's place only if the block ends without an error."""
    if path in _STREAMS or (path.exists() and not path.is_file()):
        with create(path) as file:  # a pipe or a device must not be replaced
            yield file
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with create(draft, shown_as=path) as file:
            yield file
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        if draft.exists():
            draft.unlink()
