"""What every part of a market's state can do: save itself as changes, and load those again."""

from collections.abc import Iterator
from typing import Any, ClassVar, Protocol, Self

import msgspec


class PartChange(msgspec.Struct, array_like=True):
    """A change to one part. Its tag, and its fields by position, are the changelog's format.

    It has a length and can be sliced, so that a large one can be cut to fit a record.
    """

    part: ClassVar[str]  # the field of `MarketState` that loads it
    market: str

    @property
    def version(self) -> int:
        """The oldest format of the changelog that can hold it."""
        return 1

    def __len__(self) -> int:
        raise NotImplementedError

    def __getitem__(self, rows: slice) -> Self:
        raise NotImplementedError


class Part(Protocol):
    def save(self, market: str, *, whole: bool) -> Iterator[PartChange]:
        """What has changed since it was last saved, or with `whole` all that it holds."""

    def load(self, change: Any) -> None:
        """Apply one of the changes that `save` gave."""
