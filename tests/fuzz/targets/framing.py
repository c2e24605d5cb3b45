"""Avro and Protobuf in Confluent's framing, and the schemas that a registry may give for them."""

import asyncio
import base64
import json
from contextlib import suppress

from stream_matcher.logs.mapping import event_mappings
from stream_matcher.service.formats.codecs import Schema, avro, framing, protobuf
from tests.service.formats.codecs import ad_server

MAPPING, _ = event_mappings(
    ad_server.FIELDS | {"period": "round", "market": "labels.a+ext.b.0+parent.device+price+day"}
)
AVRO = json.loads(json.dumps(ad_server.REQUEST_AVRO))
AVRO["fields"] += [
    {"name": "parent", "type": ["null", "ads.Request"]},
    {"name": "labels", "type": {"type": "map", "values": ["null", "double", "string"]}},
    {"name": "day", "type": {"type": "int", "logicalType": "date"}},
    {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 5}},
    {"name": "nothing", "type": {"type": "array", "items": "null"}},
]
AVRO_PAYLOAD = b"\x02\x02r\x00\x02s\x02\x02t\x00" + b"\x00\x02\x02a\x04\x02b\x00\x02\x02\x07\x00"
MESSAGE = ad_server.message(
    "ads.Request", slots=[{"tag": "t"}], at={"seconds": 9}, labels={"a": "b"}, ext={"b": [1]}
)
PROTOBUF_PAYLOAD = b"\x02\x02" + MESSAGE.SerializeToString()
FILE = MESSAGE.DESCRIPTOR.file


def avro_schema(text):
    return Schema("AVRO", text, (("ads.Site", json.dumps(ad_server.SITE_AVRO)),))


def protobuf_schema(serialized):
    site = FILE.dependencies[0]
    references = ((site.name, base64.b64encode(site.serialized_pb).decode()),)
    return Schema("PROTOBUF", base64.b64encode(serialized).decode(), references)


class KnownSchemas:
    by_path = {  # noqa: RUF012
        "schemas/ids/1": avro_schema(json.dumps(AVRO)),
        "schemas/ids/2": protobuf_schema(FILE.serialized_pb),
    }

    async def schema(self, path):
        if path not in self.by_path:
            raise ValueError("unknown schema")
        return self.by_path[path]


GOOD = [b"\0\0\0\0\1" + AVRO_PAYLOAD, b"\0\0\0\0\2" + PROTOBUF_PAYLOAD]


def seeds():
    yield from (b"r" + value for value in [*GOOD, b'\0\0\0\0\3{"slots": [{"tag": "t"}]}'])
    yield b"a" + json.dumps(AVRO).encode()
    yield b"p" + FILE.serialized_pb


def run(data):
    """The first byte says whether the rest is an Avro schema, a Protobuf schema or a record."""
    if data[:1] == b"a":
        return _read_with(avro, avro_schema(data[1:].decode(errors="replace")), AVRO_PAYLOAD)
    if data[:1] == b"p":
        return _read_with(protobuf, protobuf_schema(data[1:]), PROTOBUF_PAYLOAD)
    values = [data[1:], *GOOD]
    fields, causes = asyncio.run(framing.decode_all(values, {}, MAPPING.every_path, KnownSchemas()))
    assert (fields[0] is None) == (0 in causes)
    assert [fields[row]["slots"] for row in (1, 2)] == [[{"tag": "t"}]] * 2
    MAPPING.events(fields[:1], causes)
    return not causes


def _read_with(codec, schema, payload):
    with suppress(ValueError):
        return bool(codec.decoder(schema, MAPPING.every_path)([payload]))
    return False
