"""Text: how messages show places and values, and how a file is read in blocks of whole lines,
whatever its encoding and compression."""

import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from stream_matcher.errors import InputError
from stream_matcher.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION, MAX_LINE_LENGTH

FENCE_ADVICE = "Markdown: remove the fence, which is the ``` lines above and below the data"

Progress = Callable[[int], None]  # told of each further count of bytes read from the disk
Blocks = Iterator[tuple[int, str]]  # the number of a first line, and whole lines from there on

_BLOCK_BYTES = 2**18
_GZIP = b"\x1f\x8b"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16's, which it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive, where text is needed",
    b"Obj\x01": "an Avro file: export it as Parquet or JSON Lines",
    b"ARROW1\0": "an Arrow or Feather file: export it as Parquet",
    b"SQLite format 3\0": "an SQLite database: export the table as CSV",
    b"```": FENCE_ADVICE,
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz: unpack it, or use gzip",
    b"BZh91AY": "compressed with bzip2: unpack it, or use gzip",
    _GZIP: "gzipped twice: unpack it once",
    b"stream-matcher plan ": "a plan, where a table is needed",
}
# Western words have an accent here and there. Whole words of them mean another script.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")

logger = logging.getLogger(__name__)


class _Unreadable(Exception):
    def __init__(self, cause: str, text_before: str = "") -> None:
        super().__init__(cause)
        self.text_before = text_before


@dataclass(frozen=True)
class Grid:
    """Names a table that has rows and no lines: a sheet, a Parquet file or a data frame."""

    path: Path | str
    sheet: str | None = None

    def __str__(self) -> str:
        return str(self.path) if self.sheet is None else f"{self.path}, sheet {quoted(self.sheet)}"


Origin = Path | Grid


def line_name(origin: Origin, line: int) -> str:
    return f"{'row' if isinstance(origin, Grid) else 'line'} {line}"


def place(origin: Origin, line: int) -> str:
    """Where a message points to, such as `prices.csv, line 4`."""
    return f"{origin}, {line_name(origin, line)}"


def error_at(origin: Origin, line: int, cause: str) -> InputError:
    return InputError(f"{place(origin, line)}: {cause}")


def quoted(value: object) -> str:
    """A value as a message shows it: short, and with no control character."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:76]}..."


def several(values: Sequence[object], most: int = 8) -> str:
    """Values as a message lists them: `'a', 'b' and 'c'`, or `'a', 'b' and 7 more`."""
    shown = list(map(quoted, values[:most]))
    shown += [f"{len(values) - most:,} more"] * (len(values) > most)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def amount(value: float) -> str:
    """A value of any size, to the cent or to four digits."""
    return f"{value:,.2f}" if value >= 1 or value == 0 else f"{value:.4g}"


def ratio_text(ratio: float | None, digits: int = 4) -> str:
    """There is no ratio where there was nothing to earn."""
    return "-" if ratio is None else f"{ratio:.{digits}f}"


def count_line_ends(text: str) -> int:
    count = text.count("\n")
    return count + text.count("\r") - text.count("\r\n") if "\r" in text else count


def split_lines(text: str) -> list[str]:
    """With their ends. `str.splitlines` would also split at characters that an id may hold."""
    return io.StringIO(text, newline="").readlines()


def text_blocks(path: Path, pieces: Iterator[bytes], encoding: str | None) -> Blocks:
    """What `read_bytes` gives, as text. Raises `InputError` if it is none, or passes a limit."""
    line, rest = 1, ""
    try:
        for piece in _decode(path, pieces, encoding):
            text = rest + piece
            if len(text) > MAX_LINE_LENGTH and not re.search("[\r\n]", text[: MAX_LINE_LENGTH + 1]):
                raise error_at(path, line, f"the line has over {MAX_LINE_LENGTH:,} characters")
            # A final "\r" may be the first half of "\r\n".
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
            block, rest = text[:end], text[end:]
            if block:
                yield line, block
            line += count_line_ends(block)
    except _Unreadable as error:
        raise error_at(path, line + count_line_ends(rest + error.text_before), str(error)) from None
    if rest := rest.rstrip("\x1a"):  # DOS tools end a file with Ctrl-Z
        yield line, rest


class _Counted(io.RawIOBase):
    """Counts what is read, since a pipe cannot tell its position."""

    def __init__(self, file: io.BufferedReader, progress: Progress | None) -> None:
        self.count = 0
        self._file = file
        self._progress = progress

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self.count += len(data)
        if self._progress:
            self._progress(len(data))
        return data


def read_bytes(path: Path, progress: Progress | None = None) -> Generator[bytes, None, None]:
    """Yield a file or a pipe in pieces, unpacked if it is gzipped."""
    try:
        with path.open("rb") as file:
            packed, size = _Counted(file, progress), 0
            source = gzip.GzipFile(fileobj=packed) if file.peek(2)[:2] == _GZIP else packed
            while data := source.read(_BLOCK_BYTES):
                size += len(data)
                check_expansion(size, packed.count)
                yield data
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is cut short or damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def check_expansion(unpacked_bytes: int, packed_bytes: int) -> None:
    """Raises `InputError`, with no place, for a file that unpacks to more than real ones do."""
    if unpacked_bytes > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed_bytes):
        raise InputError(
            f"it unpacks to over {MAX_EXPANSION} times its size. "
            "If that is right, pass it as plain CSV"
        )


def _decode(path: Path, pieces: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    head = next(pieces, b"")
    for signature, what in _NOT_TEXT.items():
        if head.removeprefix(codecs.BOM_UTF8).lstrip(b"\r\n").startswith(signature):
            raise InputError(f"{path}: this is {what}")
    for mark, marked_encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return _decode_as(chain([head[len(mark) :]], pieces), marked_encoding)
    if encoding := encoding or _unmarked_utf16(head):
        return _decode_as(chain([head], pieces), encoding)
    if b"\0" in head[:8]:
        raise InputError(f"{path}: this is not a text file. If it is, pass its --encoding")
    return _decode_utf8_or_western(path, chain([head], pieces))


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0:64:2].count(0), head[1:64:2].count(0)
    if max(even, odd) <= len(head[:64]) // 4 or min(even, odd) > 2:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decode_as(pieces: Iterator[bytes], encoding: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        yield from map(decoder.decode, pieces)
        yield decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        raise _undecodable(error, encoding) from None
    except UnicodeError as error:
        raise _Unreadable(f"{error}: pass the file's --encoding") from None


def _decode_utf8_or_western(path: Path, pieces: Iterator[bytes]) -> Iterator[str]:
    """The two agree on ASCII, so the first other byte decides, however late it comes."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    was_ascii = True
    try:
        for piece in chain(pieces, [b""]):
            text = decoder.decode(piece, final=not piece)
            was_ascii = was_ascii and text.isascii()
            yield text
    except UnicodeDecodeError as error:
        if not (was_ascii and _looks_western(error.object)):
            raise _undecodable(error, "UTF-8") from None
        logger.warning(
            "%s is not UTF-8, so it is read as Windows-1252. If that is wrong, pass --encoding",
            path,
        )
        yield from _decode_as(chain([error.object], pieces), "Windows-1252")


def _looks_western(data: bytes) -> bool:
    """Not so for another script, or for UTF-8 with a stray byte."""
    text = data.decode("utf-8", "replace")
    stray = text.count("\ufffd")
    well_formed = len(re.findall(r"[^\x00-\x7f]", text)) - stray
    return well_formed < stray and not _OTHER_SCRIPT.search(data)


def _undecodable(error: UnicodeDecodeError, encoding: str) -> _Unreadable:
    return _Unreadable(
        f"the byte 0x{error.object[error.start]:02x} is not {encoding}: save the file as UTF-8, "
        "or pass its --encoding, such as cp1251 or shift_jis",
        error.object[: error.start].decode(encoding, "replace"),
    )
