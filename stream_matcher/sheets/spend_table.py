"""The table that `adjust` takes: what each advertiser's flight has spent."""

import math
from pathlib import Path

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_ADJUSTED_ROWS, MAX_AMOUNT, MAX_CAPACITY
from stream_matcher.market.money import cost_in_units
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.tables.cells.numbers import NumberReader
from stream_matcher.tables.columns import Wanted, closest, column_option
from stream_matcher.tables.formats.sources import read_rows
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Rows, gathered
from stream_matcher.tables.text import quoted

_FIGURES = ("total_matches", "total_value")
_FIELDS = ("advertiser", *_FIGURES)


def read_spends(path: Path, options: FileOptions, *, may_lower: bool) -> dict[str, Spend]:
    """An empty cell sets nothing. Raises `InputError`, with the line, for whatever is in doubt."""
    rows = _read_table(path, options)
    reader = NumberReader(rows, _FIGURES, options.decimal)
    counts = reader.read("total_matches", most=MAX_CAPACITY, whole=True).tolist()
    values = reader.read("total_value", most=MAX_AMOUNT, is_money=True).tolist()
    spends: dict[str, Spend] = {}
    for row, (name, count, value) in enumerate(
        zip(rows.cells["advertiser"], counts, values, strict=True)
    ):
        matches = None if math.isnan(count) else int(count)
        spend = Spend(matches, None if math.isnan(value) else int(cost_in_units(value)), may_lower)
        if spends.setdefault(name, spend) != spend:
            first = rows.place(rows.cells["advertiser"].index(name))
            raise rows.error(row, f"the advertiser {quoted(name)} has another spend in {first}")
    spends = {name: s for name, s in spends.items() if (s.matches, s.money) != (None, None)}
    if not spends:
        raise InputError(f"{rows.origin}: no row has a total_value or a total_matches")
    return spends


def _read_table(path: Path, options: FileOptions) -> Rows:
    for field, title in options.columns.items():
        if field not in _FIELDS:
            raise InputError(f"--column {field}={title} names none of {', '.join(_FIELDS)}")
    spellings = {field: [title] if title else [] for field, title in options.columns.items()}
    wanted = Wanted(_FIELDS[:1], _FIGURES, spellings, values=_FIGURES, is_by_hand=True)
    rows = gathered(read_rows(path, wanted, options), ids=["advertiser"], most=MAX_ADJUSTED_ROWS)
    for title in rows.unused:
        if meant := closest(title, set(_FIGURES) - rows.cells.keys() - options.columns.keys()):
            raise InputError(
                f"{rows.origin}: the column {quoted(title)} may be the {meant}. If so, pass "
                f"{column_option(meant, title)}, and if not, --column {meant}="
            )
    return rows
