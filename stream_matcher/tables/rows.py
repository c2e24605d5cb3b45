"""What every reader gives: some rows of a table, as one column for each field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Self

from stream_matcher.errors import InputError
from stream_matcher.tables.options import CONTRACT_FIELDS, LOG_FIELDS, MARKET_FIELDS
from stream_matcher.tables.text import Origin, error_at, place

_VALUE_FIELDS = {*LOG_FIELDS, *MARKET_FIELDS, *CONTRACT_FIELDS} - {
    "advertiser",
    "type",
    "id",
    "market",
}

Cell = str | float  # a number only where the file's format has numbers


def is_id(field: str) -> bool:
    """Whether a field is text that must match exactly. A market's attributes are."""
    return field not in _VALUE_FIELDS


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
    # Only the opening batch has these two.
    titles: Mapping[str, str] = field(default_factory=dict)  # what the file calls each field
    unused: Sequence[str] = ()  # the names of its other columns

    @classmethod
    def opening(
        cls,
        origin: Origin,
        names: Sequence[str],
        places: Mapping[str, list[int]],
        delimiter: str | None = None,
    ) -> Self:
        """A file's first batch. It has no rows, and shows which of the `names` each field has."""
        used = {index for indices in places.values() for index in indices}
        titles = {name: "+".join(names[n] for n in places[name]) for name in places if names}
        unused = [name for index, name in enumerate(names) if name and index not in used]
        return cls(origin, (), {name: [] for name in places}, delimiter, titles, unused)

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
