"""Takes fields out of records that name their values, as JSON Lines, Parquet and dicts do."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import msgspec

from stream_matcher.errors import InputError
from stream_matcher.tables.cells.values import Fields, find_all
from stream_matcher.tables.columns import Wanted, make_column
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import (
    FENCE_ADVICE,
    Blocks,
    Origin,
    error_at,
    place,
    quoted,
    split_lines,
)

Batch = tuple[Sequence[int], list[Fields]]  # the records' lines, and the records

# So much is searched for a nested path that is spelt in another case or with other spacing.
_SAMPLE_RECORDS = 50
_SAMPLE_PATHS = 2000
_SAMPLE_DEPTH = 5

_COMMENTS = ("#", "//")

_decode = msgspec.json.Decoder(Fields).decode


def read_records(
    origin: Origin,
    batches: Iterator[Batch],
    wanted: Wanted,
    options: FileOptions,
    columns: Sequence[str] = (),
) -> Iterator[Rows]:
    """Yield the opening batch, and then the records. `columns` are those of the file's schema."""
    batches = (batch for batch in batches if batch[1])
    first = next(batches, ((), []))
    if not (first[1] or columns):
        raise InputError(f"{origin}: it has no rows")
    names = _names(first[1], wanted, columns)
    places = wanted.find(names, digits="either" if columns else "name")
    if cause := wanted.describe_missing(places, names):
        raise InputError(f"{place(origin, first[0][0]) if first[0] else origin}: {cause}")
    yield wanted.opening(origin, names, places)
    paths = {field: [names[index] for index in indices] for field, indices in places.items()}
    for lines, records in chain([first], batches):
        if not columns:  # with no schema, a field may first appear anywhere
            names = _names(records, wanted, columns)
            found = wanted.find(names, digits="name")
            paths |= {field: [names[index] for index in found[field]] for field in found}
        rows = Rows(origin, lines, {})
        for field, parts in paths.items():
            values = [find_all(records, path) for path in parts]
            rows.cells[field] = make_column(rows, field, values, wanted, options)
        yield rows


def _names(records: list[Fields], wanted: Wanted, columns: Sequence[str]) -> list[str]:
    """The records' own fields, and the nested paths that could be meant."""
    names = list(columns) or sorted(set().union(*records))
    nested = [part for part in wanted.parts(wanted.fields) if "." in part and part not in names]
    present = [path for path in nested if any(v is not None for v in find_all(records, path))]
    if present == nested:
        return names + present
    sample = chain.from_iterable(_paths(r, _SAMPLE_DEPTH) for r in records[:_SAMPLE_RECORDS])
    return list(dict.fromkeys([*names, *present, *islice(sample, _SAMPLE_PATHS)]))


def _paths(value: Any, depth: int) -> Iterator[str]:
    if depth and type(value) in (dict, list):
        for step, inner in value.items() if type(value) is dict else enumerate(value[:1]):
            yield str(step)
            yield from (f"{step}.{path}" for path in _paths(inner, depth - 1))


def is_json(text: str) -> bool:
    """Whether a file that starts with this text is JSON."""
    lines = (line.strip() for line in text.splitlines())
    opening = next((line for line in lines if line and not line.startswith(_COMMENTS)), "")
    return opening.startswith(("{", "[{", "[ {")) or opening == "["


def parse_json_lines(path: Path, blocks: Blocks) -> Iterator[Batch]:
    """Yield each block's records. Raises `InputError` for a line that is no JSON object."""
    for first, text in blocks:
        if text.isspace():
            continue
        lines = split_lines(text)
        try:
            batch: Batch = range(first, first + len(lines)), list(map(_decode, lines))
        except (ValueError, RecursionError):
            numbered = {n: line.strip().lstrip("\ufeff") for n, line in enumerate(lines, first)}
            kept = [n for n, line in numbered.items() if line and not line.startswith(_COMMENTS)]
            batch = kept, [_parse_line(path, n, numbered[n]) for n in kept]
        yield batch


def _parse_line(path: Path, number: int, line: str) -> Fields:
    try:
        return _decode(line)
    except RecursionError:
        raise error_at(path, number, "the JSON is nested too deeply") from None
    except ValueError as error:
        cause = f"{quoted(line)} is not a JSON object ({error})"
    # Python's parser takes NaN and half an emoji, which do no harm in a field that is not read.
    with suppress(ValueError, RecursionError):
        if type(record := json.loads(line)) is dict:
            return record
    if line.startswith("```"):
        cause = f"this is {FENCE_ADVICE}"
    elif line.startswith("[") or line == "{":
        cause += ". Put one object on each line, as `jq -c` writes them"
    raise error_at(path, number, cause)
