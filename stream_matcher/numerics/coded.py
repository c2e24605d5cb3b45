"""A column of texts that is held as indices into a list of names, with no object for a row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from stream_matcher.numerics.arrays import Indices, Ints

Item = TypeVar("Item")


@dataclass(frozen=True, slots=True, eq=False)
class Coded(Sequence[str]):
    names: Sequence[str]
    codes: Ints | Indices

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator[str]:
        return map(self.names.__getitem__, self.codes.tolist())

    def __getitem__(self, rows: Any) -> Any:
        codes = self.codes[rows]
        return Coded(self.names, codes) if codes.ndim else self.names[codes]


def pick(column: Sequence[Item], rows: slice | Ints) -> Sequence[Item]:
    """Some rows of a column, whether it is a list or `Coded`."""
    if isinstance(column, Coded) or isinstance(rows, slice):
        return column[rows]  # type: ignore[index]
    return [column[row] for row in rows.tolist()]
