"""The ways that work on whole batches give the very bytes that the plain ways do."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_matcher import Plan
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.model import Settings, build_market
from stream_matcher.matching import decisions
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.loop import loop
from stream_matcher.numerics import ahead
from stream_matcher.planning.planner import plan
from stream_matcher.service.kafka import writer
from stream_matcher.service.kafka.cluster import Partition
from stream_matcher.service.kafka.reader import Fetched, read_batches
from stream_matcher.service.worker import warm_up
from stream_matcher.service.worker.shard.writes import Matches
from stream_matcher.times import grammar as times
from tests.deciding import decide
from tests.service.kafka.test_batches import LOG_APPEND_TIME, PACKERS, frame, record
from tests.support import ROOT

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=300)
PARTITION = Partition("topic", 0)

fields = st.none() | st.binary(max_size=200)
headers = st.tuples(st.none() | st.sampled_from([b"", b"trace", b"\xff"]), fields)
records = st.lists(st.tuples(fields, fields, headers, st.integers(0, 2)), max_size=6)
damage = st.none() | st.tuples(st.integers(0), st.binary(max_size=3), st.integers(0, 2))
batches = st.tuples(records, st.sampled_from(sorted(PACKERS)), st.booleans(), damage)


@SEEDED
@given(st.lists(batches, max_size=4), st.integers(0, 5))
def test_reading_sound_and_damaged_batches(drawn, position):
    data, offset = b"", 0
    for contents, packer, is_appended, harm in drawn:
        payload = b"".join(record(delta, *each) for delta, each in enumerate(contents))
        if harm and payload:
            at, put, cut = harm[0] % len(payload), *harm[1:]
            payload = payload[:at] + put + payload[at + cut :]
        code, pack = PACKERS[packer]
        data += frame(
            offset, bytes(pack(payload)), len(contents), code | LOG_APPEND_TIME * is_appended
        )
        offset += len(contents)
    plain, hot = (Fetched(PARTITION, position, position) for _ in range(2))
    for fetched in plain, hot:
        read_batches(fetched, data, [], 1 << 20, with_headers=True, is_hot=fetched is hot)
    assert hot == plain


def sample_plan(**market_settings):
    market = build_market(
        'é"\n',
        ["a\\", "b\u2028"],
        ["t", "ü\t"],
        [0, 1, 1],
        [0, 0, 1],
        weight=[1e-7, 2, 1 / 3],
        probability=[1, 0.5, 1],
        limits=3,
        settings=Settings(**market_settings),
    )
    return plan(market, "greedy")


PLANS = [sample_plan(), sample_plan(period_ms=1000, dedupe_ms=500, timezone="Asia/Kolkata")]
ids = st.sampled_from(["", "7", "é😀", "x" * 300]) | st.text(max_size=3)
impressions = st.lists(
    st.tuples(ids, st.sampled_from(["t", "ü\t", '"?']), st.integers(0, 4000)), min_size=1
)


@SEEDED
@given(
    st.lists(st.tuples(st.sampled_from(PLANS), impressions), min_size=1, max_size=3),
    st.integers(1, 2000),
    st.booleans(),
)
def test_writing_decisions(parts, max_bytes, transactional):
    matches = Matches()
    for made, drawn in parts:
        names, types, times_ms = map(list, zip(*drawn, strict=True))
        allocator = Allocator(made, feedback=transactional)
        batch = Impressions.of(types, names, time_ms=times_ms, period=np.array(times_ms) // 900)
        matches.add(allocator.decide(batch), batch, [])
    cluster = SimpleNamespace(batch_limits={"topic": SimpleNamespace(size_bytes=max_bytes)})
    plain, hot = (writer.Outbox(cluster, transactional=transactional) for _ in range(2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "now_ms", lambda: 1_780_000_000_000)
        patch.setattr(decisions, "LEAST_FOR_COLUMNS", 3)
        plain.extend(PARTITION, *matches.records(max_bytes))
        if (spans := matches.spans()) is None:
            assert any(c in '"\\' or c < " " for decision in matches for c in decision.id)
            return
        hot.extend_at_once(PARTITION, spans)
    assert hot.counts == plain.counts
    for pair in zip(hot.batches[PARTITION], plain.batches[PARTITION], strict=True):
        for batch in pair:
            batch.set_producer_state(7, 3, 11)
        assert bytes(pair[0].build()) == bytes(pair[1].build())


two_digits = st.integers(0, 61).map("{:02}".format)
iso = st.builds(
    "{}-{}-{}T{}:{}:{}{}Z".format,
    st.sampled_from(["0000", "1969", "2026", "2028", "9999"]),
    st.sampled_from(["02", "12", "13"]),
    st.sampled_from(["00", "01", "29", "31"]),
    st.sampled_from(["00", "23", "24"]),
    two_digits,
    two_digits,
    st.sampled_from(["", ".5", ".0009", ".123456"]),
)
epochs = st.floats(0.9e9, 1.1e10) | st.floats(0.9e12, 1.1e13)


@SEEDED
@given(st.lists(iso, min_size=1, max_size=2) | st.lists(epochs, min_size=1, max_size=2))
def test_reading_times(values):
    for read_all in times.parse_times_with_offsets, times.parse_recent_epochs:
        if (times_ms := read_all(values)) is not None:
            assert times_ms.tolist() == list(map(times.parse_time, values))


@pytest.mark.slow
def test_no_stored_plan_needs_code_that_a_worker_s_warm_up_leaves_out():
    for job in warm_up.JOBS:
        ahead.run(job)
    ready = len(loop.decide_all.signatures)
    for path in (ROOT / "tests/formats").glob("*/*.plan"):
        allocator = Allocator(Plan.read(path), feedback=True)
        decide(allocator, ["id"], [allocator.plan.market.types[0]], 1_780_000_000_000, 0, now_ms=0)
    assert len(loop.decide_all.signatures) == ready
