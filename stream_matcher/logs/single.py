"""One impression that a caller spells out, as `Matcher.decide` and `explain` take it."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.logs.mapping import READERS, read_attributes
from stream_matcher.market.impressions import OPTIONAL_NUMBERS, Impressions, as_column
from stream_matcher.market.model import Market, Settings
from stream_matcher.tables.columns import closest
from stream_matcher.tables.formats.frames import as_in_json
from stream_matcher.times.grammar import NO_TIME, parse_time


def read_impression(market: Market, given: Mapping[str, Any], default_id: str = "") -> Impressions:
    """A batch of one. Its time is now if none is given. Raises `InputError` for a bad field."""
    type, id = _text("type", given.get("type")), _text("id", given.get("id"))
    fields = {name: as_in_json(value) for name, value in given.items()}
    return Impressions.of(
        types=[_combination(market, fields) if type is None else type],
        ids=[default_id if id is None else id],
        has_id=np.array([id is not None]),
        time_ms=_time_ms(market.settings, given.get("time")),
        **_optional_numbers(fields),
    )


def fields_of(market: Market) -> set[str]:
    """Those that it reads."""
    return {"type", "id", "time", *OPTIONAL_NUMBERS, *market.settings.attributes}


def _combination(market: Market, fields: Mapping[str, Any]) -> str:
    if (targeting := market.targeting) is None:
        raise InputError("give a type, since the market has no attributes")
    missing = [name for name in targeting.attributes if name not in fields]
    for name in fields.keys() - fields_of(market):
        if meant := closest(name, missing):  # a rule with `!` would take the impression
            raise InputError(f"the market has no attribute {name!r}. Should it be {meant!r}?")
    try:
        if (values := read_attributes(dict(fields), targeting.attributes)) is None:
            raise ValueError(f"give a type, or the attributes {', '.join(targeting.attributes)}")
        return targeting.join(values)
    except ValueError as error:
        raise InputError(str(error)) from None


def _time_ms(settings: Settings, time: object) -> int:
    needs_time, given = settings.period_ms or settings.dedupe_ms, as_in_json(time)
    if given is None and not needs_time:
        return NO_TIME
    try:  # a NaN is not taken for now, which would end the period of the rows around it
        moment = datetime.now(UTC) if time is None else given
        return parse_time(moment, ZoneInfo(settings.timezone))
    except TypeError:
        raise InputError(f"time must be text, a number or a datetime, not {time!r}") from None
    except ValueError as error:
        raise InputError(f"time {error}") from None


def _text(name: str, value: object) -> str | None:
    if isinstance(value, str) or as_in_json(value) is None:
        text: str | None = as_in_json(value)
        return text
    raise InputError(f"{name} must be text, not {value!r}")


def _optional_numbers(fields: Mapping[str, Any]) -> dict[str, Any]:
    numbers = {}
    for name in OPTIONAL_NUMBERS:
        try:
            numbers[name] = as_column(name, [READERS[name](fields.get(name))])
        except ValueError as error:
            raise InputError(f"{name} {fields[name]!r} {error}") from None
    return numbers
