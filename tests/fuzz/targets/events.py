"""Impressions and outcomes in JSON, from a record's bytes to its decision or dead letter."""

import json

from tests.service.in_process import Record, input_batch, process, route

MAPPED = {
    "id": "@header.id",
    "market": "@key.site",
    "type": "imp.0.tag+device.kind",
    "time": "day+hour",
    "outcome.id": "@key",
    "outcome.success": "click.paid",
}
SETTINGS = [{}, {"fields": MAPPED}]
# Every field of both kinds, so that it is a good neighbour under any of the settings.
GOOD = {"type": "t", "id": "good", "success": True, "imp": [{"tag": "t"}], "click": {"paid": 1}}
KEY = b'{"site": "news"}'


def seeds():
    own = {"id": 7, "market": "news", "type": "t", "period": "3", "success": "yes"}
    times = ["2026-03-01T09:30+01:00[Europe/Paris]", "0001-01-01T00:00:00Z", 1772357400.5, 20260301]
    for time in times:
        yield b"\0" + json.dumps(own | {"time": time, "floor": float("nan")}).encode()
    yield b'\0{"type": "t", "id": "a", "time": "2026-03-01 09:30:00 UTC", "period": 1}'
    yield b"\1" + json.dumps(GOOD | {"day": "2026-03-01", "hour": 9, "device.kind": 4}).encode()
    yield b"\2\xef\xbb\xbf" + json.dumps(own).encode()
    yield b"\3" + json.dumps(GOOD).encode()


def run(data):
    """The first byte chooses the mapping and the topic."""
    choice = data[0] if data else 0
    is_outcomes = bool(choice & 2)
    record = Record(data[1:], key=data[1:] if choice & 4 else KEY, headers=[("id", data[1:9])])
    batch = input_batch([record, Record(GOOD, KEY)], is_outcomes=is_outcomes)
    writes = process(route(batch, **SETTINGS[choice & 1]))
    # With no plan, an outcome that was read is a dead letter too.
    unread = [d.offset for d in writes.dead_letters if not d.cause.startswith("no plan has")]
    assert unread in ([], [0])
    assert len(writes.live) + len(writes.replayed) + len(writes.dead_letters) == 2
    for output in writes.live, writes.dead_letters:
        list(output.records(max_bytes=10_000).values)
    return not unread
