"""Checks that a log is the market's own, and that its columns were understood."""

import logging
import re
from itertools import filterfalse

from stream_matcher.market.model import Market
from stream_matcher.market.targeting import SEPARATOR, Targeting
from stream_matcher.tables.cells.ids import is_total, warn_of_rounded_ids
from stream_matcher.tables.columns import loose_id
from stream_matcher.tables.lookalikes import column_option, warn_of_lookalikes, words_of
from stream_matcher.tables.options import LOG_FIELDS
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import Origin, quoted, several

_UNKNOWN_SHARE = 0.1  # of a log's impressions: more than this is likely a mistake
_MAX_EXAMPLES = 100
_BARE_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+|\d{8}")

logger = logging.getLogger(__name__)


def warn_of_first_rows(opening: Rows, rows: Rows) -> None:
    """Warn of unused columns that look meant for us, and of ids that a spreadsheet has spoilt."""
    warn_of_lookalikes(opening, LOG_FIELDS)
    for field in "id", "type":
        warn_of_rounded_ids(rows.origin, field, rows.cells.get(field, [])[:_MAX_EXAMPLES])
    clocks = [title for title in opening.unused if {"hour", "time", "clock"} & {*words_of(title)}]
    if clocks and "time" in opening.titles and _BARE_DATE.fullmatch(str(rows.cells["time"][0])):
        logger.warning(
            "%s: the column %s is ignored. If it is the time of day, pass %s",
            rows.origin,
            quoted(clocks[0]),
            column_option("time", f"{opening.titles['time']}+{clocks[0]}"),
        )


def check_attributes(rows: Rows, row: int, market: Market, targeting: Targeting) -> None:
    """Raises `InputError` if a log with no `type` lacks an attribute that some rule needs."""
    columns = zip(*targeting.conditions, strict=True)
    for attribute, conditions in zip(targeting.attributes, columns, strict=True):
        if attribute not in rows.cells and any(each.values for each in conditions):
            rule = next(rule for rule, each in enumerate(conditions) if each.values)
            raise rows.error(
                row,
                f"the log has no {quoted(attribute)}, but the campaign "
                f"{quoted(market.advertisers[targeting.advertiser[rule]])} has a rule on it. Add "
                f"the column, or pass {column_option(attribute, 'NAME')}",
            )


class MarketFilter:
    """Keeps the rows that the service would give to this market.

    A log that names only one market is taken whole, since a copy of a market has another name.
    """

    def __init__(self, origin: Origin, own_name: str, chosen_name: str | None) -> None:
        self._origin = origin
        self._own_name = own_name
        self._name = chosen_name
        self._is_guess = False
        self._skipped = 0
        self._other_name = ""

    def select(self, rows: Rows) -> Rows:
        column = rows.cells.get("market", [])
        names = [name for name in dict.fromkeys(column) if name is not None]
        if self._name is None and names:
            self._is_guess = self._own_name not in names
            self._name = names[0] if self._is_guess else self._own_name
        others = [name for name in names if name != self._name]
        if not others:
            return rows
        if self._is_guess:
            raise rows.error(
                column.index(others[0]),
                f"the log has several markets, such as {quoted(self._name)} and "
                f"{quoted(others[0])}: choose one with --log-market NAME",
            )
        is_kept = [name is None or name == self._name for name in column]
        self._skipped += is_kept.count(False)
        self._other_name = others[0]
        return rows.where(is_kept)

    def finish(self, count: int) -> None:
        if self._skipped:
            logger.warning(
                "%s: skipped %d of %d rows that are not for %s but for other markets, such as %s",
                self._origin,
                self._skipped,
                count,
                quoted(self._name),
                quoted(self._other_name),
            )
        elif self._is_guess:
            logger.warning(
                "%s is a log of the market %s, and is read for %s",
                self._origin,
                quoted(self._name),
                quoted(self._own_name),
            )


class UnknownTypes:
    """Warns if many of a log's types are not the market's, or if one is nearly so."""

    def __init__(self, origin: Origin, market: Market) -> None:
        self._origin = origin
        self._market = market
        self._total = 0
        self._unknown = 0
        self._examples: dict[str, None] = {}

    def count(self, types: list[str]) -> None:
        if targeting := self._market.targeting:
            separators = len(targeting.attributes) - 1
            odd = (name for name in types if name.count(SEPARATOR) != separators)
            unknown = [name for name in odd if targeting.split(name) is None]
        else:
            unknown = list(filterfalse(self._market.type_index.__contains__, types))
        self._total += len(types)
        self._unknown += len(unknown)
        if len(self._examples) < _MAX_EXAMPLES:
            self._examples |= dict.fromkeys(unknown)

    def finish(self) -> None:
        if not self._unknown:
            return
        if totals := list(filter(is_total, self._examples)):
            logger.warning(
                "%s: the types include %s. Remove any row of totals", self._origin, several(totals)
            )
        known = {loose_id(name): name for name in self._market.types}
        twin = next((name for name in self._examples if loose_id(name) in known), None)
        if twin is not None:
            advice = f"It has {quoted(known[loose_id(twin)])}, but ids must match exactly"
        elif self._unknown > _UNKNOWN_SHARE * self._total:
            advice = f"Its types look like {quoted(self._market.types[0])}: see --column type=NAME"
        else:
            return
        logger.warning(
            "%s: %d of %d impressions have a type that is unknown to the market, such as %s. %s",
            self._origin,
            self._unknown,
            self._total,
            quoted(twin or next(iter(self._examples))),
            advice,
        )
