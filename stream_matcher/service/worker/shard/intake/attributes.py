"""The type of each impression in a pack, which in a market with targeting its attributes make.

A router knows no plans, so this cannot be done before the shard.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import msgspec

from stream_matcher.logs.mapping import EventMapping, read_attributes
from stream_matcher.market.impressions import Impression
from stream_matcher.market.model import Market
from stream_matcher.market.targeting import Targeting
from stream_matcher.service.formats.codecs.framing import decode_json
from stream_matcher.service.formats.wire import Pack

_NO_TYPE = EventMapping(Impression, {}).describe_missing("type")
_NO_TYPE += ". If attributes stand in its place, first publish a plan that has them"


def read_types(
    events: Sequence[Impression],
    pack: Pack,
    markets: Mapping[str, Market | None],
    causes: dict[int, str],
) -> list[str]:
    """`causes` gains the rows that have no type."""
    targetings = {name: market.targeting if market else None for name, market in markets.items()}
    types: list[Any] = [event.type for event in events]
    if all(types) and not any(targetings.values()):
        return types
    records: Sequence[Any] = pack.originals or pack.values
    targeting = targetings[pack.markets[0]]
    if targeting and len(markets) == 1 and types.count(None) == len(types):
        with suppress(ValueError, TypeError):  # all at once, if each has every attribute as text
            values = map(msgspec.structs.astuple, map(_decoder(targeting.attributes), records))
            return targeting.join_all(list(values))
    parts = _type_parts(events) if pack.originals else {}
    for row in [row for row, name in enumerate(types) if name is None or row in parts]:
        targeting = targetings[pack.markets[row]]
        try:
            if types[row] is None:
                types[row] = _from_attributes(records[row] or b"", targeting)
            elif targeting and len(parts[row]) == len(targeting.attributes):
                types[row] = targeting.join(parts[row])
        except ValueError as error:
            types[row] = ""
            causes.setdefault(row, str(error))
    return types


def _type_parts(events: Sequence[Impression]) -> dict[int, list[str | None]]:
    """By row. Only a router's translation has any: see `JoinedImpression`."""
    parts = (getattr(event, "type_parts", None) for event in events)
    return {row: own for row, own in enumerate(parts) if own}


def _from_attributes(record: bytes, targeting: Targeting | None) -> str:
    if targeting is None:
        raise ValueError(_NO_TYPE)
    attributes, fields = targeting.attributes, {}
    with suppress(ValueError):
        fields = decode_json(record, frozenset(attributes))
    if (values := read_attributes(fields, attributes)) is None:
        raise ValueError(
            f"it has no `type`, and as JSON none of the attributes {', '.join(attributes)}. Say "
            f"where they stand with the worker's --field type={'+'.join(attributes)}"
        )
    return targeting.join(values)


@lru_cache(maxsize=1024)
def _decoder(attributes: tuple[str, ...]) -> Callable[[bytes], Any]:
    if any("." in name for name in attributes):
        raise ValueError("a path may lead into an object")
    names = {f"value{index}": name for index, name in enumerate(attributes)}
    record = msgspec.defstruct(
        "Attributes", [(field, str) for field in names], rename=names, gc=False
    )
    return msgspec.json.Decoder(record).decode
