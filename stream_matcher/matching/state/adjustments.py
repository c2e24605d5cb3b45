"""Spend that a person sets with `adjust`, and the loss of state that calls for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import msgspec

from stream_matcher.market.limits import UNKNOWN_SPEND
from stream_matcher.matching.state.parts import PartChange

_REMEMBERED_IDS = 100  # a command repeats its record only within seconds


class Spend(msgspec.Struct, array_like=True, frozen=True):
    """What to set a flight's spend to. It is stored by position."""

    matches: int | None
    money: int | None
    may_lower: bool

    def over(self, matches: int, money: int) -> tuple[int, int]:
        """The spend that it makes of this one."""
        return self._set(matches, self.matches), self._set(money, self.money)

    def _set(self, spent: int, given: int | None) -> int:
        if given is None:
            return spent
        return given if self.may_lower or spent >= UNKNOWN_SPEND else max(spent, given)


class Adjusted(PartChange, tag="adjusted"):
    part: ClassVar[str] = "adjustments"
    lost_ms: int
    applied: list[str]
    waiting: dict[str, list[Spend]]

    @property
    def version(self) -> int:
        return 3

    def __len__(self) -> int:
        return len(self.waiting)

    def __getitem__(self, rows: slice) -> "Adjusted":
        return msgspec.structs.replace(self, waiting=dict(list(self.waiting.items())[rows]))


@dataclass
class Adjustments:
    """It changes so seldom that the market's whole state is saved when it does."""

    lost_ms: int = 0  # a flight that began before it may have spent what no account shows
    applied: list[str] = field(default_factory=list)  # the latest ids, so that none counts twice
    waiting: dict[str, list[Spend]] = field(default_factory=dict)  # for an id's next flight

    def add(self, adjustment_id: str, spends: Mapping[str, Spend]) -> None:
        if adjustment_id not in self.applied:
            self.applied = [*self.applied, adjustment_id][-_REMEMBERED_IDS:]
            for name, spend in spends.items():
                earlier = (each for each in self.waiting.get(name, ()) if each != spend)
                self.waiting[name] = [*earlier, spend]

    def save(self, market: str, *, whole: bool) -> Iterator[Adjusted]:
        if whole and (self.lost_ms or self.applied):
            yield Adjusted(market, self.lost_ms, self.applied, dict(self.waiting))

    def load(self, change: Adjusted) -> None:
        self.lost_ms, self.applied = change.lost_ms, change.applied
        self.waiting |= change.waiting
