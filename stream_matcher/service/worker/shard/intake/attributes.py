"""The type of an impression that gives none, from the attributes in its record."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import msgspec

from stream_matcher.limits import MAX_ID_LENGTH
from stream_matcher.logs.mapping import EventMapping
from stream_matcher.market.events import Impression
from stream_matcher.market.targeting import SEPARATOR, Targeting
from stream_matcher.service.formats.codecs.framing import decode_json
from stream_matcher.service.formats.wire import Pack
from stream_matcher.tables.cells.values import find, read_name

_NO_TYPE = EventMapping(Impression, {}).describe_missing("type")


def fill_in_types(
    pack: Pack,
    types: list[Any],
    targeting_of: Callable[[str], Targeting | None],
    causes: dict[int, str],
) -> None:
    """Replace each None among the pack's types. `causes` gains the rows that have no type."""
    targetings = {market: targeting_of(market) for market in set(pack.markets)}
    values: Sequence[bytes | None] = pack.originals or pack.values
    if len(targetings) == 1 and types.count(None) == len(types):
        targeting = targetings[pack.markets[0]]
        if targeting and (joined := _join_all(values, targeting)):
            types[:] = joined
            return
    for row in [row for row, name in enumerate(types) if name is None]:
        try:
            types[row] = _join(values[row] or b"", targetings[pack.markets[row]])
        except ValueError as error:
            types[row] = ""
            causes.setdefault(row, str(error))


def _join(value: bytes, targeting: Targeting | None) -> str:
    if targeting is None:
        raise ValueError(_NO_TYPE)
    attributes, fields = targeting.attributes, {}
    with suppress(ValueError):
        fields = decode_json(value, frozenset(attributes))
    if not any(name in fields or find(fields, name) is not None for name in attributes):
        raise ValueError(
            f"it has no `type`, and as JSON none of the attributes {', '.join(attributes)}. Say "
            f"where they stand with the worker's --field type={'+'.join(attributes)}"
        )
    values = []
    for name in attributes:
        try:
            values.append(read_name(find(fields, name)))
        except ValueError as error:
            raise ValueError(f"`{name}` {error}") from None
    if len(joined := targeting.join(values)) > MAX_ID_LENGTH:
        raise ValueError(f"its attributes have over {MAX_ID_LENGTH} characters in all")
    return joined


def _join_all(values: Sequence[Any], targeting: Targeting) -> list[str] | None:
    """What `_join` gives for each, if every attribute is there as text with no separator in it."""
    try:
        records = map(_decoder(targeting.attributes), values)
        joined = list(map(SEPARATOR.join, map(msgspec.structs.astuple, records)))
    except (ValueError, TypeError):
        return None
    separators = len(joined) * (len(targeting.attributes) - 1)
    is_usual = (
        "".join(joined).count(SEPARATOR) == separators and max(map(len, joined)) <= MAX_ID_LENGTH
    )
    return joined if is_usual else None


@lru_cache(maxsize=1024)
def _decoder(attributes: tuple[str, ...]) -> Callable[[bytes], Any]:
    if any("." in name for name in attributes):
        raise ValueError("a path may lead into an object")
    names = {f"value{index}": name for index, name in enumerate(attributes)}
    record = msgspec.defstruct(
        "Attributes", [(field, str) for field in names], rename=names, gc=False
    )
    return msgspec.json.Decoder(record).decode
