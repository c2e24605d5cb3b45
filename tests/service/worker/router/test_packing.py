import json

import pytest

from stream_matcher.service.formats import wire
from tests.service.in_process import Record, causes, decide, input_batch, process, route
from tests.small_markets import tiny_plan

EVENT = {"market": "tiny", "type": "t"}
PARENT, STATE = ("traceparent", b"00-4bf9-00f0-01"), ("tracestate", b"ads=\xff")


def passed(writes, max_bytes=900_000):
    return [headers[1:] for headers in writes.live.records(max_bytes).headers]  # after `time_ms`


def test_trace_headers_stay_with_their_impression():
    records = [
        Record(EVENT | {"market": "other"}, headers=(STATE,)),
        Record(EVENT | {"id": "a"}, headers=(("cookie", b"private"), STATE, PARENT)),
        Record(b"bad", headers=(PARENT,)),
        Record(EVENT | {"period": 10**6}, headers=(PARENT,)),
        Record(EVENT | {"id": "b"}),
        Record(EVENT | {"id": "c"}, headers=(PARENT, ("traceparent", None))),
    ]
    writes = decide(records, tiny_plan({"a": 1}))
    ids = [decision.id for decision in writes.live]
    assert dict(zip(ids, passed(writes), strict=True)) == {
        "0-0": [STATE],
        "a": [PARENT, STATE],
        "b": [],
        "c": [("traceparent", None)],
    }


def test_other_headers_can_be_chosen_and_one_past_the_limit_is_left_out():
    headers = (PARENT, ("baggage", b"x" * 20_000), ("b3", b"1"))
    writes = decide([Record(EVENT, headers=headers)], pass_headers=("baggage", "b3"))
    assert passed(writes) == [[("b3", b"1")]]


def test_headers_give_way_where_the_topic_takes_only_small_records():
    records = [
        Record(EVENT, headers=(PARENT,)),
        Record(EVENT, headers=(("tracestate", b"x" * 9000),)),
    ]
    assert passed(decide(records), max_bytes=8000) == [[PARENT], []]


def test_a_dead_letter_of_the_shard_holds_what_the_producer_wrote():
    value = json.dumps({"ad": {"slot": "t"}, "time": "2999-01-01"}).encode()
    (letter,) = decide([value], fields={"type": "ad.slot"}).dead_letters
    assert "ahead of the router's clock" in letter.cause
    assert (letter.value_base64, letter.truncated) == (value, False)


@pytest.mark.parametrize("limit", [10_000, 200_000])
def test_a_record_that_the_routed_topic_cannot_hold_is_still_decided(limit):
    large = EVENT | {"page": "x" * 300_000}
    batch = input_batch([large, b"?" * 300_000, large | {"time": "noon"}])
    routed = route(batch, max_record_bytes=limit)
    assert max(map(len, routed)) <= limit
    writes = process(routed)
    assert [decision.id for decision in writes.live] == ["0-0"]
    assert [(letter.offset, letter.truncated) for letter in writes.dead_letters] == [
        (1, True),
        (2, True),
    ]


def test_a_batch_that_was_not_unpacked_is_a_dead_letter():
    batch = input_batch([EVENT, b"", EVENT])
    batch.fetched.rejected[1] = "the batch of offsets 1 to 1 is too large"
    writes = process(route(batch))
    assert causes(writes) == batch.fetched.rejected
    assert len(writes.live) == 2


def test_our_own_events_are_routed_unchanged():
    batch = input_batch([Record(EVENT | {"more": [1]}, headers=(("cookie", b"private"),))])
    pack = wire.decode_routed(*route(batch))
    assert (pack.values, pack.originals, pack.headers) == (batch.fetched.values, [], [])


def test_an_outcome_for_a_market_with_no_plan_is_a_dead_letter():
    outcome = {"id": "click-3", "success": True}
    records = [Record(outcome, key=b"click-3"), Record(outcome, key=b"tiny")]
    writes = process(route(input_batch(records, is_outcomes=True)), tiny_plan({"a": 1}))
    assert list(causes(writes)) == [0]
    assert "no plan has the market 'click-3'" in causes(writes)[0]
    assert writes.ignored_outcomes == {"": 1, "tiny": 1}


def test_a_mapped_outcome_settles_its_offer():
    options = {"market": "tiny", "fields": {"outcome.id": "@key", "outcome.success": "ad.clicked"}}
    impressions = route(input_batch([EVENT | {"id": 41}]), **options)
    clicks = input_batch([Record({"ad": {"clicked": 1}}, key=b"41")], is_outcomes=True)
    writes = process(impressions + route(clicks, **options), tiny_plan({"a": 1}, probability=0.5))
    assert [(settled.id, settled.status) for settled in writes.settlements] == [("41", "matched")]
