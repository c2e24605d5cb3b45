"""What each advertiser may spend, and when: a table of limits, and a flight."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.numerics.arrays import Flags, Ints

# The kinds of limit, as the rows of any array that has one for each. The first two hold for each
# period and the others for a whole flight. Of each pair, one counts matches and one money.
KINDS = ("capacity", "budget", "total_capacity", "total_budget")
CAPACITY, BUDGET, TOTAL_CAPACITY, TOTAL_BUDGET = range(len(KINDS))
EACH_PERIOD, TOTALS = slice(0, TOTAL_CAPACITY), slice(TOTAL_CAPACITY, None)

UNLIMITED = 2**62
NO_START_MS, NO_END_MS = -1, 2**62
UNKNOWN_SPEND = 2**61  # or more. It is past any total, so its flight takes nothing


class Outset(NamedTuple):
    """Where the flights stand when a period begins."""

    period: int  # its number in the market's calendar
    spent: Ints  # toward the totals: a row of matches and one of money
    part: float = 1.0  # of a usual period's length. Only a new timezone or length makes it differ


@dataclass(frozen=True, eq=False)
class Limits:
    """A column for each advertiser. Money is in the units of `money.py`.

    The table of a *plain* market has the single row of capacities, and any other has all `KINDS`.
    The ledger keeps just the table's rows. Other code can read `full`, which is alike for both.
    """

    table: Ints
    start_ms: Ints  # of the flight
    end_ms: Ints  # the first moment after it

    @classmethod
    def of(cls, advertisers: int, capacity: ArrayLike, **others: ArrayLike) -> Self:
        """`others` go by their names in `columns`. With none, the limits are plain."""
        unset = dict.fromkeys(KINDS, UNLIMITED) | {"start_ms": NO_START_MS, "end_ms": NO_END_MS}
        if unknown := others.keys() - unset.keys():
            raise TypeError(f"there is no such limit: {', '.join(unknown)}")
        given = unset | others | {"capacity": capacity}
        *rows, start_ms, end_ms = (np.full(advertisers, given[name], np.int64) for name in unset)
        return cls(np.stack(rows if others else rows[:1]), start_ms, end_ms)

    @property
    def columns(self) -> dict[str, Ints]:
        """What `of` takes to make these limits again."""
        flights = {} if self.is_plain else {"start_ms": self.start_ms, "end_ms": self.end_ms}
        return dict(zip(KINDS, self.table, strict=False)) | flights

    def __getitem__(self, advertisers: list[int]) -> Self:
        table = np.ascontiguousarray(self.table[:, advertisers])
        return type(self)(table, self.start_ms[advertisers], self.end_ms[advertisers])

    @property
    def is_plain(self) -> bool:
        return len(self.table) == 1

    @cached_property
    def full(self) -> Ints:
        """A row for each of `KINDS`."""
        missing = len(KINDS) - len(self.table)
        return np.pad(self.table, [(0, missing), (0, 0)], constant_values=UNLIMITED)

    @property
    def capacity(self) -> Ints:
        return self.table[CAPACITY, :]

    @property
    def budget(self) -> Ints:
        return self.full[BUDGET, :]

    @property
    def totals(self) -> Ints:
        """A row of matches and one of money."""
        return self.full[TOTALS]

    @property
    def has_flight(self) -> Flags:
        return np.asarray((self.start_ms != NO_START_MS) | (self.end_ms != NO_END_MS))

    @property
    def has_total(self) -> Flags:
        return np.asarray(self.totals.min(axis=0) != UNLIMITED)

    def dates(self, advertiser: int) -> tuple[int, int]:
        return int(self.start_ms[advertiser]), int(self.end_ms[advertiser])

    def in_flight(self, time_ms: int) -> Flags:
        return np.asarray((self.start_ms <= time_ms) & (time_ms < self.end_ms))

    @cached_property
    def turning_points_ms(self) -> Ints:
        """The moments at which some flight starts or ends, in order."""
        starts_ms, ends_ms = self.start_ms, self.end_ms
        return np.union1d(starts_ms[starts_ms != NO_START_MS], ends_ms[ends_ms != NO_END_MS])
