"""Finds the fields that a reader wants among a table's columns, and makes them from those.

Values become fields by the mapping that Kafka's records go through. A column that only looks meant
for a field gets a warning, and is never taken for it.
"""

import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cache
from typing import Any, Literal, NamedTuple

from stream_matcher.limits import MAX_ID_LENGTH
from stream_matcher.tables.cells.values import join as join_names
from stream_matcher.tables.cells.values import join_time, read_name
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Cell, Percent, Rows
from stream_matcher.tables.text import Origin, quoted, several

_POSITION = re.compile(r"[0-9]{1,9}")
_NOT_AMOUNTS = {"id", "name", "type", "time", "date"}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Wanted:
    """The table to take from a file."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    # The spellings to try for a field, in order. By default there is one: its own name. With none,
    # the column of that name is ignored on purpose.
    spellings: Mapping[str, Sequence[str]] = field(default_factory=dict)
    tentative: tuple[str, ...] = ()  # optional, and take no column that another field has
    sheets: tuple[str, ...] = ()  # what a workbook may call the table
    values: tuple[str, ...] = ()  # numbers and times. Any other field is an id, and matches exactly
    # People keep such a table by hand. It is small, is never JSON, and has its columns in a usual
    # order. It is read along with a larger one, for which an option may be meant.
    is_by_hand: bool = False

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

    def opening(
        self,
        origin: Origin,
        names: Sequence[str],
        places: Mapping[str, list[int]],
        delimiter: str | None = None,
    ) -> Rows:
        """A table's first batch. It has no rows, and shows which of the `names` each field has."""
        used = {index for indices in places.values() for index in indices}
        ignored = {plain_name(name) for name, ways in self.spellings.items() if not ways}
        titles = {name: "+".join(names[n] for n in places[name]) for name in places if names}
        others = (name for index, name in enumerate(names) if name and index not in used)
        unused = [name for name in others if plain_name(name) not in ignored]
        return Rows(origin, (), {name: [] for name in places}, delimiter, titles, unused)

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


def make_column(
    rows: Rows, name: str, parts: list[list[Any]], wanted: Wanted, options: FileOptions
) -> list[Any]:
    """One field of `rows`, from one column or several. Raises `InputError`, with the line."""
    is_id = name not in wanted.values
    if len(parts) > 1:
        return _joined(rows, name, parts, is_id, options)
    (values,) = parts
    if is_id:
        return values if _are_names(values) else _each(rows, name, values, read_name)
    return values if _are_ascii(values) else _each(rows, name, values, _cell)


def _joined(
    rows: Rows, name: str, parts: list[list[Any]], is_id: bool, options: FileOptions
) -> list[Any]:
    is_time = name == "time" and not options.date_pattern  # a pattern says what the parts are

    def join(values: Iterable[Any]) -> str | None:
        if is_id:
            return read_name(join_names(values, options.type_separator))
        return (join_time(values) if is_time else join_names(values, " ")) or ""

    combinations = list(zip(*parts, strict=True))
    if not all(map(_are_ascii, parts)):
        return _each(rows, name, combinations, join)
    # Rows repeat a few combinations, so each is joined once.
    return _each(rows, name, combinations, cache(join))


def _each(rows: Rows, name: str, values: list[Any], read: Callable[[Any], Any]) -> list[Any]:
    column: list[Any] = []
    try:
        column.extend(map(read, values))
    except ValueError as error:
        raise rows.error(len(column), f"the {name} {quoted(values[len(column)])} {error}") from None
    return column


def _cell(value: Any) -> Cell:
    """Text or a number. What it means is left to the readers of times and of numbers."""
    if value is None:
        return ""
    if type(value) in (str, int, float, Percent):
        return value  # type: ignore[no-any-return]
    if type(value) is bytes:
        return value.decode(errors="replace")
    raise ValueError("is not text or a number")


def _are_ascii(values: list[Any]) -> bool:
    try:
        return "".join(values).isascii()
    except TypeError:
        return False


def _are_names(values: list[Any]) -> bool:
    """Whether the mapping would give each back as it is, which is the usual case."""
    try:
        "".join(values).encode()
    except (TypeError, UnicodeError):
        return False
    return max(map(len, values), default=0) <= MAX_ID_LENGTH


class Lookalike(NamedTuple):
    """How to know a column that may be meant for a field, besides by a title that starts so."""

    words: str = ""  # that exports have in the title of such a column
    has_slips: bool = True  # false where other words are too near, as `country` is to `count`

    def fits(self, title: str, field: str) -> bool:
        words, known = words_of(title), self.words.split()
        if words[:1] in ([field], [f"{field}s"]) or plain_name(title) in known:
            return True
        if field != "time" and _NOT_AMOUNTS.intersection(words):
            return False
        if known and any(word in (field, *known) for word in words if len(word) > 1):
            return True
        return self.has_slips and bool(closest(plain_name(title[:200]), [field]))


def warn_of_lookalikes(
    opening: Rows, fields: Iterable[str], lookalikes: Mapping[str, Lookalike]
) -> list[str]:
    """Warn of each unused column that may be one of these fields. Returns the columns named."""
    named = []
    for name in (name for name in fields if name not in opening.cells):
        fits = lookalikes.get(name, Lookalike()).fits
        titles = [title for title in opening.unused if title not in named and fits(title, name)]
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


def how_to_ignore(field: str) -> str:
    return f"If the column means something else, rename it or pass --column {field}="


def words_of(title: str) -> list[str]:
    """The words of `Avg. CPC (USD)` or `dailyGoal`, in lower case and without those in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)|\([^(]*\)", " ", title[:200])
    return re.findall(r"[^\W\d_]+", spaced.casefold())
