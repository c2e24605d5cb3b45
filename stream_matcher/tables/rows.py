"""What every reader gives: some rows of a table, as one column for each field."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Self

from stream_matcher.errors import InputError
from stream_matcher.tables.text import Origin, error_at, place

Cell = str | float  # a number only where the file's format has numbers


class Percent(float):
    """A number that its workbook shows in per cent: 0.5 is shown as 50%."""

    def __repr__(self) -> str:
        return f"{self * 100:g}%"


@dataclass(frozen=True)
class Rows:
    """Some rows of a file. A field that the file lacks has no entry in `cells`."""

    origin: Origin
    lines: Sequence[int]
    cells: dict[str, list[Any]]  # None where an id is left out, "" where anything else is
    delimiter: str | None = None
    # Only a table's opening batch, which has no rows, has these two.
    titles: Mapping[str, str] = field(default_factory=dict)  # what the file calls each field
    unused: Sequence[str] = ()  # the names of its other columns

    def place(self, row: int) -> str:
        return place(self.origin, self.lines[row])

    def error(self, row: int, cause: str) -> InputError:
        return error_at(self.origin, self.lines[row], cause)

    def require(self, name: str) -> None:
        """Raises `InputError` for the first row that leaves out this id."""
        if None in self.cells[name]:
            raise self.error(self.cells[name].index(None), f"the {name} is missing")

    def where(self, is_kept: Sequence[bool]) -> Self:
        cells = {name: list(compress(cells, is_kept)) for name, cells in self.cells.items()}
        return replace(self, lines=list(compress(self.lines, is_kept)), cells=cells)


def gathered(batches: Iterator[Rows], ids: Collection[str], most: int | None = None) -> Rows:
    """A whole table. Raises `InputError` for a row that lacks an id, or is one too many."""
    opening = next(batches)
    lines: list[int] = []
    for batch in batches:
        lines += batch.lines
        if most is not None and len(lines) > most:
            raise error_at(batch.origin, lines[most], f"the table has over {most:,} rows")
        for name, column in batch.cells.items():
            if name in ids:
                batch.require(name)
            opening.cells[name] += column
    return replace(opening, lines=lines)
