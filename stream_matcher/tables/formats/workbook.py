"""Reads a table from a workbook: chooses its sheet, and treats the rows as a CSV file's."""

import logging
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_TITLE_LINES
from stream_matcher.tables.columns import Wanted, closest, plain_name
from stream_matcher.tables.formats import sheet_cells
from stream_matcher.tables.formats.header import Line, find_header, names_required_fields
from stream_matcher.tables.formats.isolated import run_isolated
from stream_matcher.tables.formats.table import Table
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import Grid, quoted

_BATCH_ROWS = 4096

logger = logging.getLogger(__name__)


class Workbook:
    """The workbook in `file`, which messages call `path`. They differ if it came through a pipe."""

    def __init__(self, path: Path, file: Path) -> None:
        self.path = path
        self._file = file
        is_visible = dict(run_isolated(path, sheet_cells.sheet_names, file))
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
        """Warn of a sheet that may be meant for the table of this name, which the market lacks."""
        if self._visible[1:] and (
            sheet := next((s for s in self.sheets if closest(s, [name])), "")
        ):
            logger.warning("%s is ignored. Should it be called %s?", Grid(self.path, sheet), name)

    def read(self, wanted: Wanted, options: FileOptions) -> Iterator[Rows]:
        """Yield the opening batch, and then the rows. Raises `InputError` if no sheet fits."""
        origin = Grid(self.path, self._choose_sheet(wanted, options.sheet))
        batches = run_isolated(origin, sheet_cells.sheet_rows, self._file, origin.sheet)
        rows = chain.from_iterable(batches)
        if not (top := list(islice(rows, MAX_TITLE_LINES))):
            raise InputError(f"{origin}: the sheet is empty")
        header = find_header(origin, lambda _: _as_text(top), ",", wanted, options.no_header)
        table = Table(origin, header, wanted, options)
        yield table.opening()
        width = len(header.names)  # what stands beside the table is a note
        for batch in chain([[row for row in top if row[0] >= header.first_row]], _cut(rows)):
            typed = {line: cells[:width] + [""] * (width - len(cells)) for line, cells in batch}
            yield table.rows(list(typed), [list(map(str, row)) for row in typed.values()], typed)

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
        tops = run_isolated(
            self.path, sheet_cells.sheet_tops, self._file, self._visible, MAX_TITLE_LINES
        )
        filled = {name: top for name, top in zip(self._visible, tops, strict=True) if top}
        fitting = [name for name in filled if names_required_fields(_as_text(filled[name]), wanted)]
        if len(fitting or filled) == 1:
            return next(iter(fitting or filled))
        how_many = "several sheets have" if fitting else "no sheet has"
        raise InputError(
            f"{self.path}: {how_many} the columns {', '.join(wanted.required)}. Pass {choice}"
        )


def _as_text(rows: list[sheet_cells.Row]) -> list[Line]:
    return [Line(number, list(map(str, cells))) for number, cells in rows]


def _cut(rows: Iterator[sheet_cells.Row]) -> Iterator[list[sheet_cells.Row]]:
    while batch := list(islice(rows, _BATCH_ROWS)):
        yield batch
