"""Parses JSON Lines into batches of records."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from stream_matcher.tables.cells.values import Fields
from stream_matcher.tables.formats.records import Batch
from stream_matcher.tables.text import FENCE_ADVICE, Blocks, error_at, quoted, split_lines

_COMMENTS = ("#", "//")

_decode = msgspec.json.Decoder(Fields).decode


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
        cause += ". A log has one object on each line, as `jq -c` writes them"
    raise error_at(path, number, cause)
