import sys

import numpy as np
import pytest
from confluent_kafka.schema_registry import header_schema_id_serializer

from stream_matcher.service.formats.codecs import Schema, Unavailable, framing
from tests.service.formats.codecs.ad_server import ENCODINGS, FIELDS, AdServer, request
from tests.service.in_process import NOW_MS, Record, causes, seen


@pytest.mark.parametrize("conf", [{}, {"schema.id.serializer": header_schema_id_serializer}])
def test_all_encodings_mean_the_same_on_one_topic(registry, decide, conf):
    ads, at = AdServer(registry.url, conf), NOW_MS - 1234
    encodings = list(enumerate(ENCODINGS * 2))
    writes = decide([getattr(ads, name)(request(f"r{n}", f"é{n}", at=at)) for n, name in encodings])
    assert seen(writes) == [(f"r{n}", "shop", f"é{n}") for n, _ in encodings]
    assert np.concatenate(writes.live.times_ms).tolist() == [at] * len(encodings)


def test_json_under_a_schema_needs_no_registry_and_the_others_name_the_option(ads, decide):
    records = [getattr(ads, name)(request(name)) for name in ENCODINGS]
    writes = decide(records, schema_registry=None)
    assert [decision.id for decision in writes.live] == ["json", "json_schema"]
    assert ["--schema-registry" in cause for cause in causes(writes).values()] == [True, True]


def test_avro_that_starts_and_ends_like_json_is_avro(registry, decide):
    fields = [{"name": "n", "type": "long"}, {"name": "type", "type": "string"}]
    frame = registry.frame({"type": "record", "name": "R", "fields": fields})
    assert seen(decide([frame + b"{\x02}"], fields={"id": "n"})) == [("-62", "", "}")]


def test_an_unknown_schema_is_a_dead_letter_with_the_record_s_bytes(registry, ads, decide):
    good = ads.avro(request("good")).value
    unknown = [b"\0" + number.to_bytes(4) + good[5:] for number in (999, 999, 2**32 - 1)]
    writes = decide([*unknown, good])
    assert [decision.id for decision in writes.live] == ["good"]
    assert [letter.value_base64 for letter in writes.dead_letters] == unknown
    assert all(cause.startswith("unknown schema") for cause in causes(writes).values())
    assert registry.reads.count("/schemas/ids/999") == 1


@pytest.mark.parametrize(
    ("text", "encoding", "cause"),
    [
        ("{}", "XML", "'XML', not one of JSON, AVRO, PROTOBUF"),
        ('{"type": "record"', "AVRO", "Avro schema cannot be used"),
        ('"ads.Missing"', "AVRO", "Avro schema cannot be used"),
        ('syntax = "proto3";', "PROTOBUF", "gave it as text"),
        ("AAAA", "PROTOBUF", "Protobuf schema cannot be used"),
    ],
)
def test_a_schema_that_cannot_be_used(registry, decide, text, encoding, cause):
    assert cause in causes(decide([registry.frame(text, schemaType=encoding) + b"\0"]))[0]


def test_a_key_may_be_framed_too(ads, decide):
    whole = ads.avro("news", schema="string").value
    event = ads.json(request("r")).value
    assert seen(decide([Record(event, whole)], fields=FIELDS | {"market": "@key"})) == [
        ("r", "news", "t")
    ]
    keys = [getattr(ads, name)(request("k", site=name)).value for name in ENCODINGS]
    writes = decide([Record(event, k) for k in keys], fields=FIELDS | {"market": "@key.site.name"})
    assert sorted(market for _, market, _ in seen(writes)) == sorted(ENCODINGS)


@pytest.mark.parametrize(
    ("encoding", "imported", "library"),
    [("AVRO", "fastavro", "fastavro"), ("PROTOBUF", "google.protobuf", "protobuf")],
)
def test_a_missing_extra_is_waited_for_and_named(monkeypatch, encoding, imported, library):
    monkeypatch.setitem(sys.modules, imported, None)
    monkeypatch.delitem(sys.modules, f"{framing.__package__}.{encoding.lower()}", raising=False)
    with pytest.raises(Unavailable, match=f"`pip install {library}`"):
        framing._decoder(Schema(encoding, "never read"), frozenset())
