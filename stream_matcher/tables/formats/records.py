"""Takes fields out of records that name their values, as JSON, Parquet and dicts do."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from stream_matcher.errors import InputError
from stream_matcher.tables.cells.fields import make_column
from stream_matcher.tables.cells.values import Fields, find_all
from stream_matcher.tables.columns import Wanted, plain_name
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import Origin, place, quoted

Batch = tuple[Sequence[int], list[Fields]]  # the records' lines, and the records

# So much is searched for a nested path that is spelt in another case or with other spacing.
_SAMPLE_RECORDS = 50
_SAMPLE_PATHS = 2000
_SAMPLE_DEPTH = 5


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
    yield Rows.opening(origin, names, places)
    paths = {field: [names[index] for index in indices] for field, indices in places.items()}
    for lines, records in chain([first], batches):
        if not columns:  # with no schema, a field may first appear anywhere
            names = _names(records, wanted, columns)
            found = wanted.find(names, digits="name")
            paths |= {field: [names[index] for index in found[field]] for field in found}
        rows = Rows(origin, lines, {})
        for field, parts in paths.items():
            values = [find_all(records, path) for path in parts]
            rows.cells[field] = make_column(rows, field, values, options)
        yield rows


def columns_to_take(names: list[str], wanted: Wanted) -> list[str]:
    """Those of a schema that may hold a field. Raises `InputError`, with no place, for twins."""
    roots = {plain_name(part.partition(".")[0]) for part in wanted.parts(wanted.fields)}
    found = {index for indices in wanted.find(names).values() for index in indices}
    taken = [name for n, name in enumerate(names) if n in found or plain_name(name) in roots]
    if twice := next((name for name in taken if names.count(name) > 1), None):
        raise InputError(f"two columns are named {quoted(twice)}")
    return taken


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
