"""Another team's ad requests, as confluent-kafka's own serializers write them."""

import json

from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    struct_pb2,
    text_format,
    timestamp_pb2,
    wrappers_pb2,
)

from tests.service.in_process import Record

FIELDS = {"id": "request_id", "market": "site.name", "type": "slots.0.tag", "time": "at"}
ENCODINGS = ("json", "json_schema", "avro", "protobuf")

SITE_AVRO = {
    "type": "record",
    "name": "ads.Site",
    "fields": [{"name": "name", "type": "string"}],
}
SLOT_AVRO = {"type": "record", "name": "Slot", "fields": [{"name": "tag", "type": "string"}]}
REQUEST_AVRO = {
    "type": "record",
    "name": "ads.Request",
    "fields": [
        {"name": "request_id", "type": ["null", "string"]},
        {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "site", "type": "ads.Site"},
        {"name": "slots", "type": {"type": "array", "items": SLOT_AVRO}},
    ],
}
SITE_PROTO = """
    name: "ads/site.proto" package: "ads" syntax: "proto3"
    message_type { name: "Site" field { name: "name" number: 1 type: TYPE_STRING } }
"""
REQUEST_PROTO = """
    name: "ads/request.proto" package: "ads" syntax: "proto3"
    dependency: ["ads/site.proto", "google/protobuf/timestamp.proto"]
    dependency: ["google/protobuf/wrappers.proto", "google/protobuf/struct.proto"]
    enum_type { name: "Device" value { name: "PHONE" number: 0 } value { name: "TV" number: 1 } }
    message_type {
      name: "Click"
      field { name: "request_id" number: 1 type: TYPE_STRING }
      field { name: "paid" number: 2 type: TYPE_BOOL }
    }
    message_type {
      name: "Request"
      field { name: "request_id" number: 1 type: TYPE_STRING }
      field { name: "at" number: 2 type_name: ".google.protobuf.Timestamp" }
      field { name: "site" number: 3 type_name: ".ads.Site" }
      field { name: "slots" number: 4 type_name: ".ads.Request.Slot" label: LABEL_REPEATED }
      field { name: "device" number: 5 type_name: ".ads.Device" }
      field { name: "labels" number: 6 type_name: ".ads.Request.LabelsEntry" label: LABEL_REPEATED }
      field { name: "round" number: 7 type_name: ".google.protobuf.Int64Value" }
      field { name: "ext" number: 8 type_name: ".google.protobuf.Struct" }
      field { name: "parent" number: 9 type_name: ".ads.Request" }
      nested_type {
        name: "LabelsEntry" options { map_entry: true }
        field { name: "key" number: 1 type: TYPE_STRING }
        field { name: "value" number: 2 type: TYPE_STRING }
      }
      nested_type { name: "Slot" field { name: "tag" number: 1 type: TYPE_STRING } }
    }
"""

_pool = descriptor_pool.DescriptorPool()
for _module in timestamp_pb2, wrappers_pb2, struct_pb2:
    _pool.AddSerializedFile(_module.DESCRIPTOR.serialized_pb)
for _text in SITE_PROTO, REQUEST_PROTO:
    _pool.Add(text_format.Parse(_text, descriptor_pb2.FileDescriptorProto()))


def message(name, **fields):
    return message_factory.GetMessageClass(_pool.FindMessageTypeByName(name))(**fields)


def request(request_id, tag="t", site="shop", at=0):
    return {"request_id": request_id, "at": at, "site": {"name": site}, "slots": [{"tag": tag}]}


class AdServer:
    """Each method turns a `request` into a record. `conf` goes to the serializers."""

    def __init__(self, registry_url, conf=None):
        self._client = SchemaRegistryClient({"url": registry_url})
        self._conf = conf or {}
        self._client.register_schema("ads/site", Schema(json.dumps(SITE_AVRO), "AVRO"))
        site = SchemaReference("ads.Site", "ads/site", 1)
        schema = Schema(json.dumps(REQUEST_AVRO), "AVRO", [site])
        self._avro = AvroSerializer(self._client, schema, conf=conf)
        schema = json.dumps({"title": "Request", "type": "object"})
        self._json_schema = JSONSerializer(schema, self._client, conf=conf)

    def json(self, event):
        return Record(json.dumps(event).encode())

    def json_schema(self, event):
        return _serialize(self._json_schema, event)

    def avro(self, event, schema=None):
        if schema is None:
            return _serialize(self._avro, event)
        return _serialize(AvroSerializer(self._client, json.dumps(schema), conf=self._conf), event)

    def protobuf(self, event):
        """It also takes a `message`."""
        if isinstance(event, dict):
            at = {"seconds": event["at"] // 1000, "nanos": event["at"] % 1000 * 10**6}
            event = message("ads.Request", **event | {"at": at})
        return _serialize(ProtobufSerializer(type(event), self._client, self._conf), event)


def _serialize(serializer, event):
    context = SerializationContext("requests", MessageField.VALUE, headers=[])
    return Record(serializer(event, context), headers=tuple(context.headers))
