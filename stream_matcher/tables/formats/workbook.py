"""Reads a table from a workbook: chooses its sheet, and treats the rows as a CSV file's."""

import logging
import re
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_TITLE_LINES
from stream_matcher.tables.columns import Wanted, closest, plain_name
from stream_matcher.tables.formats.isolated import run_isolated
from stream_matcher.tables.formats.layout import Line, Table, find_header, names_required_fields
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Cell, Percent, Rows
from stream_matcher.tables.text import Grid, check_expansion, quoted

_SheetRow = tuple[int, list[Cell]]  # its number, and its cells up to the last that is filled

_BATCH_ROWS = 4096
_BATCH_CELLS = 2**15
_BUILT_IN_PERCENT_FORMATS = {"9", "10"}
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].')
_ERROR = "#ERROR!"
_UNSAVED = "=a formula with no saved value"  # as programs write them. It must not pass for empty

logger = logging.getLogger(__name__)


class Workbook:
    """The workbook in `file`, which messages call `path`. They differ if it came through a pipe."""

    def __init__(self, path: Path, file: Path) -> None:
        self.path = path
        self._file = file
        is_visible = dict(run_isolated(path, _sheet_names, file))
        self.sheets: list[str] = list(is_visible)
        self._visible = [name for name in self.sheets if is_visible[name]]

    def sheets_named(self, names: tuple[str, ...]) -> list[str]:
        """The sheets that have one of these names, in the order of the names."""
        return [
            sheet
            for name in map(plain_name, names)
            for sheet in self.sheets
            if name in (plain_name(sheet), plain_name(sheet).removesuffix(".csv"))
        ]

    def warn_of_lookalike(self, name: str) -> None:
        """Warn of a sheet that may be meant for the table of this name, which is missing."""
        if self._visible[1:] and (
            sheet := next((s for s in self.sheets if closest(s, [name])), "")
        ):
            logger.warning("%s is ignored. Should it be called %s?", Grid(self.path, sheet), name)

    def read(self, wanted: Wanted, options: FileOptions) -> Iterator[Rows]:
        """Yield the opening batch, and then the rows. Raises `InputError` if no sheet fits."""
        origin = Grid(self.path, self._choose_sheet(wanted, options.sheet))
        batches = run_isolated(origin, _sheet_rows, self._file, origin.sheet)
        rows = chain.from_iterable(batches)
        if not (top := list(islice(rows, MAX_TITLE_LINES))):
            raise InputError(f"{origin}: the sheet is empty")
        header = find_header(origin, lambda _: _as_text(top), ",", wanted, options.no_header)
        table = Table(origin, header, wanted, options)
        yield table.opening()
        width = len(header.names)  # what stands beside the table is a note
        for batch in chain([[row for row in top if row[0] >= header.first_row]], _cut(rows)):
            typed = {line: cells[:width] + [""] * (width - len(cells)) for line, cells in batch}
            texts = [["" if c == _UNSAVED else str(c) for c in row] for row in typed.values()]
            yield table.rows(list(typed), texts, typed)

    def _choose_sheet(self, wanted: Wanted, chosen: str | None) -> str:
        if chosen is not None and (sheets := self.sheets_named((chosen,))):
            return sheets[0]
        if sheets := self.sheets_named(wanted.sheets):
            for other in sheets[1:]:
                logger.warning("%s is ignored, for %s", Grid(self.path, other), quoted(sheets[0]))
            return sheets[0]
        if len(self._visible) == 1:
            return self._visible[0]
        choice = f"--sheet NAME, with one of {quoted(self.sheets)}"
        if chosen is not None:
            raise InputError(f"{self.path} has no sheet {quoted(chosen)}: pass {choice}")
        tops = run_isolated(self.path, _sheet_tops, self._file, self._visible, MAX_TITLE_LINES)
        filled = {name: top for name, top in zip(self._visible, tops, strict=True) if top}
        fitting = [name for name in filled if names_required_fields(_as_text(filled[name]), wanted)]
        if len(fitting or filled) == 1:
            return next(iter(fitting or filled))
        how_many = "several sheets have" if fitting else "no sheet has"
        raise InputError(
            f"{self.path}: {how_many} the columns {', '.join(wanted.required)}. Pass {choice}"
        )


def _as_text(rows: list[_SheetRow]) -> list[Line]:
    return [Line(number, list(map(str, cells))) for number, cells in rows]


def _cut(rows: Iterator[_SheetRow]) -> Iterator[list[_SheetRow]]:
    while batch := list(islice(rows, _BATCH_ROWS)):
        yield batch


# All that follows takes the cells out of the file, and runs in an isolated process.


def _sheet_names(file: Path) -> Iterator[tuple[str, bool]]:
    """Yield each worksheet's name, and whether it is visible."""
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            check_expansion(sum(part.file_size for part in archive.infolist()), file.stat().st_size)
    for sheet in _open(file).sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet:
            yield sheet.name, sheet.visible == SheetVisibleEnum.Visible


def _sheet_tops(file: Path, names: list[str], count: int) -> Iterator[list[_SheetRow]]:
    """Yield the first `count` rows of each of these sheets."""
    book = _open(file)
    for name in names:
        yield list(islice(_rows(book.get_sheet_by_name(name), {}), count))


def _sheet_rows(file: Path, name: str) -> Iterator[list[_SheetRow]]:
    """Yield a sheet's rows that are not empty, in batches."""
    marks = _marked_cells(file, name)
    batch, size = [], 0
    for row in _rows(_open(file).get_sheet_by_name(name), marks):
        batch.append(row)
        size += len(row[1])
        if size >= _BATCH_CELLS:
            yield batch
            batch, size = [], 0
    yield batch


def _open(file: Path) -> CalamineWorkbook:
    try:
        with file.open("rb") as content:  # given a path, calamine would go by the suffix
            return CalamineWorkbook.from_filelike(content)
    except CalamineError:
        raise InputError(
            "this is a zip archive, or an Excel workbook that is damaged or has a password. "
            "Unpack it, or save it again without one"
        ) from None


def _rows(sheet: Any, marks: dict[int, dict[int, str]]) -> Iterator[_SheetRow]:
    if sheet.start is None:
        return
    left = sheet.start[1]  # the rows that calamine gives start at the first column in use
    merged_down = sorted(
        (top, column - left, bottom)
        for (top, column), (bottom, _) in sheet.merged_cell_ranges or ()
        if bottom > top and left <= column < left + sheet.width
    )[::-1]
    running: dict[int, tuple[int, Cell]] = {}  # by column: a merged cell's last row and value
    for index, values in enumerate(sheet.iter_rows()):
        if values.count("") == len(values):
            continue
        cells = list(map(_cell, values))
        for column, mark in marks.get(index, {}).items():
            if 0 <= column - left < len(cells):
                cells[column - left] = _marked(cells[column - left], mark)
        while merged_down and merged_down[-1][0] <= index:
            top, column, bottom = merged_down.pop()
            running[column] = (bottom, cells[column] if top == index else "")
        for column, (bottom, value) in running.items():
            if index <= bottom:
                cells[column] = value
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield index + 1, [*[""] * left, *cells]


def _cell(value: object) -> Cell:
    """Numbers stay numbers. Dates and times become ISO 8601, which means one thing everywhere."""
    match value:
        case str():
            return value.strip()
        case bool():
            return "TRUE" if value else "FALSE"
        case float() if value.is_integer():
            return int(value) if abs(value) < 1e15 else value
        case int() | float():
            return value
        case date() | time():
            return value.isoformat()
        case timedelta():
            return str(value)
    return _ERROR


def _marked(cell: Cell, mark: str) -> Cell:
    if mark == "%":
        return cell if isinstance(cell, str) else Percent(cell)
    return mark


def _marked_cells(file: Path, sheet: str) -> dict[int, dict[int, str]]:
    """By row and column, what calamine leaves out: "%" for that format, or an error's text.

    It would give 1 for a cell that shows 100%, and an empty cell for #DIV/0! or for a formula
    with no saved value.
    """
    marks: dict[int, dict[int, str]] = {}
    if not zipfile.is_zipfile(file):
        return marks
    with zipfile.ZipFile(file) as archive:
        if (member := _sheet_member(archive, sheet)) is None:
            return marks
        percent_styles = _percent_styles(archive)
        if not percent_styles and not re.search(rb't="e"|[<:]f[ >]', archive.read(member)):
            return marks
        for _, element in ElementTree.iterparse(archive.open(member)):
            if element.tag.endswith("}row"):
                for cell in element:
                    if (mark := _mark(cell, percent_styles)) and cell.get("r"):
                        row, column = _place(cell.attrib["r"])
                        marks.setdefault(row, {})[column] = mark
                element.clear()
    return marks


def _mark(cell: ElementTree.Element, percent_styles: set[str]) -> str | None:
    kind, value = cell.get("t"), cell.findtext("{*}v")
    if kind == "e":
        return value or _ERROR
    if not value and kind != "str" and cell.find("{*}f") is not None:
        return _UNSAVED
    return "%" if cell.get("s") in percent_styles else None


def _elements(archive: zipfile.ZipFile, member: str, path: str) -> list[ElementTree.Element]:
    if member not in archive.namelist():
        return []
    return ElementTree.parse(archive.open(member)).findall(path)


def _sheet_member(archive: zipfile.ZipFile, name: str) -> str | None:
    """The file that holds a sheet, if the workbook is an .xlsx."""
    links = _elements(archive, "xl/_rels/workbook.xml.rels", "{*}Relationship")
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in _elements(archive, "xl/workbook.xml", "{*}sheets/{*}sheet"):
        if sheet.get("name") == name:
            link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
            member = str(PurePosixPath("xl", targets.get(link, ""))).lstrip("/")
            return member if member in archive.namelist() else None
    return None


def _percent_styles(archive: zipfile.ZipFile) -> set[str]:
    formats = _BUILT_IN_PERCENT_FORMATS | {
        custom.get("numFmtId", "")
        for custom in _elements(archive, "xl/styles.xml", "{*}numFmts/{*}numFmt")
        if "%" in _LITERAL_IN_FORMAT.sub("", custom.get("formatCode", ""))
    }
    styles = _elements(archive, "xl/styles.xml", "{*}cellXfs/{*}xf")
    return {str(index) for index, style in enumerate(styles) if style.get("numFmtId") in formats}


def _place(reference: str) -> tuple[int, int]:
    """The row and the column, from 0: (2, 1) for `B3`."""
    letters = reference.rstrip("0123456789")
    column = 0
    for letter in letters.upper():
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(reference[len(letters) :]) - 1, column - 1
