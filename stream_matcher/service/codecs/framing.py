"""Finds each record's codec, and turns the record into fields.

In Confluent's framing a value starts with a zero byte and the four bytes of its schema's id. A
producer can also be set to name the schema in a header. Any other value is plain JSON.
"""

import importlib
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple
from uuid import UUID

from stream_matcher.service.codecs import json
from stream_matcher.service.codecs.codec import Decoder, Paths, Schema, Unavailable
from stream_matcher.service.codecs.registry import SchemaRegistry

VALUE_SCHEMA_HEADER = "__value_schema_id"
KEY_SCHEMA_HEADER = "__key_schema_id"


class _Codec(NamedTuple):
    module: str
    library: str = ""  # if it is an extra


# By the name that a registry has for the encoding.
CODECS = {
    "JSON": _Codec("json"),
    "AVRO": _Codec("avro", library="fastavro"),
    "PROTOBUF": _Codec("protobuf", library="protobuf"),
}

_ID_FRAME_BYTES = 5
_GUID_FRAME_BYTES = 17
_LARGEST_ID = 2**31 - 1
_NO_FRAME = b""


def is_framed(value: bytes) -> bool:
    return len(value) >= _ID_FRAME_BYTES and value[0] == 0


async def decode_all(
    values: Mapping[int, bytes],
    schema_headers: Mapping[int, bytes],
    paths: Paths,
    registry: SchemaRegistry | None,
) -> tuple[dict[int, Any], dict[int, str]]:
    """The fields of each value that can be read, and the cause for each other one, all by row.

    Raises `Unavailable` if it takes a registry or a library that is not there.
    """
    fields: dict[int, Any] = {}
    causes: dict[int, str] = {}
    for frame, payloads in _by_frame(values, schema_headers).items():
        try:
            decode = _decoder(await _schema(frame, registry), paths)
        except ValueError as error:
            causes |= dict.fromkeys(payloads, str(error))
            continue
        try:
            fields.update(zip(payloads, decode(list(payloads.values())), strict=True))
        except ValueError:
            for row, payload in payloads.items():
                try:
                    (fields[row],) = decode([payload])
                except ValueError as error:
                    causes[row] = str(error)
    return fields, causes


def _by_frame(
    values: Mapping[int, bytes], schema_headers: Mapping[int, bytes]
) -> dict[bytes, dict[int, bytes]]:
    groups: dict[bytes, dict[int, bytes]] = defaultdict(dict)
    for row, value in values.items():
        header = schema_headers.get(row)
        if header and header[0] == 1 and len(header) >= _GUID_FRAME_BYTES:
            # What follows in the header belongs to the payload: Protobuf's message indexes.
            frame, payload = header[:_GUID_FRAME_BYTES], header[_GUID_FRAME_BYTES:] + value
        elif is_framed(value):
            frame, payload = value[:_ID_FRAME_BYTES], value[_ID_FRAME_BYTES:]
        else:
            frame, payload = _NO_FRAME, value
        if frame and payload[:1] == b"{" and _is_json(payload):
            frame = _NO_FRAME  # which needs no registry
        groups[frame][row] = payload
    return groups


def _is_json(payload: bytes) -> bool:
    with suppress(ValueError):
        return bool(_decode_no_fields([payload]))
    return False


_decode_no_fields = json.decoder(json.PLAIN, frozenset())


async def _schema(frame: bytes, registry: SchemaRegistry | None) -> Schema:
    if frame == _NO_FRAME:
        return json.PLAIN
    number = int.from_bytes(frame[1:])
    path = f"ids/{number}" if len(frame) == _ID_FRAME_BYTES else f"guids/{UUID(int=number)}"
    if len(frame) == _ID_FRAME_BYTES and number > _LARGEST_ID:
        raise ValueError(f"unknown schema: no registry has an id as large as {number}")
    if registry is None:
        raise ValueError(
            f"not JSON. It seems to be in Confluent's framing (schemas/{path}), "
            "which needs the worker's --schema-registry URL"
        )
    return await registry.schema(f"schemas/{path}")


@lru_cache(maxsize=64)
def _decoder(schema: Schema, paths: Paths) -> Decoder:
    codec = CODECS.get(schema.encoding)
    if codec is None:
        raise ValueError(f"its schema is {schema.encoding!r:.40}, not one of {', '.join(CODECS)}")
    try:
        module = importlib.import_module(f"{__package__}.{codec.module}")
    except ImportError:
        raise Unavailable(
            f"a library that reads {schema.encoding.title()}. Run `pip install {codec.library}`, "
            "and start the worker again"
        ) from None
    decoder: Decoder = module.decoder(schema, paths)
    return decoder
