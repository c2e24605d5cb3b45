"""`market.toml`: a market's name and settings."""

import json
import logging
import re
import tomllib
from collections.abc import Callable, Mapping
from datetime import timedelta
from fractions import Fraction
from pathlib import Path
from typing import Any
from zoneinfo import available_timezones

from stream_matcher.errors import InputError
from stream_matcher.limits import (
    MAX_ATTRIBUTES,
    MAX_DEDUPE_LIMIT,
    MAX_ID_LENGTH,
    MAX_LENGTH_MS,
    MAX_LINE_LENGTH,
)
from stream_matcher.logs.reading import LOG_FIELDS
from stream_matcher.market.events import REPLAY_PREFIX
from stream_matcher.market.model import Settings
from stream_matcher.sheets.tables import SHEET_FIELDS
from stream_matcher.tables.columns import closest, plain_name
from stream_matcher.tables.text import error_at, place, quoted, read_bytes, text_blocks
from stream_matcher.times.grammar import DAY_MS

_UNITS_MS = {"w": 7 * DAY_MS, "d": DAY_MS, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_UNIT_WORDS = {"week": "w", "day": "d", "hour": "h", "hr": "h", "minute": "m", "min": "m"}
_UNIT_WORDS |= {"second": "s", "sec": "s"}
_DURATION_PART = re.compile(r"(\d{1,12}(?:\.\d{1,12})?)\s*([a-z]+)\s*")
_IN_CODE = "the settings"

logger = logging.getLogger(__name__)


def check_market_name(name: object) -> str:
    """The name, if a market may have it. Raises `InputError` if not."""
    if not isinstance(name, str) or not 0 < len(name) <= MAX_ID_LENGTH:
        raise InputError(f"the name {quoted(name)} is not text of 1 to {MAX_ID_LENGTH} characters")
    if name.startswith(REPLAY_PREFIX):
        raise InputError(
            f"the name {quoted(name)} starts with {REPLAY_PREFIX!r}, as only replays do"
        )
    return name


def parse_duration(text: object) -> int:
    """Milliseconds, from text such as `1d`, `90m` or `1h 30m`, or from a `timedelta`."""
    total_ms = Fraction(text // timedelta.resolution if isinstance(text, timedelta) else 0, 1000)
    # "1M" is a month to many tools, so it must not pass for a minute.
    if isinstance(text, str) and not re.search(r"M\b", text):
        words = text.strip().lower()
        parts = _DURATION_PART.findall(words)
        units = [_UNIT_WORDS.get(unit.removesuffix("s"), unit) for _, unit in parts]
        if not _DURATION_PART.sub("", words) and set(units) <= set(_UNITS_MS):
            for (count, _), unit in zip(parts, units, strict=True):
                total_ms += Fraction(count) * _UNITS_MS[unit]
    if not 0 < total_ms <= MAX_LENGTH_MS or total_ms.denominator != 1:
        raise InputError(
            f'{quoted(text)} is not a length of time such as "1d", "6h" or "10m" '
            "(units: w, d, h, m, s, ms; at most ten years)"
        )
    return int(total_ms)


def format_duration(length_ms: int) -> str:
    """Text that `parse_duration` reads back, in the largest unit that fits."""
    unit = next(unit for unit, unit_ms in _UNITS_MS.items() if length_ms % unit_ms == 0)
    return f"{length_ms // _UNITS_MS[unit]}{unit}"


def _timezone(name: object) -> str:
    if name == "UTC":
        return "UTC"
    zones = {zone.casefold(): zone for zone in available_timezones() - {"localtime"}}
    spelling = str(name).strip().casefold().replace(" ", "_")
    if spelling not in zones:
        example = zones[closest(spelling, zones) or "europe/berlin"]
        raise InputError(f'{quoted(name)} is not an IANA time zone, such as "{example}"')
    return zones[spelling]


def _outcomes(value: object) -> str:
    if (word := str(value).strip().lower()) not in ("feedback", "simulated"):
        raise InputError(f'{quoted(value)} is neither "feedback" nor "simulated"')
    return word


def _flag(value: object) -> bool:
    if (word := str(value).strip().lower()) not in ("true", "false"):
        raise InputError(f"{quoted(value)} is neither true nor false")
    return word == "true"


def _id_count(value: object) -> int:
    digits = re.fullmatch(r"[0-9]{1,9}", str(value).strip())
    if not digits or not 0 < int(digits[0]) <= MAX_DEDUPE_LIMIT:
        raise InputError(f"{quoted(value)} is not a whole number from 1 to {MAX_DEDUPE_LIMIT}")
    return int(digits[0])


def _attributes(value: object) -> tuple[str, ...]:
    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(
        isinstance(n, str) and n.strip() for n in names
    ):
        raise InputError(f'{quoted(value)} is not a list of names, such as ["country", "device"]')
    names = [name.strip() for name in names]
    taken = set(map(plain_name, (*LOG_FIELDS, *SHEET_FIELDS)))
    for name in names:
        if plain_name(name) in taken or len(name) > MAX_ID_LENGTH:
            raise InputError(f"the name {quoted(name)} is taken, or too long")
        taken.add(plain_name(name))
    if len(names) > MAX_ATTRIBUTES:
        raise InputError(f"there are {len(names)}, and the limit is {MAX_ATTRIBUTES}")
    return tuple(names)


# Each key's field and parser.
_KEYS: dict[str, tuple[str, Callable[[object], Any]]] = {
    "name": ("name", check_market_name),
    "period": ("period_ms", parse_duration),
    "timezone": ("timezone", _timezone),
    "outcomes": ("outcomes", _outcomes),
    "offer_timeout": ("offer_timeout_ms", parse_duration),
    "overbook": ("overbook", _flag),
    "dedupe": ("dedupe_ms", parse_duration),
    "dedupe_limit": ("dedupe_limit", _id_count),
    "attributes": ("attributes", _attributes),
}
_ALL_KEYS = f"The keys are {', '.join(_KEYS)}"
_NO_HEADING = "Settings go at the top of the file, under no heading"


def read_settings(path: Path, encoding: str | None) -> tuple[str | None, Settings]:
    """The name, if the file gives one, and the settings. Raises `InputError` with the line."""
    text = _read_text(path, encoding)
    return _parse_settings(_parse_toml(path, text), lambda key: place(path, _line_of(key, text)))


def settings_from(values: Mapping[str, object]) -> tuple[str | None, Settings]:
    """The same from a program's keys and values, where None leaves a key out."""
    given = {key: value for key, value in values.items() if value is not None or key not in _KEYS}
    return _parse_settings(given, lambda _: _IN_CODE)


def _parse_settings(
    values: Mapping[str, object], place_of: Callable[[str], str]
) -> tuple[str | None, Settings]:
    fields: dict[str, Any] = {}
    for spelling, value in values.items():
        at = place_of(spelling)
        if (key := _key_spelt(spelling)) is None:
            slip = _slip_in(spelling, value)
            advice = slip or (_NO_HEADING if isinstance(value, dict) else _ALL_KEYS)
            if slip or at == _IN_CODE:  # only a file may have keys for other tools
                raise InputError(f"{at}: {quoted(spelling)} is no setting. {advice}")
            logger.warning("%s: the key %s is ignored. %s", at, quoted(spelling), advice)
            continue
        field, parse = _KEYS[key]
        if field in fields:
            raise InputError(f"{at}: {key} is set twice")
        try:
            fields[field] = parse(value)
        except InputError as error:
            raise InputError(f"{at}: {key}: {error}") from None
    if "dedupe_limit" in fields and "dedupe_ms" not in fields:
        at = place_of("dedupe_limit")
        logger.warning('%s: dedupe_limit does nothing without a key such as dedupe = "10m"', at)
    return fields.pop("name", None), Settings(**fields)


def _key_spelt(spelling: str) -> str | None:
    return next((key for key in _KEYS if plain_name(key) == plain_name(spelling)), None)


def format_settings(name: str | None, settings: Settings) -> str:
    """The text of a file that holds whatever is not the default."""
    lines = []
    for key, (field, parse) in _KEYS.items():
        value = name if key == "name" else getattr(settings, field)
        if value is not None and value != getattr(Settings(), field, None):
            shown = format_duration(int(value)) if parse is parse_duration else value
            # A JSON string is a TOML one, but for this character.
            literal = json.dumps(shown, ensure_ascii=False).replace("\x7f", "\\u007f")
            lines.append(f"{key} = {literal}\n")
    return "".join(lines)


def _read_text(path: Path, encoding: str | None) -> str:
    text = ""
    for _, block in text_blocks(path, read_bytes(path), encoding):
        text += block
        if len(text) > MAX_LINE_LENGTH:
            raise InputError(f"{path}: the file has over {MAX_LINE_LENGTH:,} characters")
    return re.sub(r"\r+\n?", "\n", text)


def _parse_toml(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply") from None
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip("\n").split("\n")
        line = min(int(at[1]), len(lines)) if at else len(lines)
        cause = str(error).partition(" (at ")[0].lower()
        advice = 'Write key = "value", with straight quotes and plain spaces'
        message = f"{quoted(lines[line - 1])} is not TOML: {cause}. {advice}"
        raise error_at(path, line, message) from None


def _line_of(key: str, text: str) -> int:
    match = re.search(rf"""^[ \t]*[\["']*{re.escape(key)}(?![\w-])""", text, re.MULTILINE)
    return text.count("\n", 0, match.start()) + 1 if match else 1


def _slip_in(key: str, value: object) -> str | None:
    """What to advise, if an unknown key may stand for a setting, which would then be lost."""
    if isinstance(value, dict) and any(_key_spelt(inner) not in (None, "name") for inner in value):
        return _NO_HEADING
    longer = (known for known in _KEYS if known != "name" and plain_name(known) in plain_name(key))
    meant = closest(key, _KEYS) or max(longer, key=len, default=None)
    return meant and f"Did you mean {meant}?"
