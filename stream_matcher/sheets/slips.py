"""Sees to it that a slip never loosens a limit.

A cell that cannot be read stops the command. The one exception is a column of an export that has
the name of ours and means something else. It is ignored, with a warning, if none of its cells
looks like a value and no advertiser needs it.
"""

import logging
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

from stream_matcher.errors import InputError
from stream_matcher.tables.cells.numbers import has_values
from stream_matcher.tables.columns import (
    Lookalike,
    closest,
    column_option,
    how_to_ignore,
    loose_id,
    plain_name,
)
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import quoted

_AMOUNTS = ("capacity", "budget", "total_capacity", "total_budget")
_DATES = ("start", "end")

logger = logging.getLogger(__name__)


@contextmanager
def reading_column(field: str) -> Iterator[None]:
    """Adds the way out to an error in a column that may mean something else."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}. {how_to_ignore(field)}") from None


class UnreadColumns:
    """Takes out of the tables each `doubtful` column that has only words, until `settle`."""

    def __init__(self, tables: Sequence[Rows], doubtful: Collection[str]) -> None:
        self._tables = tables
        self._set_aside: list[tuple[str, InputError]] = []
        for rows in tables:
            _refuse_twins(rows)
            for field in [field for field in rows.cells if field in doubtful]:
                cells = rows.cells[field]
                if any(cells) and not has_values(cells):
                    word = next(filter(None, cells))
                    kind = "date" if field in _DATES else "finite number"
                    cause = f"the {field} {quoted(word)} is not a {kind}"
                    self._set_aside.append((field, rows.error(cells.index(word), cause)))
                    del rows.cells[field]

    def settle(self, unlimited: str | None, lacks_price: bool, ignored: Collection[str]) -> None:
        """Warns of each column, or raises `InputError` if the market is the looser without it.

        `unlimited` is an advertiser that has no limit, and `ignored` the fields that the user
        has said to ignore.
        """
        no_limit = f"Without that column, the advertiser {quoted(unlimited)} has no limit"
        for field, error in self._set_aside:
            with reading_column(field):
                if unlimited is not None and field in (*_AMOUNTS, *_DATES):
                    raise InputError(f"{error}. {no_limit}")
                if lacks_price and field == "cpm":
                    raise error
            logger.warning("%s. So the column %s is ignored", error, quoted(field))
        if unlimited is None:
            return
        given = {field for rows in self._tables for field in rows.cells}.union(ignored)
        unused = [(rows.origin, title) for rows in self._tables for title in rows.unused]
        for field in (field for field in _AMOUNTS if field not in given):
            for origin, title in unused:
                if Lookalike(field).fits(title, field):
                    raise InputError(
                        f"{origin}: {quoted(title)} may be the {field}. {no_limit}. Pass "
                        f"{column_option(field, title)}, or to ignore it --column {field}="
                    )


def check_listed_ids(listed: Rows, edges: Rows, running: Iterable[str]) -> None:
    """A misspelt id among the advertisers takes its limits from one that is `running` anyway."""
    names, connected = dict.fromkeys(listed.cells["advertiser"]), set(edges.cells["advertiser"])
    strays = [name for name in names if name not in connected]
    unlisted = [name for name in running if name not in names] if strays else []
    twins = {loose_id(name): name for name in unlisted}
    for name in strays:
        if (twin := twins.get(loose_id(name))) is not None:
            raise listed.error(
                listed.cells["advertiser"].index(name),
                f"the advertiser {quoted(name)} has no edges, so its limits would not hold for "
                f"{quoted(twin)}. Ids must match exactly",
            )
    if unlisted:
        logger.warning(
            "%s gives the limits of %s, which has no edges, and none of %s. Ids must match exactly",
            listed.origin,
            quoted(strays[0]),
            quoted(closest(strays[0], unlisted) or unlisted[0]),
        )


def _refuse_twins(rows: Rows) -> None:
    """Of `budget` and `Budget`, as two dicts may spell it, only one would be read."""
    limits = {plain_name(rows.titles[f]) for f in (*_AMOUNTS, *_DATES) if f in rows.titles}
    if twin := next((title for title in rows.unused if plain_name(title) in limits), None):
        raise InputError(f"{rows.origin}: two columns are named {quoted(twin)}")
