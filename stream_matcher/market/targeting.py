"""Targeting rules, which say by an impression's attributes who takes it.

An impression's type is its *combination*: its attributes' values, joined by `/`. There are too many
of those to list, but all that the same rules take are alike to every advertiser. Such a set of
rules is an *audience*, and it is one type to the planner. It is held as an integer, with a bit for
each rule.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stream_matcher.limits import MAX_ID_LENGTH
from stream_matcher.numerics.arrays import Bytes, Floats, Indices, Ints

SEPARATOR = "/"

_ESCAPED_SEPARATOR = "%2F"
_BITS_AT_ONCE = 1 << 24

Audience = int


class Condition(NamedTuple):
    """One cell of the sheet. A blank one excludes nothing."""

    excludes: bool
    values: tuple[str, ...]

    @classmethod
    def parse(cls, cell: str | None) -> "Condition":
        """Raises `ValueError`, whose message completes a sentence that starts with the cell."""
        text = (cell or "").strip()
        if not text:
            return cls(excludes=True, values=())
        values = [value.strip() for value in text.removeprefix("!").split("|")]
        if not any(values):
            raise ValueError("names no value. Leave it blank to take any")
        if any(value.startswith("!") for value in values):
            raise ValueError("has a ! inside it. One at the start negates the whole list")
        return cls(text.startswith("!"), tuple(sorted(set(filter(None, values)))))

    def __str__(self) -> str:
        return "!" * (self.excludes and bool(self.values)) + "|".join(self.values)


class _Takers(NamedTuple):
    """The rules that one attribute's value satisfies."""

    by_value: dict[str, Audience]
    of_others: Audience  # for a value that no rule names


@dataclass(frozen=True, eq=False)
class Targeting:
    """A rule for each row of the sheet. Of an advertiser's rules that fit, the first counts."""

    attributes: tuple[str, ...]
    conditions: tuple[tuple[Condition, ...], ...]  # by rule and attribute
    advertiser: Indices
    weight: Floats
    probability: Floats
    is_sampled: bool = False  # the market's types are only a sample of the forecast's audiences

    def audience(self, combination: str) -> Audience | None:
        """The rules that take an impression, or None if its type is no combination."""
        values = self.split(combination)
        if values is None:
            return None
        audience = -1
        for value, (by_value, of_others) in zip(values, self._takers, strict=True):
            audience &= by_value.get(value, of_others)
        return audience

    def join(self, values: Sequence[str | None]) -> str:
        """The combination. A `/` within a value is escaped where it could be misread.

        Every source of impressions joins attributes here. Raises `ValueError` if they are too long.
        """
        texts = [value or "" for value in values]
        joined = SEPARATOR.join(texts)
        if joined.count(SEPARATOR) >= len(texts) and self.split(joined) != texts:
            joined = SEPARATOR.join(text.replace(SEPARATOR, _ESCAPED_SEPARATOR) for text in texts)
        if len(joined) > MAX_ID_LENGTH:
            raise ValueError(f"its attributes have over {MAX_ID_LENGTH} characters in all")
        return joined

    def join_all(self, rows: Sequence[Sequence[Any]]) -> list[str]:
        """What `join` gives for each row, and several times as fast if none needs care."""
        with suppress(TypeError):  # a value is left out
            joined = list(map(SEPARATOR.join, rows))
            separators = len(rows) * (len(self.attributes) - 1)
            is_short = max(map(len, joined), default=0) <= MAX_ID_LENGTH
            if is_short and "".join(joined).count(SEPARATOR) == separators:
                return joined
        return list(map(self.join, rows))

    def split(self, combination: str) -> list[str] | None:
        """A combination's values. One of them may hold a `/`, if only one reading makes sense."""
        parts = combination.split(SEPARATOR)
        surplus = len(parts) - len(self.attributes)
        if not surplus and _ESCAPED_SEPARATOR not in combination:
            return parts
        if not surplus:
            return [
                part if part in takers.by_value else part.replace(_ESCAPED_SEPARATOR, SEPARATOR)
                for part, takers in zip(parts, self._takers, strict=True)
            ]
        readings = [
            [*parts[:index], value, *parts[index + surplus + 1 :]]
            for index, takers in enumerate(self._takers if surplus > 0 else ())
            for value in [SEPARATOR.join(parts[index : index + surplus + 1])]
            if value in takers.by_value or len(self.attributes) == 1
        ]
        return readings[0] if len(readings) == 1 else None

    def example(self, rule: int) -> str:
        """A combination that the rule takes."""
        return self.join([None if c.excludes else c.values[0] for c in self.conditions[rule]])

    def edges(self, audiences: Sequence[Audience]) -> tuple[Ints, Ints]:
        """Each edge's audience, by its index, and its rule. They are in a market's order."""
        places, rules = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for part in self.in_parts(len(audiences)):
            place, rule = np.nonzero(self.as_bits(audiences[part]))
            places.append(place + part.start)
            rules.append(rule)
        place, rule = np.concatenate(places), np.concatenate(rules)
        advertiser = self.advertiser[rule]
        is_best = (np.diff(place, prepend=-1) != 0) | (np.diff(advertiser, prepend=-1) != 0)
        place, rule, advertiser = place[is_best], rule[is_best], advertiser[is_best]
        order = np.lexsort((advertiser, -(self.weight * self.probability)[rule], place))
        return place[order], rule[order]

    def as_bits(self, audiences: Sequence[Audience]) -> Bytes:
        """A row for each audience, with a 1 for each rule that takes it."""
        width = -(-len(self.weight) // 8)
        packed = np.frombuffer(b"".join(a.to_bytes(width, "little") for a in audiences), np.uint8)
        rows = packed.reshape(len(audiences), width)
        return np.unpackbits(rows, axis=1, count=len(self.weight), bitorder="little")

    def in_parts(self, audiences: int) -> list[slice]:
        """Cuts a list of audiences so that the bits of one part take little memory."""
        step = max(1, _BITS_AT_ONCE // len(self.weight))
        return [slice(start, start + step) for start in range(0, audiences, step)]

    @cached_property
    def _takers(self) -> list[_Takers]:
        takers = []
        for column in zip(*self.conditions, strict=True):
            of_others = sum(
                1 << rule for rule, condition in enumerate(column) if condition.excludes
            )
            by_value: dict[str, Audience] = {}
            for rule, condition in enumerate(column):
                for value in condition.values:
                    by_value[value] = by_value.get(value, of_others) ^ 1 << rule
            takers.append(_Takers(by_value, of_others))
        return takers


def build_targeting(
    attributes: Sequence[str],
    conditions: Sequence[tuple[Condition, ...]],
    advertiser: Ints,
    weight: Floats,
    probability: Floats,
) -> Targeting:
    """Put a sheet's rows in their order, so that the order in the file changes nothing.

    An advertiser's rule that is expected to earn more comes first. A stored plan does not pass
    through here, and keeps the order that it was made with.
    """
    keys = advertiser.tolist(), -weight * probability, -weight, -probability, conditions
    rows = sorted(set(zip(*keys, strict=True)))
    advertisers, _, weights, probabilities, ordered = zip(*rows, strict=True)
    return Targeting(
        attributes=tuple(attributes),
        conditions=ordered,
        advertiser=np.array(advertisers, dtype=np.int32),
        weight=-np.array(weights),
        probability=-np.array(probabilities),
    )
