"""Finds a table's header and its delimiter, from the lines at the top of its file.

The header is the line that names the most fields. Where columns are given by position alone,
names cannot show it, and the shape of the lines decides.
"""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import mode
from typing import NamedTuple

from stream_matcher.tables.columns import Wanted, plain_name
from stream_matcher.tables.rows import is_id
from stream_matcher.tables.text import Grid, Origin, error_at, place, quoted

ONE_COLUMN = "\x1f"  # as the delimiter, it leaves the comma in `0,5` alone

_USUAL_DELIMITERS = ",;\t|"
_RARE_DELIMITERS = "^~\x01\x1f"  # the last two are Hive's and ASCII's own
_DELIMITERS_IN_NAMES = ": "  # `Ad type` is one name, so these must part several fields
_BY_RARITY_IN_CELLS = "\x01\x1f\t^~|;,"
_MOST_LINES = 0.8  # of those at the top; the others may be titles, or the rest of a quoted cell
_NUMBER_OR_DATE = re.compile(r"[-+$€£]?\d[-\d.,:/ TZ+%]*")

logger = logging.getLogger(__name__)


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str | None  # None in a workbook
    names: list[str]
    is_made_up: bool = False  # the file has none: `line` is data, and the names are positions

    @property
    def first_row(self) -> int:
        return self.line if self.is_made_up else self.line + 1


Splitter = Callable[[str], list[Line]]  # gives the top lines, as a delimiter would split them


def find_header(
    origin: Origin, split: Splitter, delimiter: str | None, wanted: Wanted, no_header: bool
) -> Header:
    """The header of a table. Raises `InputError` if it lacks a required field."""
    is_text = not isinstance(origin, Grid)
    header = _by_names(split, delimiter, wanted)
    if delimiter and wanted.is_market and len(header.names) == 1:
        detected = _by_names(split, None, wanted)
        if _named(detected, wanted) > _named(header, wanted):
            header = detected
    is_named = not _named(header, wanted).isdisjoint(wanted.required)
    if no_header and not (is_named and wanted.is_market):
        header = _by_shape(origin, split, delimiter, wanted, no_header=True)
    elif wanted.positions(wanted.required) and not is_named:
        header = _by_shape(origin, split, delimiter, wanted, no_header=False)
    if cause := wanted.describe_missing(wanted.find(header.names), header.names):
        if header.is_made_up:
            cause = cause.replace("Rename one, or pass", "Pass").replace("=NAME", "=POSITION")
        elif is_text and len(header.names) == 1:
            cause += ". If those are several, pass the --delimiter"
        advice = "" if no_header or is_named else ". If the file has no header, pass --no-header"
        raise error_at(origin, header.line, cause + advice)
    if len(header.names) == 1 and not delimiter and not is_id(wanted.fields[0]):
        header = replace(header, delimiter=ONE_COLUMN)
    return header if is_text else replace(header, delimiter=None)


def names_required_fields(top: list[Line], wanted: Wanted) -> bool:
    """Whether one of these lines could be the header."""
    return any(wanted.find(line.cells).keys() >= set(wanted.required) for line in top)


def _named(header: Header, wanted: Wanted) -> set[str]:
    return set(wanted.find(header.names, digits="neither"))


def _by_names(split: Splitter, delimiter: str | None, wanted: Wanted) -> Header:
    def merit(header: Header) -> tuple[int, int, bool, int]:
        named = _named(header, wanted)
        return len(named & set(wanted.required)), len(named), len(header.names) > 1, -header.line

    def best(marks: str) -> Header:
        lines = (Header(line.number, mark, line.cells) for mark in marks for line in split(mark))
        return max(lines, key=merit)

    header = best(delimiter or _USUAL_DELIMITERS)
    for marks, least in ((_RARE_DELIMITERS, 1), (_DELIMITERS_IN_NAMES, 2)):
        if not delimiter and merit(header)[0] < len(wanted.required):
            other = best(marks)
            if merit(other)[0] > merit(header)[0] and merit(other)[1] >= least:
                header = other
    return header


def _by_shape(
    origin: Origin, split: Splitter, delimiter: str | None, wanted: Wanted, no_header: bool
) -> Header:
    delimiter = delimiter or _even_delimiter(origin, split, wanted)
    lines = _without_comments(split(delimiter))
    if no_header:
        first = lines[0]
        names = _made_up_names(max(len(line.cells) for line in lines), wanted)
        if not set(map(plain_name, first.cells)).isdisjoint(wanted.fields):
            logger.warning(
                "%s: %s is read as data. If it is the header, leave out --no-header",
                place(origin, first.number),
                quoted(first.cells),
            )
        return Header(first.number, delimiter, names, is_made_up=True)
    # A title fills fewer cells than the rows do. A header may leave one empty, above an index.
    usual = mode(_count_filled(line) for line in lines)
    first, *others = (
        line for line in lines if _count_filled(line) >= max(usual - 1, min(usual, 2))
    )
    if not others or _has_number(first.cells) or not _has_number(others[0].cells):
        logger.warning(
            "%s: %s is taken for the header. If it is data, pass --no-header",
            place(origin, first.number),
            quoted(first.cells),
        )
    return Header(first.number, delimiter, first.cells)


def _made_up_names(width: int, wanted: Wanted) -> list[str]:
    """Positions. Where none is given, the columns of a market's table are in the usual order."""
    names: tuple[str, ...] = ()
    if not wanted.positions(wanted.fields) and wanted.is_market:
        names = (*wanted.required, *wanted.optional)
    elif not wanted.positions(wanted.required) and (wanted.is_market or width == 1):
        names = wanted.required
    return [*names[:width], *(str(index + 1) for index in range(len(names), width))]


def _even_delimiter(origin: Origin, split: Splitter, wanted: Wanted) -> str:
    """The delimiter that parts most lines into as many cells as the positions call for."""
    needed = max(wanted.positions(wanted.required), default=len(wanted.required))

    def fits(mark: str) -> bool:
        widths = [len(line.cells) for line in _without_comments(split(mark))]
        return sum(width >= max(needed, 2) for width in widths) >= _MOST_LINES * len(widths)

    marks = list(filter(fits, _BY_RARITY_IN_CELLS))
    if marks[1:]:
        logger.warning(
            "%s: cells are split at %r, though %r would fit too. To settle it, pass --delimiter",
            origin,
            marks[0],
            marks[1],
        )
    if marks:
        return marks[0]
    if needed == 1:
        return ONE_COLUMN
    if fits(" "):
        return " "
    # Titles can outnumber the rows of a short file.
    return max(_BY_RARITY_IN_CELLS, key=lambda mark: len(split(mark)[-1].cells))


def _without_comments(lines: list[Line]) -> list[Line]:
    return [line for line in lines if not "".join(line.cells[:1]).startswith("# ")] or lines


def _count_filled(line: Line) -> int:
    return sum(map(bool, line.cells))


def _has_number(cells: Sequence[str]) -> bool:
    return any(map(_NUMBER_OR_DATE.fullmatch, cells))
