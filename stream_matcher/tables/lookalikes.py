"""Warns of columns that are not read, but look meant for us. None is ever taken for a field."""

import logging
import re
from collections.abc import Iterable

from stream_matcher.tables.columns import closest, plain_name
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import quoted, several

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


def warn_of_lookalikes(opening: Rows, fields: Iterable[str]) -> list[str]:
    """Warn of each unused column that may be one of these fields. Returns the columns named."""
    missing = [field for field in fields if field not in opening.cells]
    named = []
    for field in missing:
        titles = [t for t in opening.unused if t not in named and _looks_like(t, field)]
        if titles:
            verb = "columns %s are" if titles[1:] else "column %s is"
            logger.warning(
                "%s: the %s ignored. If %s the %s, rename it or pass %s",
                opening.origin,
                verb % several(titles),
                "one is" if titles[1:] else "it is",
                field,
                column_option(field, titles[0]),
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
