import io
from datetime import date, datetime, time
from decimal import Decimal
from uuid import UUID

import fastavro
import pytest

from tests.service.formats.codecs.ad_server import request
from tests.service.in_process import causes, seen

MARCH_1_MS = 1_772_323_200_000


def record_of(name="Event", **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def array_of(items):
    return {"type": "array", "items": items}


def logical(kind, name, **details):
    return {"type": kind, "logicalType": name} | details


def long(number):
    data = io.BytesIO()
    fastavro.schemaless_writer(data, "long", number)
    return data.getvalue()


@pytest.mark.parametrize(
    ("kind", "value", "path", "text"),
    [
        (["null", "long"], 2**60, "x", str(2**60)),
        ({"type": "enum", "name": "Size", "symbols": ["S", "M"]}, "M", "x", "M"),
        ({"type": "map", "values": array_of("string")}, {"a.b": ["c", "d"]}, "x.a.b.1", "d"),
        (["null", record_of("A", n="int"), record_of("B", m="bytes")], {"m": b"b"}, "x.m", "b"),
        ({"type": "string", "avro.java.string": "String"}, "java", "x", "java"),
        (logical("string", "uuid"), UUID(int=7), "x", str(UUID(int=7))),
        (logical("bytes", "decimal", precision=9, scale=0), Decimal(120), "x", "120"),
        (array_of(logical("int", "date")), [date(2026, 3, 1)], "x.0", "2026-03-01"),
    ],
)
def test_kinds_of_values(ads, decide, kind, value, path, text):
    record = ads.avro({"x": value}, record_of(nothing="null", x=kind))
    assert seen(decide([record], fields={"type": path})) == [("0-0", "", text)]


@pytest.mark.parametrize(
    ("kinds", "values"),
    [
        ([logical("long", "timestamp-micros")], [(MARCH_1_MS + 60_000) * 1000]),
        ([logical("long", "local-timestamp-millis")], [datetime(2026, 3, 1, 0, 1)]),
        ([logical("int", "date"), logical("int", "time-millis")], [date(2026, 3, 1), time(0, 1)]),
    ],
)
def test_kinds_of_times(ads, decide, kinds, values):
    schema = record_of(type="string", **dict(zip("ab", kinds, strict=False)))
    record = ads.avro({"type": "t", **dict(zip("ab", values, strict=False))}, schema)
    writes = decide([record], fields={"time": "+".join("ab"[: len(kinds)])})
    assert writes.live.times_ms == [MARCH_1_MS + 60_000]


def test_a_topic_may_hold_a_union_of_records(ads, decide):
    schema = [record_of("View", type="string"), record_of("Play", length="int", type="string")]
    records = [ads.avro(event, schema) for event in ({"type": "a"}, {"length": 3, "type": "b"})]
    assert [kind for *_, kind in seen(decide(records, fields={}))] == ["a", "b"]


def test_an_ignored_field_cannot_spoil_a_record(registry, decide):
    frame = registry.frame(record_of(title="string", ends=logical("int", "date"), type="string"))
    record = frame + b"\x04\xf0\x9f" + long(2**31 - 1) + b"\x02t"
    assert seen(decide([record], fields={})) == [("0-0", "", "t")]


def test_a_bad_record_does_not_spill_into_its_neighbours(ads, decide):
    good = ads.avro(request("good")).value
    bad = [good[:end] for end in range(5, len(good))] + [good + b"\0", good + good[5:]]
    writes = decide([value for damaged in bad for value in (damaged, good)])
    assert [decision.id for decision in writes.live] == ["good"] * len(bad)
    assert set(causes(writes).values()) == {"the record does not fit its Avro schema"}
    assert list(causes(writes)) == list(range(0, 2 * len(bad), 2))


def doubling(levels):
    """A record of two records of two records, and so on, that takes no bytes."""
    kind = record_of("Level0")
    for level in range(1, levels):
        kind = record_of(f"Level{level}", left=kind, right=kind["name"])
    return kind


@pytest.mark.parametrize(
    ("kind", "payload", "cause"),
    [
        ("string", long(2**62), "does not fit"),
        ("bytes", long(-5), "does not fit"),
        (array_of("long"), long(2**62), "does not fit"),
        ({"type": "map", "values": "null"}, long(2**62), "does not fit"),
        (["null", "int"], long(2**40), "does not fit"),
        (array_of("null"), long(2**62) + b"\0", "take no bytes"),
        (array_of(doubling(50)), long(2**62) + b"\0", "take no bytes"),
        (array_of({"type": "fixed", "name": "F", "size": 0}), long(2**62), "take no bytes"),
        (["null", "Event"], b"\x02\x02t" * 150_000, "nested deeper than 64"),
        ("Event", b"\x02t" * 100, "nested deeper than 64"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_a_record_declares_is_not_trusted(registry, decide, kind, payload, cause):
    frame = registry.frame(record_of(type="string", x=kind))
    assert cause in causes(decide([frame + b"\x02t" + payload], fields={}))[0]


def test_a_recursive_type_is_read_within_the_limit(registry, decide):
    frame = registry.frame(record_of(type="string", parent=["null", "Event"]))
    record = frame + b"\x02a\x02" + b"\x02b\x02" * 60 + b"\x02c\x00"
    assert seen(decide([record], fields={"id": "parent.type"})) == [("b", "", "a")]
