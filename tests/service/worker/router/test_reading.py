"""Records as other teams' producers write them."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.service.in_process import Record, causes, decide, seen
from tests.small_markets import tiny_plan

EVENT = {"id": "e7", "market": "radio", "type": "jazz"}
SEEN = [("e7", "radio", "jazz")]


def with_raw(member):
    return json.dumps(EVENT).encode()[:-1] + b", " + member + b"}"


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"id": 9_007_199_254_740_993}, ("9007199254740993", "radio", "jazz")),
        ({"type": 15}, ("e7", "radio", "15")),
        ({"market": 31.0}, ("e7", "31", "jazz")),
    ],
)
def test_a_number_as_a_name(fields, expected):
    assert seen(decide([EVENT | fields])) == [expected]


@pytest.mark.parametrize("period", ["12", 12.0, "12.0"])
def test_a_period_as_text_or_with_a_fraction(period):
    writes = decide([EVENT | {"period": period}], tiny_plan({"a": 1}, name="radio"))
    assert [decision.period for decision in writes.live] == [12]


@pytest.mark.parametrize(
    "value",
    [
        b"\xef\xbb\xbf" + json.dumps(EVENT).encode(),
        b"\0\0\0\x01\x2c" + json.dumps(EVENT).encode(),
        with_raw(b'"score": NaN, "cap": -Infinity'),
        with_raw(b'"huge": 1e999, "long": ' + b"9" * 5000 + b', "score": NaN'),
        with_raw(rb'"headline": "goal \ud83c"'),
        with_raw(b'"headline": "caf\xe9 \xf0\x9f"'),
        with_raw(b'"caf\xe9": 1'),
        with_raw(b'"headline": "two\nlines"'),
    ],
    ids=lambda value: str(value[-30:]),
)
@pytest.mark.parametrize("fields", [{}, {"time": "meta.at"}])
def test_what_we_ignore_cannot_spoil_a_record(value, fields):
    assert seen(decide([value], fields=fields)) == SEEN


@pytest.mark.parametrize(
    ("record", "fields"),
    [
        (
            {"schema": {"type": "struct", "optional": False}, "payload": EVENT},
            {"id": "payload.id", "market": "payload.market", "type": "payload.type"},
        ),
        (
            {"id": "e7", "imp": [{"tagid": "jazz"}, {"tagid": "pop"}], "app": {"name": "radio"}},
            {"market": "app.name", "type": "imp.0.tagid"},
        ),
        (
            {"ID": "e7", "Station": "radio", "Type": "jazz"},
            {"id": "ID", "market": "Station", "type": "Type"},
        ),
        (
            Record({"ad.slot": {'"genre"': "jazz"}}, b"e7", (("ce.source", b"radio"),)),
            {"id": "@key", "market": "@header.ce.source", "type": 'ad.slot."genre"'},
        ),
        (
            Record({"genre": "jazz"}, b'{"play": "e7", "on": "radio"}'),
            {"id": "@key.play", "market": "@key.on", "type": "genre"},
        ),
    ],
)
def test_fields_that_stand_elsewhere(record, fields):
    assert seen(decide([record], fields=fields)) == SEEN
    assert "--field type=PATH" in causes(decide([record]))[0]


def test_an_envelope_with_a_type_of_its_own():
    envelope = {"specversion": "1.0", "id": "e7", "type": "fm.play", "data": EVENT}
    fields = {"market": "data.market", "type": "data.type"}
    assert seen(decide([envelope], fields=fields)) == SEEN


def test_joined_fields_of_which_some_are_missing():
    records = [
        {"genre": "jazz", "device": {"kind": 4}},
        {"genre": "pop", "device": "unknown"},
        {"device": None},
    ]
    writes = decide(records, fields={"type": "genre+device.kind"}, type_separator="|")
    assert [decision.type for decision in writes.live] == ["jazz|4", "pop|"]
    assert "missing required field `type` at `genre+device.kind`" in causes(writes)[2]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (json.dumps([EVENT, EVENT]).encode(), "Expected `object`, got `array`"),
        (json.dumps(json.dumps(EVENT)).encode(), "Expected `object`, got `str`"),
        (b"\xff\xfe\x00", "malformed"),
        (b'{"type": "caf\xe9"}', "is not UTF-8"),
        (rb'{"type": "\ud83c"}', "is not UTF-8"),
        (b'{"type": NaN}', "`type` nan is not text"),
        (b'{"type": {"a": 1}}', "is not text or a whole number"),
        (with_raw(b'"x": ' + b"[" * 64 + b"]" * 64), "nested deeper than 64"),
        (with_raw(b'"x": ' + b"[" * 200_000), "nested deeper than 64"),
        (with_raw(b'"time": "%s"' % (b"1" * 100_000)), "not ISO 8601"),
    ],
    ids=lambda value: str(value[-30:]),
)
def test_what_is_no_impression_is_a_dead_letter_and_spoils_no_other(value, cause):
    writes = decide([EVENT, value, EVENT])
    assert len(writes.live) == 2
    (letter,) = writes.dead_letters
    assert (letter.offset, letter.value_base64) == (1, value)
    assert cause in letter.cause


VALUES = st.none() | st.text(max_size=3) | st.integers(0, 2**64) | st.floats(0, 2e9) | st.booleans()
EVENTS = st.fixed_dictionaries(
    {"type": st.text(max_size=3)},
    optional=dict.fromkeys(["id", "market", "time", "period", "other"], VALUES),
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(EVENTS)
def test_a_record_means_the_same_alone_and_beside_one_that_needs_translating(event):
    alone, beside = decide([event]), decide([event, None])
    assert alone.live == beside.live
    assert alone.dead_letters == [letter for letter in beside.dead_letters if letter.offset == 0]
