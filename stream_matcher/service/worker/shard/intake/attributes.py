"""The type of each impression in a pack, which in a market with targeting its attributes make.

A router knows no plans, so this cannot be done before the shard.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import msgspec

from stream_matcher.logs.mapping import EventMapping, JoinedImpression, read_attributes
from stream_matcher.market.impressions import Impression
from stream_matcher.market.model import Market
from stream_matcher.market.targeting import Targeting
from stream_matcher.service.formats.codecs.framing import decode_json
from stream_matcher.service.formats.wire import Pack

_NO_TYPE = EventMapping(Impression, {}).describe_missing("type")


def read_types(
    events: Sequence[JoinedImpression],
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
    for row in [row for row, event in enumerate(events) if event.type is None or event.type_parts]:
        try:
            types[row] = _type_of(events[row], records[row] or b"", targetings[pack.markets[row]])
        except ValueError as error:
            types[row] = ""
            causes.setdefault(row, str(error))
    return types


def _type_of(event: JoinedImpression, record: bytes, targeting: Targeting | None) -> str:
    if event.type is not None:
        parts = event.type_parts or []
        if targeting and len(parts) == len(targeting.attributes):
            return targeting.join(parts)
        return event.type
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
