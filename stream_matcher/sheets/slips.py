"""Catches slips in a market's files.

A slip must never loosen a limit, so a cell that cannot be read stops the command. The one exception
is a column of an export that has the name of ours and means something else. It is ignored, with a
warning, if none of its cells looks like a value and no advertiser needs it.

What is allowed, but is likely a slip, gets a warning. Whatever is left out is 1, so without one a
misspelt file or id would quietly change the market.
"""

import logging
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.market.model import Settings
from stream_matcher.numerics.arrays import Floats
from stream_matcher.sheets.folder import MARKET_FILES, PARTS, candidates, lookalike
from stream_matcher.sheets.tables import CARRIED, COLUMNS, CONTRACT_FIELDS, SheetTable
from stream_matcher.tables.cells.ids import is_total, warn_of_rounded_ids
from stream_matcher.tables.cells.numbers import has_values, is_percentage
from stream_matcher.tables.columns import (
    Lookalike,
    closest,
    column_option,
    how_to_ignore,
    loose_id,
    plain_name,
    warn_of_lookalikes,
    words_of,
)
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import Origin, quoted, several

_AMOUNTS = ("capacity", "budget", "total_capacity", "total_budget")
_DATES = ("start", "end")
_LOOKALIKES = {
    "weight": Lookalike("bid price value cpm ecpm cpc cpa revenue payout"),
    "probability": Lookalike("p prob ctr cvr chance clickthrough"),
    "capacity": Lookalike("cap goal limit quota booked"),
    "budget": Lookalike("spend"),
    "start": Lookalike("startdate begin"),
    "end": Lookalike("enddate"),
    "rate": Lookalike(
        "forecast volume traffic arrivals inventory avails impressions", has_slips=False
    ),
}
_NUMERIC_FIELDS = {"weight", "probability", "rate", "capacity"}
_CLICK_WORDS = {"ctr", "cvr", "click", "clickthrough", "conversion", "conv"}
_HIGHEST_CLICK_RATE = 0.1

_warn = logging.getLogger(__name__).warning


# Slips that would loosen a limit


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
            _warn("%s. So the column %s is ignored", error, quoted(field))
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
        _warn(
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


# Slips that get a warning


def warn_of_ignored_files(path: Path, files: Mapping[str, Path]) -> None:
    if path.is_dir():
        for file in candidates(path):
            if file != (used := files[PARTS[file.name.lower()]]):
                _warn("%s is ignored, since the folder also has %s", file, used.name)
        for proper in map(Path, MARKET_FILES):
            name = None if proper.stem in files else lookalike(path, proper.stem)
            if name and name.lower() not in PARTS:
                _warn("%s is ignored. Should it be %s?", path / name, proper)
    elif PARTS.get(path.name) == "edges" and path.exists():
        beside = [name for name in MARKET_FILES[1:] if path.with_name(name).exists()]
        if beside:
            _warn("%s is read alone. Pass its folder to use %s", path, ", ".join(beside))


def warn_of_unused_columns(
    tables: Mapping[str, SheetTable], attributes: tuple[str, ...], ignored: set[str]
) -> None:
    given = {name for table in tables.values() if table.exists for name in table.rows.cells}
    for name, table in tables.items():
        rows, (required, optional) = table.rows, COLUMNS[name]
        fields = set(optional) - ({"weight"} if "cpm" in given else set())
        if name == "edges":
            fields |= CARRIED.keys() - given
        if name in ("edges", "advertisers"):
            fields |= set(CONTRACT_FIELDS) - given
        named = warn_of_lookalikes(rows, sorted(fields - ignored, reverse=True), _LOOKALIKES)
        others = [title for title in rows.unused if title not in named]
        foreign = _NUMERIC_FIELDS.difference(required, rows.cells)
        if name == "edges" and attributes and others:
            _warn(
                "%s: %s is ignored. To target by a column, add it to attributes in market.toml",
                rows.origin,
                several(others),
            )
        elif titles := [title for title in others if plain_name(title) in foreign]:
            _warn("%s: %s is ignored, since it is not read here", rows.origin, several(titles))


def warn_of_no_limit(advertisers: Rows) -> None:
    if advertisers.unused and "capacity" not in advertisers.cells:
        _warn(
            "%s gives no limit, so every capacity is 1. It has %s. To use one as the capacity, "
            "rename it or pass an option such as %s",
            advertisers.origin,
            several(advertisers.unused),
            column_option("capacity", advertisers.unused[-1]),
        )


def warn_of_odd_ids(origin: Origin, field: str, ids: Collection[str]) -> None:
    if totals := list(filter(is_total, ids)):
        _warn("%s: the %ss include %s. Remove any row of totals", origin, field, several(totals))
    warn_of_rounded_ids(origin, field, ids)
    seen: dict[str, str] = {}
    for name in ids:
        twin = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip(".,;\0"), name)
        if twin != name:
            _warn("%s: %s look alike, but are two %ss", origin, several([twin, name]), field)
            return


def warn_of_mismatches(rows: Rows, field: str, connected: list[str]) -> None:
    """`connected` has the ids that have edges, and `rows` is the table that should list them."""
    listed = set(rows.cells[field])
    unlisted = [name for name in connected if name not in listed]
    unconnected = {loose_id(name): name for name in sorted(listed.difference(connected))}
    if total := next(filter(is_total, unconnected.values()), None):
        _warn(
            "%s: %s has no edges. If it is a row of totals, remove it", rows.origin, quoted(total)
        )
    if not unlisted:
        return
    example = next((name for name in unlisted if loose_id(name) in unconnected), unlisted[0])
    twin = unconnected.get(loose_id(example))
    _warn(
        "%s lacks %d of the %d %ss that have edges, such as %s, so their %s is 1%s",
        rows.origin,
        len(unlisted),
        len(connected),
        field,
        quoted(example),
        "rate" if field == "type" else "capacity",
        "" if twin is None else f". It has {quoted(twin)}, but ids must match exactly",
    )


def warn_of_gaps(rows: Rows, field: str, values: Floats) -> None:
    gaps = np.flatnonzero(np.isnan(values))
    if len(gaps) and field in rows.cells:
        share = f"{len(gaps)} of {len(values)} rows"
        _warn("%s: the %s is empty, and counts as 1 (%s)", rows.place(gaps[0]), field, share)


def warn_of_left_out(origin: Origin, key: str, field: str, ids: list[str], values: Floats) -> None:
    if names := [ids[index] for index in np.flatnonzero(np.isnan(values))]:
        _warn("%s: no row gives the %s of %s %s, so it is 1", origin, field, key, several(names))


def warn_of_overruled(
    origin: Origin, field: str, ids: list[str], carried: Floats, listed: Floats
) -> None:
    if names := [ids[index] for index in np.flatnonzero(abs(carried - listed) > 0)]:
        _warn(
            "%s: the %s of %s is ignored, since the table of %s gives another",
            origin,
            field,
            several(names),
            CARRIED[field],
        )


def warn_of_percentages(edges: Rows, probability: Floats) -> None:
    """Reports give a click rate of 0.85% as 0.85, which is also a valid chance."""
    title = edges.titles.get("probability", "")
    words = set(words_of(title.replace("(", " ")))
    says_so = "%" in title or not words.isdisjoint({"pct", "percent", "cent"})
    if not says_so and words.isdisjoint(_CLICK_WORDS):
        return
    cells = edges.cells["probability"]
    for row in np.flatnonzero(probability > (0 if says_so else _HIGHEST_CLICK_RATE)).tolist():
        if not is_percentage(cells[row]):
            _warn(
                "%s: the %s %s is read as a chance of %g%%. If the column is in per cent, pass "
                "--percent, or else --no-percent",
                edges.place(row),
                quoted(title),
                cells[row],
                100 * probability[row],
            )
            return


def warn_of_profile(rows: Rows, shares: Floats, settings: Settings) -> None:
    if rows.lines[-1] - rows.lines[0] >= len(shares):
        _warn("%s: a line with no share is no slice, so there are %d", rows.origin, len(shares))
    if len(shares) > 4 and np.isclose(shares[-1], shares[:-1].sum(), rtol=1e-3):
        _warn(
            "%s: the last share is the sum of the others. If it is a total, remove it", rows.origin
        )
    if settings.period_ms is None:
        _warn("%s has no effect until market.toml sets a period", rows.origin)
