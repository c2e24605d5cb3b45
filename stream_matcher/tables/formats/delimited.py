"""Reads delimited text, such as CSV: finds its delimiter, and splits its lines into cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, islice
from pathlib import Path

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_FIELD_LENGTH, MAX_LINE_LENGTH, MAX_TITLE_LINES
from stream_matcher.tables.columns import Wanted
from stream_matcher.tables.formats.layout import ONE_COLUMN, Line, Table, find_header
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import (
    FENCE_ADVICE,
    Blocks,
    count_line_ends,
    error_at,
    quoted,
    split_lines,
)

_DELIMITER_HINT = re.compile(r'"?sep=([^"\r\n])"?\s*', re.IGNORECASE)  # Excel's
_SPACE_AFTER_QUOTES = re.compile(r'("(?:[^"]|"")*+") *')
_AS_CSV = "Write it as CSV, under the header {header}"
_OTHER_FORMATS = {
    r"%%MatrixMarket": f"a MatrixMarket file. {_AS_CSV}: an entry's row, column and value",
    r"(c\b.*\n)*+p (edge|col|asn|min|max|sp) \d": f"a DIMACS graph. {_AS_CSV}",
    r"(strict )?(di)?graph\b.*\s*[\[{]|\*vertices": f"a graph in DOT, GML or Pajek. {_AS_CSV}",
    r"<[?!a-z]": "HTML or XML, whatever its name. Save its table as CSV or .xlsx",
    r"[\[{]\s*[\[{\"]": "JSON, where a table is needed. Save it as CSV",
    r"(.*\n)*```": FENCE_ADVICE,
    r"%PDF-": "a PDF. Export its table as CSV",
    r"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
}


def read_delimited(
    path: Path, blocks: Blocks, wanted: Wanted, options: FileOptions
) -> Iterator[Rows]:
    """Yield the opening batch, and then the rows. The first of the blocks must not be blank."""
    start, text = next(blocks)
    lines = split_lines(text)
    top = list(islice(((n, t) for n, t in enumerate(lines, start) if t.strip()), MAX_TITLE_LINES))
    delimiter = options.delimiter
    if hint := _DELIMITER_HINT.fullmatch(top[0][1]):
        delimiter, top = delimiter or hint[1], top[1:] or top

    def split_top(mark: str) -> list[Line]:
        return [Line(number, _split_line(line, mark)) for number, line in top]

    try:
        header = find_header(path, split_top, delimiter, wanted, options.no_header)
    except InputError:
        _refuse_other_format(path, text.lstrip()[:4096], wanted)
        raise
    table = Table(path, header, wanted, options)
    yield table.opening()
    rest = (header.first_row, "".join(lines[header.first_row - start :]))
    yield from _parse(path, chain([rest], blocks), header.delimiter or ONE_COLUMN, table)


def _split_line(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.rstrip("\r\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a wide row that does not use this delimiter is one long field
        cells = [line]
    return [cell.strip() for cell in cells]


def _refuse_other_format(path: Path, opening: str, wanted: Wanted) -> None:
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, opening, re.IGNORECASE):
            header = ",".join(wanted.fields[:3])
            raise InputError(f"{path}: this is {what.format(header=header)}") from None


def _parse(path: Path, blocks: Blocks, delimiter: str, table: Table) -> Iterator[Rows]:
    """Yield each block's rows. One in open quotes waits for the next block."""
    waiting, waiting_line = "", 0
    for line, text in blocks:
        if waiting:
            line, text = waiting_line, waiting + text
        elif not text.strip():
            continue
        elif columns := _split_plainly(text, delimiter):
            rows = table.plain_rows(range(line, line + len(columns[0])), columns)
            if rows is not None:
                yield rows
                continue
        lines = split_lines(text)
        records, failure = _split_records(lines, delimiter)
        if "expected after" in failure:
            lines = split_lines(_SPACE_AFTER_QUOTES.sub(r"\1", text))
            records, failure = _split_records(lines, delimiter)
        starts: Sequence[int] = range(line, line + len(records) + 1)
        if len(records) != len(lines):
            spans = (1 + count_line_ends(" ".join(record)) for record in records)
            starts = list(accumulate(spans, initial=line))
        yield table.rows(starts[:-1], records)
        waiting, waiting_line = "".join(lines[starts[-1] - line :]), starts[-1]
        if failure and "end of data" not in failure:
            raise error_at(path, waiting_line, _explain(failure, waiting))
        if len(waiting) > MAX_LINE_LENGTH:
            raise error_at(path, waiting_line, f"the row has over {MAX_LINE_LENGTH:,} characters")
    if waiting:
        raise error_at(path, waiting_line, f"a quote is never closed in {quoted(waiting)}")


def _split_plainly(text: str, delimiter: str) -> list[list[str]] | None:
    """The columns of a block that has no quotes or comments, and as many cells on each line."""
    text = text.replace("\r\n", "\n") if "\r" in text else text
    if delimiter == " " or not text.endswith("\n") or any(mark in text for mark in '"#`\r\0'):
        return None
    half_limit = MAX_FIELD_LENGTH // 2
    if any("\n" not in text[at : at + half_limit] for at in range(0, len(text), half_limit)):
        return None
    # Each line's end becomes a cell, so that a line of another width shows.
    cells = text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)[:-1]
    step, count = cells.index("\n") + 1, text.count("\n")
    if len(cells) != step * count or cells[step - 1 :: step] != ["\n"] * count:
        return None
    return [cells[index::step] for index in range(step - 1)]


def _split_records(lines: list[str], delimiter: str) -> tuple[list[list[str]], str]:
    """The records up to the first failure, and that failure."""
    records: list[list[str]] = []
    try:
        records.extend(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        return records, str(error)
    return records, ""


def _explain(failure: str, text: str) -> str:
    if "field limit" in failure:
        return f"a field has over {MAX_FIELD_LENGTH:,} characters, or a quote is not closed"
    return f'a quote is out of place in {quoted(text)}: inside quotes, write it as ""'
