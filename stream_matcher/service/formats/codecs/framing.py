"""Finds each record's codec, and turns the record into fields.

In Confluent's framing a value starts with a zero byte and the four bytes of its schema's id. A
producer can also be set to name the schema in a header. Any other value is plain JSON.
"""

import importlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import repeat
from typing import Any, NamedTuple
from uuid import UUID

from stream_matcher.service.formats.codecs import Decoder, Paths, Schema, Unavailable, json
from stream_matcher.service.formats.codecs.registry import SchemaRegistry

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
    values: list[bytes],
    schema_headers: Mapping[int, bytes],
    paths: Paths,
    registry: SchemaRegistry | None,
) -> tuple[list[Any], dict[int, str]]:
    """The fields of each value. Where there are none it gives None, and the cause by row.

    Raises `Unavailable` if it takes a registry or a library that is not there.
    """
    fields: list[Any] = [None] * len(values)
    causes: dict[int, str] = {}
    for frame, (rows, payloads) in _by_frame(values, schema_headers).items():
        try:
            decode = _decoder(await _schema(frame, registry), paths)
        except ValueError as error:
            causes |= dict.fromkeys(rows, str(error))
            continue
        try:
            for row, decoded in zip(rows, decode(payloads), strict=True):
                fields[row] = decoded
        except ValueError:
            for row, payload in zip(rows, payloads, strict=True):
                try:
                    (fields[row],) = decode([payload])
                except ValueError as error:
                    causes[row] = str(error)
    return fields, causes


def decode_json(value: bytes, paths: Paths) -> Any:
    """The fields of a value that needs no registry. Raises `ValueError` for any other."""
    return _decoder(json.PLAIN, paths)([_unframe(value, header=None)[1]])[0]


def _by_frame(
    values: list[bytes], schema_headers: Mapping[int, bytes]
) -> Mapping[bytes, tuple[Sequence[int], list[bytes]]]:
    """The rows and the payloads of each schema. Mostly all have the same, which sorting shows."""
    if values and not schema_headers:
        lowest, rows = min(values), range(len(values))
        frame = lowest[:_ID_FRAME_BYTES]
        if lowest >= b"\1":
            return {_NO_FRAME: (rows, values)}
        if is_framed(lowest) and max(values).startswith(frame):
            payloads = [value[_ID_FRAME_BYTES:] for value in values]
            if not any(map(bytes.startswith, payloads, repeat(b"{"))):
                return {frame: (rows, payloads)}
    groups: dict[bytes, tuple[list[int], list[bytes]]] = defaultdict(lambda: ([], []))
    for row, value in enumerate(values):
        frame, payload = _unframe(value, schema_headers.get(row))
        groups[frame][0].append(row)
        groups[frame][1].append(payload)
    return groups


def _unframe(value: bytes, header: bytes | None) -> tuple[bytes, bytes]:
    if header and header[0] == 1 and len(header) >= _GUID_FRAME_BYTES:
        # What follows in the header belongs to the payload: Protobuf's message indexes.
        frame, payload = header[:_GUID_FRAME_BYTES], header[_GUID_FRAME_BYTES:] + value
    elif is_framed(value):
        frame, payload = value[:_ID_FRAME_BYTES], value[_ID_FRAME_BYTES:]
    else:
        return _NO_FRAME, value
    needs_no_schema = payload[:1] == b"{" and _is_json(payload)
    return _NO_FRAME if needs_no_schema else frame, payload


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
