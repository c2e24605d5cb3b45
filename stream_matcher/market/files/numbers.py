"""Numbers as spreadsheets write them: `1,234.5`, `1.234,5`, `1 234`, `12%`, `$3`."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import filterfalse

import numpy as np

from stream_matcher.market.files.columns import Rows
from stream_matcher.market.files.text import quoted
from stream_matcher.numerics.arrays import Floats

_CURRENCY = r"(?:[$€£¥₹]|USD|EUR|GBP|CHF)"
_DECORATED = re.compile(rf"'?([-+]?) ?{_CURRENCY}? ?(.*?) ?(?:{_CURRENCY}|(%))?", re.DOTALL)
_GROUP_MARKS = {".": ", '’", ",": ". '’"}  # by decimal mark
_PATTERNS = {
    mark: re.compile(
        rf"([-+]?)(\d*|[1-9]\d{{0,2}}(?:[{groups}]\d{{2,3}})*[{groups}]\d{{3}})"
        rf"(?:[{mark}](\d*))?(?:[eE]([-+]?\d{{1,4}}))?"
    )
    for mark, groups in _GROUP_MARKS.items()
}


def parse_number(cell: str, decimal: str) -> float | None:
    """None if the cell is no number with this decimal mark."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-")
    decorated = _DECORATED.fullmatch(text)
    if not decorated or not (match := _PATTERNS[decimal].fullmatch(decorated[1] + decorated[2])):
        return None
    sign, whole, fraction, exponent = match.groups("")
    if not (whole or fraction) or (exponent and whole and not whole.isdigit()):
        return None
    # Shifting the exponent keeps 97.1% the very same float as 0.971.
    shift = int(exponent or 0) - 2 * bool(decorated[3])
    return float(f"{sign}{re.sub(r'[^0-9]', '', whole)}.{fraction}0e{shift}")


def usual_mark(rows: Rows) -> str:
    """Spreadsheets separate cells with semicolons where the decimal mark is a comma."""
    return "," if rows.delimiter == ";" else "."


class NumberReader:
    """Reads a file's numeric columns with one decimal mark: the given one, or the one they show."""

    def __init__(self, rows: Rows, fields: Iterable[str], decimal: str | None) -> None:
        self._rows = rows
        self._columns = [rows.cells[name] for name in fields if name in rows.cells]
        self._usual = usual_mark(rows)
        self._decimal = decimal or self._shown_mark()

    def read(self, name: str, *, whole: bool = False, most: float = np.inf) -> Floats:
        """A column's values, each from 0 to `most`. An empty cell or an absent column is NaN."""
        cells = self._rows.cells.get(name)
        if cells is None:
            return np.full(len(self._rows.lines), np.nan)
        values = self._plain_values(cells)
        if values is None:
            distinct = {cell: self._value(name, cell, whole) for cell in dict.fromkeys(cells)}
            values = np.array([distinct[cell] for cell in cells], dtype=np.float64)
        faults = {
            "is not finite": np.isinf(values),
            "is negative": values < 0,
            f"is not between 0 and {most:,.0f}": values > most,
            "is not a whole number": (np.floor(values) < values) & whole,
        }
        for cause, is_faulty in faults.items():
            if is_faulty.any():
                row = int(is_faulty.argmax())
                raise self._rows.error(row, f"the {name} {quoted(cells[row])} {cause}")
        return values + 0.0  # -0.0 would give the same market another hash

    def _plain_values(self, cells: Sequence[str]) -> Floats | None:
        """The fast way, for a column that Python reads as it stands."""
        text = "".join(cells)
        points_are_decimal = self._decimal == "." or (not self._decimal and self._usual == ".")
        if not re.fullmatch(r"[-+.,\deE]*", text) or ("." in text and not points_are_decimal):
            return None
        if self._decimal == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        with suppress(ValueError):
            return np.array([float(cell or "nan") for cell in cells], dtype=np.float64)
        return None

    def _shown_mark(self) -> str | None:
        """The mark of the first number that reads only one way."""
        if self._usual == "." and not any("," in "".join(cells) for cells in self._columns):
            return "."
        for cells in self._columns:
            for cell in filterfalse(str.isdigit, dict.fromkeys(cells)):
                marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
        return None

    def _value(self, name: str, cell: str, whole: bool) -> float:
        if not cell:
            return np.nan
        mark = self._decimal or self._usual
        other_mark = "," if mark == "." else "."
        value, other_value = parse_number(cell, mark), parse_number(cell, other_mark)
        if value is None and other_value is None:
            cause = "is not a finite number"
        elif value is None:
            cause = f"does not have the decimal mark {mark!r}: write all numbers one way"
        elif whole and not value.is_integer() and not self._decimal and other_value is not None:
            return other_value
        elif not self._decimal and other_mark in cell and not whole:
            cause = f"may be {value:g} or {other_value:g}: pass --decimal point or --decimal comma"
        else:
            return value
        row = self._rows.cells[name].index(cell)
        raise self._rows.error(row, f"the {name} {quoted(cell)} {cause}")
