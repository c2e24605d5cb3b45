"""Spend that the plan's ledger has no place for, kept in case a later plan has one again."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import msgspec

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


class Account(msgspec.Struct, array_like=True):
    """What an advertiser has used of each kind of limit."""

    serial: int  # of the period that the next two are for
    matches: int
    money: int
    start_ms: int  # of the flight that the next two are for
    total_matches: int
    total_money: int


class Accounts:
    """Those of advertisers that the plan lacks, or whose money its plain limits do not count."""

    def __init__(self, by_advertiser: Mapping[str, Account] | None = None) -> None:
        self.by_advertiser = dict(by_advertiser or {})
        self._unsaved: set[str] = set()

    def charge(self, advertiser: str, cost: int) -> None:
        """Count a match toward the totals of an advertiser that has an account."""
        if account := self.by_advertiser.get(advertiser):
            account.total_matches += 1
            account.total_money += cost
            self._unsaved.add(advertiser)

    def save(self, market: str, *, whole: bool) -> Iterator["KeptAccounts"]:
        if names := self.by_advertiser if whole else self._unsaved:
            self._unsaved = set()
            yield KeptAccounts(market, {name: self.by_advertiser[name] for name in names})

    def load(self, change: "KeptAccounts") -> None:
        self.by_advertiser |= change.accounts


class KeptAccounts(PartChange, tag="accounts"):
    part: ClassVar[str] = "accounts"
    accounts: dict[str, Account]

    @property
    def version(self) -> int:
        return 2

    def __len__(self) -> int:
        return len(self.accounts)

    def __getitem__(self, rows: slice) -> "KeptAccounts":
        return KeptAccounts(self.market, dict(list(self.accounts.items())[rows]))
