"""Finds the fields that a reader wants among the columns that a file has.

A column that only looks meant for a field gets a warning, and is never taken for it.
"""

import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Literal

from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import quoted, several

_POSITION = re.compile(r"[0-9]{1,9}")

# Words that reports and ad servers have in the title of such a column.
_WORDS = {
    "weight": "bid price value cpm ecpm cpc cpa revenue payout",
    "probability": "p prob ctr cvr chance clickthrough",
    "capacity": "cap goal limit quota booked",
    "budget": "spend",
    "start": "startdate begin",
    "end": "enddate",
    "rate": "forecast volume traffic arrivals inventory avails impressions",
    "time": "ts date datetime timestamp",
    "count": "count cnt n impressions impr imps views pageviews requests hits volume quantity qty",
}
_NOT_AMOUNTS = {"id", "name", "type", "time", "date"}
_HAVE_MANY_NEIGHBOURS = ("rate", "count", "id")  # `date` and `country` are no slips for these

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Wanted:
    """The table to take from a file."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    # The spellings to try for a field, in order. By default there is one: its own name.
    spellings: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # Optional fields that take only a column which no other field has, and never stop a file.
    tentative: tuple[str, ...] = ()
    sheets: tuple[str, ...] = ()  # what a workbook may call the table
    # One command reads a market and a log, so an option may be meant for the log alone.
    is_market: bool = False

    @property
    def fields(self) -> tuple[str, ...]:
        return (*self.required, *self.optional, *self.tentative)

    def parts(self, fields: Iterable[str]) -> list[str]:
        """Every column that these fields could be made of, as the user spelt it."""
        ways = (way for name in fields for way in self.ways_to_spell(name))
        return list(dict.fromkeys(part.strip() for way in ways for part in way))

    def positions(self, fields: Iterable[str]) -> list[int]:
        return [int(part) for part in self.parts(fields) if is_position(part)]

    def ways_to_spell(self, name: str) -> list[list[str]]:
        """Each way to make a field, as the columns to join. A name may itself hold a `+`."""
        spellings = self.spellings.get(name, [name])
        return [way for spelling in spellings for way in ([spelling], spelling.split("+"))]

    def find(
        self, names: Sequence[str], digits: Literal["either", "name", "neither"] = "either"
    ) -> dict[str, list[int]]:
        """For each field that is there, the indices of the columns that make it.

        `digits` says what a spelling such as `4` may be: a name or else a position, only a name,
        or neither, as in the search for a header, where a row of data could hold the same digits.
        """
        exact = {name: index for index, name in reversed(list(enumerate(names)))}
        plain = {key: exact[name] for name in names if (key := plain_name(name))}

        def index_of(part: str) -> int | None:
            if not is_position(part):
                return exact[part] if part and part in exact else plain.get(plain_name(part))
            is_in_reach = digits == "either" and 0 < int(part) <= len(names)
            by_position = int(part) - 1 if is_in_reach else None
            return None if digits == "neither" else exact.get(part.strip(), by_position)

        found: dict[str, list[int]] = {}
        for name in self.fields:
            for way in self.ways_to_spell(name):
                indices = [index for index in map(index_of, way) if index is not None]
                is_taken = way == [name] and name in self.tentative and indices in found.values()
                if len(indices) == len(way) and not is_taken:
                    found[name] = indices
                    break
        return found

    def describe_missing(self, found: Iterable[str], names: Sequence[str]) -> str | None:
        """What to tell the user, if a required field is not among those that were found."""
        missing = next((name for name in self.required if name not in found), None)
        if missing is None:
            return None
        spelling = self.spellings.get(missing, [missing])[0]
        return (
            f"there is no column {spelling!r} among {quoted(list(names))}. "
            f"Rename one, or pass --column {missing}=NAME"
        )


def is_position(spelling: str) -> bool:
    return _POSITION.fullmatch(spelling.strip()) is not None


def plain_name(name: str) -> str:
    """A name without what people vary: case, spacing, quotes and the form of accents."""
    return re.sub(r"""[\s_\-"'#\ufeff\u200b]""", "", unicodedata.normalize("NFKC", name)).casefold()


def loose_id(name: str) -> str:
    """Equal for ids that differ only by a slip, or by a spreadsheet's loss of leading zeros."""
    return re.sub(r"\A0+|\.0*\Z|[\x00-\x1f]", "", plain_name(name))


def closest(name: str, known: Iterable[str]) -> str | None:
    """The known name that this one may be a misspelling of."""
    return next(iter(get_close_matches(name.casefold(), list(known), n=1, cutoff=0.75)), None)


def warn_of_lookalikes(opening: Rows, fields: Iterable[str]) -> list[str]:
    """Warn of each unused column that may be one of these fields. Returns the columns named."""
    missing = [field for field in fields if field not in opening.cells]
    named = []
    for name in missing:
        titles = [t for t in opening.unused if t not in named and _looks_like(t, name)]
        if titles:
            verb = "columns %s are" if titles[1:] else "column %s is"
            logger.warning(
                "%s: the %s ignored. If %s the %s, rename it or pass %s",
                opening.origin,
                verb % several(titles),
                "one is" if titles[1:] else "it is",
                name,
                column_option(name, titles[0]),
            )
        named += titles
    return named


def column_option(field: str, title: str) -> str:
    """The option that maps a column, as it can be pasted into a shell."""
    pair = f"{field}={title}"
    is_plain = " " in pair and re.fullmatch(r"[\w =().,%/+-]{1,80}", pair)
    return f'--column "{pair}"' if is_plain else f"--column {quoted(pair)}"


def words_of(title: str) -> list[str]:
    """The words of `Avg. CPC (USD)` or `dailyGoal`, in lower case and without those in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)|\([^(]*\)", " ", title[:200])
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def _looks_like(title: str, field: str) -> bool:
    words, known = words_of(title), _WORDS.get(field, "").split()
    if words[:1] in ([field], [f"{field}s"]) or plain_name(title) in known:
        return True
    if field != "time" and _NOT_AMOUNTS.intersection(words):
        return False
    if any(word in (field, *known) for word in words if field in _WORDS and len(word) > 1):
        return True
    return field not in _HAVE_MANY_NEIGHBOURS and bool(closest(plain_name(title[:200]), [field]))
