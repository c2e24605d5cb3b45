"""Numbers as spreadsheets write them: `1,234.5`, `1.234,5`, `1 234`, `12%`, `$3`."""

import logging
import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import filterfalse
from typing import cast

import numpy as np

from stream_matcher.numerics.arrays import Flags, Floats
from stream_matcher.tables.rows import Cell, Percent, Rows
from stream_matcher.tables.text import quoted

_CURRENCY = r"(?:[$€£¥₹]|USD|EUR|GBP|CHF)"
_SIGNS = {"USD": "$", "EUR": "€", "GBP": "£"}
_DECORATED = re.compile(rf"'?([-+]?) ?{_CURRENCY}? ?(.*?) ?(?:{_CURRENCY}|(%))?", re.DOTALL)
_NO_LIMIT = re.compile(r"unlimited|no[ _-]?(limit|cap)|uncapped|inf(inite|inity)?|∞", re.IGNORECASE)
# A digit, a number in words, or what a spreadsheet shows for a formula that has failed.
_MEANT_FOR_VALUE = re.compile(
    r"\d|^#\S+[!?]$|^#N/A$|^#+$|^=|\b(zero|one|two|three|four|five|six|seven|eight|nine|ten"
    r"|(twen|thir|for|fif|six|seven|eigh|nine)ty|hundred|thousand|million)\b",
    re.IGNORECASE,
)
_GROUP_MARKS = {".": ", '’", ",": ". '’"}  # by decimal mark
_PATTERNS = {
    mark: re.compile(
        rf"([-+]?)(\d*|[1-9]\d{{0,2}}(?:[{groups}]\d{{2,3}})*[{groups}]\d{{3}})"
        rf"(?:[{mark}](\d*))?(?:[eE]([-+]?\d{{1,4}}))?"
    )
    for mark, groups in _GROUP_MARKS.items()
}
_MAYBE_THOUSANDS = re.compile(r"^[^\d\n]*[1-9]\d{0,2}[.,]\d{3}[^\d\n]*$", re.MULTILINE)

logger = logging.getLogger(__name__)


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


def has_values(cells: Iterable[Cell]) -> bool:
    """Whether any cell looks meant for a number or a date, as `5O` does and `high` does not."""
    return any(
        not isinstance(cell, str) or _MEANT_FOR_VALUE.search(cell) or _is_no_limit(cell)
        for cell in set(cells)
    )


def currency_of(cell: Cell) -> str | None:
    """The currency that an amount shows, as a sign where it has one."""
    found = (
        re.search(_CURRENCY, unicodedata.normalize("NFKC", cell)) if isinstance(cell, str) else None
    )
    return _SIGNS.get(found[0], found[0]) if found else None


def shifted(value: float, places: int) -> float:
    """Moving the point keeps 0.85 per cent the very same float as 0.0085."""
    return float(Decimal(repr(value)).scaleb(places))


def usual_mark(rows: Rows) -> str:
    """Spreadsheets separate cells with semicolons where the decimal mark is a comma."""
    return "," if rows.delimiter == ";" else "."


def is_percentage(cell: Cell) -> bool:
    """Whether the cell itself shows that it is in per cent."""
    return cell.endswith(("%", "％")) if isinstance(cell, str) else isinstance(cell, Percent)


class NumberReader:
    """Reads a file's numeric columns with one decimal mark: the given one, or the one they show.

    A cell that a workbook or a Parquet file holds as a number needs no mark, and shows none.
    """

    def __init__(self, rows: Rows, fields: Iterable[str], decimal: str | None) -> None:
        self._rows = rows
        self._texts = {name: _text_only(rows.cells[name]) for name in fields if name in rows.cells}
        self._usual = usual_mark(rows)
        self._is_mark_given = decimal is not None
        self._decimal = decimal or self._shown_mark()

    def read(
        self,
        name: str,
        *,
        most: float,
        whole: bool = False,
        is_money: bool = False,
        is_limit: bool = False,
        percent: bool = False,
    ) -> Floats:
        """A column's values, each from 0 to `most`. An empty cell or an absent column is NaN.

        `whole` is for counts. In those and in money, `1,200` is twelve hundred unless the file
        shows otherwise. In a limit, words such as `Unlimited` stand for `most`. `percent`
        divides each value that has no % sign of its own by 100. Raises `InputError`, with the
        line, for any other cell.
        """
        cells = self._rows.cells.get(name)
        if cells is None:
            return np.full(len(self._rows.lines), np.nan)
        is_text = self._texts[name] is cells
        is_large = whole or is_money
        values = self._plain_values(cells) if is_text else None
        if values is None:
            distinct = {
                cell: most if is_limit and _is_no_limit(cell) else self._value(name, cell, is_large)
                for cell in dict.fromkeys(cells)
            }
            values = np.array([distinct[cell] for cell in cells], dtype=np.float64)
            if is_large:
                is_share = np.array(list(map(is_percentage, cells)), dtype=np.bool_)
                needed = "a count" if whole else "an amount"
                self._refuse(name, is_share, f"is a share, where {needed} is needed")
        if percent:
            values = np.array(list(map(_from_percent, cells, values.tolist())), dtype=np.float64)
        advice = ". If the column is in per cent, pass --percent" * (most == 1 and not percent)
        self._refuse(name, np.isinf(values), "is not finite")
        self._refuse(name, values < 0, "is negative")
        self._refuse(name, values > most, f"is not between 0 and {most:,.0f}{advice}")
        self._refuse(name, (np.floor(values) < values) & whole, "is not a whole number")
        if is_large and not self._is_mark_given:
            self._warn_of_thousands(name, values)
        return values + 0.0  # -0.0 would give the same table another hash

    def _warn_of_thousands(self, name: str, values: Floats) -> None:
        """`1.000` is a whole number with either mark, and `1.200 €` an amount."""
        for cell in dict.fromkeys(_MAYBE_THOUSANDS.findall("\n".join(self._texts[name]))):
            cells = self._rows.cells[name]
            if cell in cells and (value := values[cells.index(cell)]) < 1000:
                logger.warning(
                    "%s: the %s %s is read as %g. To settle it, pass --decimal point or comma",
                    self._rows.place(cells.index(cell)),
                    name,
                    quoted(cell),
                    value,
                )
                return

    def _refuse(self, name: str, is_faulty: Flags, cause: str) -> None:
        if is_faulty.any():
            row = int(is_faulty.argmax())
            raise self._rows.error(row, f"the {name} {quoted(self._rows.cells[name][row])} {cause}")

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
        columns = self._texts.values()
        if self._usual == "." and not any("," in "".join(cells) for cells in columns):
            return "."
        for cells in columns:
            for cell in filterfalse(str.isdigit, dict.fromkeys(cells)):
                marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
        return None

    def _value(self, name: str, cell: Cell, is_large: bool) -> float:
        if not isinstance(cell, str):
            if cell != cell:  # JSON's NaN, which must not pass for an empty cell
                return np.inf
            return float(min(cell, sys.float_info.max)) if cell >= 0 else -1.0
        if not cell:
            return np.nan
        mark = self._decimal or self._usual
        other_mark = "," if mark == "." else "."
        value, other_value = parse_number(cell, mark), parse_number(cell, other_mark)
        if value is None and other_value is None:
            cause = "is not a finite number"
        elif value is None:
            cause = f"does not have the decimal mark {mark!r}: write all numbers one way"
        elif is_large and not value.is_integer() and not self._decimal and other_value is not None:
            return other_value
        elif not self._decimal and other_mark in cell and not is_large:
            cause = f"may be {value:g} or {other_value:g}: pass --decimal point or --decimal comma"
        else:
            return value
        row = self._rows.cells[name].index(cell)
        raise self._rows.error(row, f"the {name} {quoted(cell)} {cause}")


def _text_only(cells: list[Cell]) -> list[str]:
    """The very same list, if it holds nothing but text."""
    if set(map(type, cells)) <= {str}:
        return cast("list[str]", cells)
    return [cell for cell in cells if isinstance(cell, str)]


def _is_no_limit(cell: Cell) -> bool:
    return _NO_LIMIT.fullmatch(str(cell)) is not None


def _from_percent(cell: Cell, value: float) -> float:
    return value if is_percentage(cell) else shifted(value, -2)
