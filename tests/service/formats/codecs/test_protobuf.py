import pytest

from stream_matcher.service.formats import wire
from tests.service.formats.codecs.ad_server import message, request
from tests.service.in_process import NOW_MS, causes, input_batch, route, seen


@pytest.mark.parametrize(
    ("fields", "path", "text"),
    [
        ({"device": "TV"}, "device", "TV"),
        ({}, "device", "PHONE"),
        ({"device": 9}, "device", "9"),
        ({"labels": {"geo.country": "FR"}}, "labels.geo.country", "FR"),
        ({"round": {"value": 0}}, "round", "0"),
        ({"ext": {"sizes": [300, 250]}}, "ext.sizes.1", "250"),
        ({"parent": {"parent": {"request_id": "r"}}}, "parent.parent.requestId", "r"),
        ({"slots": [{"tag": "a"}, {"tag": "b"}]}, "slots.1.tag", "b"),
    ],
)
def test_kinds_of_values(ads, decide, fields, path, text):
    record = ads.protobuf(message("ads.Request", **fields))
    assert seen(decide([record], fields={"type": path})) == [("0-0", "", text)]


def test_what_is_not_set_is_left_out(ads, decide):
    writes = decide([ads.protobuf(message("ads.Request", slots=[{"tag": "t"}]))], market="m")
    assert (seen(writes), writes.live.times_ms) == ([("0-0", "m", "t")], [NOW_MS])


def test_the_indexes_choose_the_message(ads, decide):
    nested = ads.protobuf(message("ads.Request.Slot", tag="inner"))
    assert seen(decide([nested], fields={"type": "tag"})) == [("0-0", "", "inner")]


def test_a_false_that_protobuf_leaves_out_is_false(registry, ads):
    batch = input_batch([ads.protobuf(message("ads.Click", request_id="r"))], is_outcomes=True)
    fields = {"outcome.id": "request_id", "outcome.success": "paid"}
    (routed,) = route(batch, schema_registry=registry.url, fields=fields)
    assert wire.decode_routed(routed).values == [b'{"id":"r","success":false,"market":null}']


def parents(depth):
    payload = b""
    for _ in range(depth):
        payload = b"\x4a" + bytes([len(payload) % 128 + 128, len(payload) // 128]) + payload
    return payload


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "ends within"),
        (b"\xff" * 100, "ends within"),
        (b"\xfe\xff\xff\xff\x0f", "does not start with"),
        (b"\x02\x0a", "no message at [5]"),
        (b"\x02\x01", "no message at [-1]"),
        (b"\x02\x02\x0a\xff\xff\xff\xff\x07", "does not fit"),
        (b"\x02\x02" + parents(2000), "does not fit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_a_record_declares_is_not_trusted(ads, decide, payload, cause):
    frame = ads.protobuf(request("r")).value[:5]
    assert cause in causes(decide([frame + payload]))[0]
