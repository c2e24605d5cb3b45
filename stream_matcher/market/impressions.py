"""An impression as users write it, and the batch of them that every step takes."""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import attrgetter, iadd
from typing import Annotated, Any, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.limits import MAX_ID_LENGTH, MAX_PERIOD
from stream_matcher.numerics.arrays import Flags, Ints, Records
from stream_matcher.numerics.coded import pick
from stream_matcher.times.grammar import NO_TIME

NO_PERIOD = -(2**63)

Name = Annotated[str, msgspec.Meta(max_length=MAX_ID_LENGTH)]
Whole = Annotated[int, msgspec.Meta(ge=-MAX_PERIOD, le=MAX_PERIOD)]


class Impression(msgspec.Struct, gc=False, omit_defaults=True):
    """The event, with the names that JSON, a log's header and `Matcher.decide` all use."""

    type: Name | None = None  # a market with targeting may take its attributes instead
    id: Name | None = None
    market: Name | None = None
    time: str | float | None = None
    period: Whole | None = None


# The event's optional numbers, each with the value that stands for none in a batch. That value's
# type is the column's, and it may not be NaN. Sources, rules and `record` all go by this table.
OPTIONAL_NUMBERS: dict[str, int | float] = {
    "period": NO_PERIOD,
}

_NONE_GIVEN = {"time_ms": NO_TIME, **OPTIONAL_NUMBERS}
_NUMBERS = np.dtype([(name, type(none)) for name, none in _NONE_GIVEN.items()], align=True)


@dataclass(frozen=True, slots=True)
class Impressions:
    """Impressions as columns, in the order to decide them."""

    types: Sequence[str]
    ids: Sequence[str]  # empty for traffic that was only drawn
    numbers: Records  # `time_ms` and the optional numbers. A rule gets its impression's record
    has_id: Flags | None = None  # False where we made the id up. None if each has its own
    counts: Ints | None = None  # the impressions that each row stands for. None if all are 1

    @classmethod
    def of(
        cls,
        types: Sequence[str],
        ids: Sequence[str] = (),
        *,
        has_id: Flags | None = None,
        counts: Ints | None = None,
        **numbers: ArrayLike,
    ) -> Self:
        """`numbers` are `time_ms` and any of `OPTIONAL_NUMBERS`, each a column or one for all."""
        records = np.empty(len(types), _NUMBERS)
        for name, column in (_NONE_GIVEN | numbers).items():
            records[name] = column
        return cls(types, ids, records, has_id, counts)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """One batch from several in a row, which have ids and no counts."""
        if len(parts) == 1:
            return parts[0]
        flags = [np.ones(len(part), bool) if part.has_id is None else part.has_id for part in parts]
        return cls(
            types=reduce(iadd, (part.types for part in parts), []),
            ids=reduce(iadd, (part.ids for part in parts), []),
            numbers=np.concatenate([part.numbers for part in parts], dtype=_NUMBERS),
            has_id=np.concatenate(flags),
        )

    def __len__(self) -> int:
        return len(self.types)

    def __getitem__(self, rows: slice | Ints) -> Self:
        return type(self)(
            types=pick(self.types, rows),
            ids=self.ids and pick(self.ids, rows),
            numbers=self.numbers[rows] if isinstance(rows, slice) else self.numbers.take(rows),
            has_id=None if self.has_id is None else self.has_id[rows],
            counts=None if self.counts is None else self.counts[rows],
        )

    @property
    def times_ms(self) -> Ints:
        """`NO_TIME` where an impression gives none."""
        return self.numbers["time_ms"]

    @property
    def periods(self) -> Ints:
        """`NO_PERIOD` where an impression gives none."""
        return self.numbers["period"]

    def optional(self, name: str) -> list[Any]:
        """One of the optional numbers as events have it, with None where it is left out."""
        none: Any = OPTIONAL_NUMBERS[name]
        return [None if value == none else value for value in self.numbers[name].tolist()]

    def events(self, times: Sequence[str | float | None]) -> Iterator[Impression]:
        """The way back to events, with the times written as the caller needs them."""
        columns: Mapping[str, Sequence[Any]] = {
            **dict.fromkeys(Impression.__struct_fields__, [None] * len(self)),
            **{"type": self.types, "id": self.ids, "time": times},
            **{name: self.optional(name) for name in OPTIONAL_NUMBERS},
        }
        return map(Impression, *columns.values())


def optional_numbers(events: Sequence[Impression]) -> dict[str, Any]:
    """Those of the events, as `Impressions.of` takes them."""
    return {name: as_column(name, list(map(attrgetter(name), events))) for name in OPTIONAL_NUMBERS}


def as_column(name: str, values: Sequence[Any]) -> ArrayLike:
    """One of the optional numbers, from values that are None where they are left out."""
    none, kind = OPTIONAL_NUMBERS[name], _NUMBERS[name].char
    try:
        return array(kind, values)  # several times as fast as NumPy takes a list
    except TypeError:
        has_any = values.count(None) < len(values)
        return array(kind, [none if each is None else each for each in values]) if has_any else none
