"""Spend that the plan's ledger has no place for, kept in case a later plan has one again."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import msgspec

from stream_matcher.market.limits import NO_END_MS, NO_START_MS, UNLIMITED
from stream_matcher.matching.state.parts import PartChange

# All of these structs are stored in the changelog, by position.


class Departed(msgspec.Struct, array_like=True):
    """The period's matches of the advertisers that a new plan dropped."""

    serial: int = 0
    spent: dict[str, int] = {}

    def save(self, market: str, *, whole: bool) -> Iterator["Departures"]:
        if whole and self.spent:  # it changes only with the plan, and then all is saved
            yield Departures(market, self)

    def load(self, change: "Departures") -> None:
        self.serial = change.departed.serial
        self.spent |= change.departed.spent


class Departures(PartChange, tag="departures"):
    part: ClassVar[str] = "departed"
    departed: Departed

    def __len__(self) -> int:
        return len(self.departed.spent)

    def __getitem__(self, rows: slice) -> "Departures":
        spent = dict(list(self.departed.spent.items())[rows])
        return Departures(self.market, Departed(self.departed.serial, spent))


class Account(msgspec.Struct, array_like=True, omit_defaults=True):
    """What an advertiser has spent under one flight, or under a row with no dates."""

    serial: int  # of the period that the next two are for
    matches: int
    money: int
    start_ms: int
    total_matches: int
    total_money: int
    # The rest is as last published. Earlier releases neither write it nor read it.
    end_ms: int | None = None
    total_capacity: int = UNLIMITED
    total_budget: int = UNLIMITED
    row: int | None = None  # the digest of all but its id
    heir: str | None = None  # the id that it was renamed to, which took a copy

    @property
    def is_flight(self) -> bool:
        return self.start_ms != NO_START_MS or self.end_ms not in (None, NO_END_MS)

    def lasts_past(self, time_ms: int) -> bool:
        return self.end_ms is None or self.end_ms > time_ms

    def overlaps(self, start_ms: int, end_ms: int) -> bool:
        """A row with no dates is no flight, and overlaps only another such row."""
        if self.end_ms is None:
            return self.start_ms == start_ms
        if self.is_flight != ((start_ms, end_ms) != (NO_START_MS, NO_END_MS)):
            return False
        return self.start_ms < end_ms and start_ms < self.end_ms

    def clashes(self, other: "Account") -> bool:
        return self.overlaps(other.start_ms, other.end_ms or other.start_ms + 1)


class Accounts:
    """Those of flights that the plan lacks, or whose money its plain limits do not count.

    No two flights of one advertiser overlap, here or in the ledger. So a start names a flight.
    """

    def __init__(self, by_advertiser: Mapping[str, list[Account]] | None = None) -> None:
        self.by_advertiser = dict(by_advertiser or {})
        self._unsaved: set[str] = set()

    def charge(self, advertiser: str, start_ms: int | None, cost: int) -> bool:
        """Count a match toward a flight's totals, if it is kept here. False if it does not fit.

        An offer of an earlier release names no flight, and that release kept no end.
        """
        for kept in self.by_advertiser.get(advertiser, ()):
            if kept.end_ms is None if start_ms is None else kept.start_ms == start_ms:
                matches, money = kept.total_matches + 1, kept.total_money + cost
                if matches > kept.total_capacity or money > kept.total_budget:
                    return False
                kept.total_matches, kept.total_money = matches, money
                self._unsaved.add(advertiser)
        return True

    def save(self, market: str, *, whole: bool) -> Iterator["KeptAccounts"]:
        if names := self.by_advertiser if whole else self._unsaved:
            self._unsaved = set()
            yield KeptAccounts.of(market, {name: self.by_advertiser[name] for name in names})

    def load(self, change: "KeptAccounts") -> None:
        self.by_advertiser |= change.by_advertiser


class KeptAccounts(PartChange, tag="accounts", omit_defaults=True):
    """An earlier release reads each advertiser's latest account, which is all that it kept."""

    part: ClassVar[str] = "accounts"
    latest: dict[str, Account]
    earlier: dict[str, list[Account]] = msgspec.field(default_factory=dict)

    @classmethod
    def of(cls, market: str, by_advertiser: Mapping[str, list[Account]]) -> "KeptAccounts":
        latest = {name: accounts[-1] for name, accounts in by_advertiser.items()}
        return cls(market, latest, {n: own[:-1] for n, own in by_advertiser.items() if own[:-1]})

    @property
    def by_advertiser(self) -> dict[str, list[Account]]:
        return {name: [*self.earlier.get(name, ()), last] for name, last in self.latest.items()}

    @property
    def version(self) -> int:
        return 2

    def __len__(self) -> int:
        return len(self.latest)

    def __getitem__(self, rows: slice) -> "KeptAccounts":
        return KeptAccounts.of(self.market, dict(list(self.by_advertiser.items())[rows]))
