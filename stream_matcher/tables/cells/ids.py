"""Ids in CSV cells, so that a spreadsheet runs none as a formula and each reads back unchanged.

An id that starts like a formula gets an apostrophe in front. One that is empty or has space at
either end, which a reader would trim, goes between apostrophes. Both tests look past apostrophes
that the id already has, so the escapes can be told from ids such as `'90s`, which stay as they are.
"""

import logging
import re
from collections.abc import Iterable

from stream_matcher.tables.text import Origin, quoted

_FORMULA_STARTS = tuple("=+-@＝＋－＠")
_TOTAL = re.compile(
    r"((grand|sub)[ _-]?)?(totals?|sum|summe|gesamt(summe|ergebnis)?|total général)"
    r"(\s*[:(–—].*|\s+(-|of|for|all)\s.*)?|.*\s(sub)?total:?",
    re.IGNORECASE,
)
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?[eE]\+\d\d")

logger = logging.getLogger(__name__)


def escape(name: str) -> str:
    if _is_padded(name):
        return f"'{name}'"
    return f"'{name}" if _is_formula(name) else name


def unescape(cell: str) -> str:
    if not cell.startswith("'"):
        return cell
    if _is_padded(cell):
        return cell[1:-1] if cell[1:].endswith("'") else cell
    return cell[1:] if _is_formula(cell) else cell


def _is_padded(name: str) -> bool:
    core = name.strip("'")
    return not core or core != core.strip()


def _is_formula(name: str) -> bool:
    return name.lstrip("'").startswith(_FORMULA_STARTS)


def is_total(name: str) -> bool:
    """Whether a report would call a row of totals so: `Total: Account`, but not `Total Wine`."""
    return _TOTAL.fullmatch(name.strip()) is not None


def warn_of_rounded_ids(origin: Origin, field: str, names: Iterable[str | None]) -> None:
    """A spreadsheet takes an id of digits for a number, and keeps at most 15 of them."""
    numeric = [name for name in names if name and name[0].isdigit()]
    rounded = list(filter(_SCIENTIFIC.fullmatch, numeric))
    long = [name for name in numeric if len(name) > 16 and name.isdigit()]
    if not any(name[15:].strip("0") for name in long):
        rounded += long
    if rounded:
        logger.warning(
            "%s: the %s %s looks like an id that a spreadsheet rounded, so several may have "
            "merged. Export the file again, with that column as text",
            origin,
            field,
            quoted(rounded[0]),
        )
