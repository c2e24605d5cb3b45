"""What advertisers have bought beyond a capacity: budgets, flights, and totals for a flight."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from stream_matcher.numerics.arrays import Flags, Ints

# The limits that an advertiser is held to, as the rows of any array that has one for each.
LIMITS = ("capacity", "budget", "total_capacity", "total_budget")
CAPACITY, BUDGET, TOTAL_CAPACITY, TOTAL_BUDGET = range(len(LIMITS))

UNLIMITED = 2**62
NO_START_MS, NO_END_MS = -1, 2**62


@dataclass(frozen=True, eq=False)
class Contracts:
    """An entry for each advertiser. Money is in the units of `money.py`."""

    budget: Ints  # for each period
    total_capacity: Ints
    total_budget: Ints
    start_ms: Ints  # of the flight
    end_ms: Ints  # the first moment after it

    @classmethod
    def unlimited(cls, advertisers: int) -> Self:
        defaults = UNLIMITED, UNLIMITED, UNLIMITED, NO_START_MS, NO_END_MS
        return cls(*(np.full(advertisers, default) for default in defaults))

    def __getitem__(self, advertisers: list[int]) -> Self:
        return type(self)(*(getattr(self, each.name)[advertisers] for each in fields(self)))

    @property
    def has_flight(self) -> Flags:
        return np.asarray((self.start_ms != NO_START_MS) | (self.end_ms != NO_END_MS))

    @property
    def has_total(self) -> Flags:
        return np.asarray(np.minimum(self.total_capacity, self.total_budget) != UNLIMITED)

    def in_flight(self, time_ms: int) -> Flags:
        return np.asarray((self.start_ms <= time_ms) & (time_ms < self.end_ms))

    def turning_points_ms(self) -> Ints:
        """The moments at which some flight starts or ends, in order."""
        moments = np.union1d(self.start_ms, self.end_ms)
        return np.asarray(moments[(moments != NO_START_MS) & (moments != NO_END_MS)])
