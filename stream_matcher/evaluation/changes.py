"""How one sheet differs from another, row by row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from stream_matcher.evaluation.delivery import Row, limit_rows
from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Flags, Floats, Ints
from stream_matcher.tables.text import amount

Kind = Literal["added", "removed", "renamed", "renewed", "changed"]
Moves = dict[str, tuple[object, object]]  # from what to what, by the sheet's column

_RULES_IN_TEXT = 3


class Sheet:
    """A market as its rows: each has an advertiser, a rule or a type, a price and a probability."""

    def __init__(self, market: Market) -> None:
        self.market, targeting = market, market.targeting
        self.rule_texts: Sequence[str] = market.types
        self._rule, self._advertiser = market.edge_type, market.edge_advertiser
        if targeting:
            cells = (zip(targeting.attributes, own, strict=True) for own in targeting.conditions)
            self.rule_texts = [
                " ".join(f"{name}={cell}" for name, cell in sorted(own) if cell.values) or "any"
                for own in cells
            ]
            self._rule = np.arange(len(self.rule_texts), dtype=np.int32)
            self._advertiser = targeting.advertiser
        rows = targeting or market
        self._numbers = {"weight": rows.weight, "probability": rows.probability}

    @cached_property
    def digests(self) -> dict[str, Ints]:
        """Sums of hashes, for each advertiser. They compare millions of rows with no sorting."""
        rule = np.fromiter(map(hash, self.rule_texts), np.int64)[self._rule] | 1
        digests = {}
        for name, numbers in {"rules": np.ones(1), **self._numbers}.items():
            bits, digests[name] = numbers.view(np.int64), np.zeros_like(self.market.capacity)
            np.add.at(digests[name], self._advertiser, rule * (bits ^ bits >> 32))
        return digests

    def limits(self, index: int) -> Row:
        market, own = self.market, slice(index, index + 1)
        alone = replace(market, advertisers=market.advertisers[own], limits=market.limits[[index]])
        return next(limit_rows(alone))

    def rules(self, index: int) -> set[str]:
        return {self.rule_texts[rule] for rule in self._rule[self._rows_of(index)].tolist()}

    def spread(self, column: str, index: int) -> list[float]:
        """The lowest and the highest of an advertiser's numbers, or its only one."""
        numbers: Floats = self._numbers[column][self._rows_of(index)]
        return sorted({float(numbers.min()), float(numbers.max())}) if len(numbers) else []

    def _rows_of(self, index: int) -> Ints:
        order, starts = self._by_advertiser
        return order[starts[index] : starts[index + 1]]

    @cached_property
    def _by_advertiser(self) -> tuple[Ints, Ints]:
        counts = np.bincount(self._advertiser, minlength=len(self.market.advertisers))
        return np.argsort(self._advertiser), np.append(0, np.cumsum(counts))


class SheetPair:
    """An old sheet and a new one. `renamed` has the old id of each new one."""

    def __init__(self, old: Market, new: Market, renamed: Mapping[str, str]) -> None:
        self.old, self.new = Sheet(old), Sheet(new)
        self.old_index: Ints = np.arange(len(new.advertisers))  # of each new row, or -1
        if old.advertisers != new.advertisers:
            names = (renamed.get(name, name) for name in new.advertisers)
            self.old_index = np.array([old.advertiser_index.get(name, -1) for name in names])

    @property
    def removed(self) -> Ints:
        return np.setdiff1d(np.arange(len(self.old.market.advertisers)), self.old_index)

    @property
    def differs(self) -> Flags:
        """For each row of the new sheet."""
        old, new = (
            np.vstack([limits.full, limits.start_ms, limits.end_ms, *sheet.digests.values()])
            for sheet in (self.old, self.new)
            for limits in [sheet.market.limits]
        )
        return np.asarray((self.old_index < 0) | (old[:, self.old_index] != new).any(axis=0))

    def moves(self, index: int) -> Moves:
        """Of `rules`, it gives those that only the old sheet has, and those of only the new."""
        old, new, was = self.old, self.new, int(self.old_index[index])
        if was < 0:
            return {}
        before, after = old.limits(was), new.limits(index)
        del after["advertiser"]
        moves: Moves = {n: (before[n], after[n]) for n in after if before[n] != after[n]}
        differ = {n for n in new.digests if old.digests[n][was] != new.digests[n][index]}
        for column in sorted(differ - {"rules"}):
            spreads = old.spread(column, was), new.spread(column, index)
            if spreads[0] != spreads[1] or "rules" not in differ:
                moves[column] = spreads
        if "rules" in differ:
            had, has = old.rules(was), new.rules(index)
            moves["rules"] = sorted(had - has), sorted(has - had)
        return moves


@dataclass(frozen=True)
class Change:
    """What a plan does to one advertiser. Its moves are worked out when they are asked for."""

    advertiser: str
    change: Kind
    spent: float | None  # its flight's money, or None if that is unknown or not counted
    was: str | None = None  # its old id
    row: tuple[SheetPair, int] | None = field(default=None, repr=False)  # in the new sheet

    @property
    def moves(self) -> Moves:
        return SheetPair.moves(*self.row) if self.row else {}

    @property
    def text(self) -> str:
        kind = f"renamed from {self.was}" if self.was else self.change
        moves = ", ".join(_move_text(column, *ends) for column, ends in self.moves.items())
        spent = "" if self.spent is None else f" (spent {amount(self.spent)})"
        return f"{self.advertiser}: {kind}{': ' * bool(moves)}{moves}{spent}"

    def as_json(self) -> Row:
        moves = {column: {"from": old, "to": new} for column, (old, new) in self.moves.items()}
        named = {name: getattr(self, name) for name in ("advertiser", "change", "spent", "was")}
        return named | {"moves": moves}


def _move_text(column: str, old: object, new: object) -> str:
    def text(value: object) -> str:
        if column == "rules" and isinstance(value, list) and value:
            more = len(value) - _RULES_IN_TEXT
            return "; ".join(value[:_RULES_IN_TEXT]) + f" and {more:,} more" * (more > 0)
        if isinstance(value, list):
            scale = 1000 if column == "weight" else 1
            return "-".join(f"{number * scale:,.10g}" for number in value) or "none"
        if isinstance(value, int | float):
            return f"{value:,.15g}"
        return str(value or "none")

    name = "cpm" if column == "weight" else column
    if old == new:
        return f"{name} of some rows"
    if column == "rules" and not (old and new):
        return f"rules gain {text(new)}" if new else f"rules lose {text(old)}"
    return f"{name} from {text(old)} to {text(new)}"
