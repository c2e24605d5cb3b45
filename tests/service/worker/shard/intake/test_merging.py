import numpy as np
import pytest

from stream_matcher.service.formats import wire
from stream_matcher.service.worker.router.frontier import Position, Progress, read_bookmark
from stream_matcher.service.worker.shard.intake import merging
from stream_matcher.service.worker.shard.intake.merging import Merger, merge_order


def pack(partition, first_offset, times_ms, topic_id="id"):
    count = len(times_ms)
    numbers = np.column_stack([np.arange(count) + first_offset, times_ms, times_ms]).astype("<i8")
    source = wire.Source("impressions", topic_id, partition, False)
    return wire.Pack(
        source, 0, numbers.tobytes(), ["m"] * count, [None] * count, [b"{}"] * count, {}
    )


def taken(merger):
    return [(p.source.partition, offset) for p in merger.take() for offset in p.offsets.tolist()]


def test_repeats_are_dropped_but_a_new_topic_of_the_same_name_is_not():
    merger = Merger({"id/0": 1})
    for each in pack(0, 0, [1, 1, 1]), pack(0, 1, [1, 1, 1]), pack(0, 0, [1], topic_id="new"):
        merger.add(each, 0, 10)
    merger.advance(wire.NO_BACKLOG)
    assert taken(merger) == [(0, 1), (0, 2), (0, 3), (0, 0)]


def test_records_wait_for_their_time_and_recovery_finds_them():
    merger = Merger({})
    merger.add(pack(0, 0, [10]), 5, 10)
    merger.add(pack(1, 0, [10, 20, 30]), 6, 10)
    merger.advance(20)
    assert (taken(merger), merger.first_held_offset) == ([(0, 0), (1, 0)], 6)

    assert not merger.is_stalled
    merger.advance(20)
    assert (merger.is_stalled, merger.oldest_held_ms) == (True, 20)

    recovered = Merger(dict(merger.released))
    recovered.add(pack(1, 0, [10, 20, 30]), 6, 10)
    recovered.advance(31)
    assert (taken(recovered), recovered.first_held_offset) == ([(1, 1), (1, 2)], None)


def test_what_is_held_is_bounded():
    merger = Merger({})
    for offset in range(10):
        merger.add(pack(0, offset, [offset]), offset, merging.MAX_HELD_BYTES // 4)
    assert taken(merger) == [(0, offset) for offset in range(6)]


@pytest.mark.parametrize(
    ("sources", "merge_ms", "periods", "expected"),
    [
        ([0, 0, 1, 1], [1, 4, 2, 3], [0, 0, 0, 0], [0, 2, 3, 1]),
        ([0, 0, 1, 1], [7, 7, 7, 7], [0, 1, 0, 1], [0, 2, 1, 3]),  # one millisecond, two periods
        ([0, 0, 1], [5, 1, 3], [1, 0, 0], [2, 0, 1]),  # a source's own order always stands
    ],
)
def test_merge_order(sources, merge_ms, periods, expected):
    columns = np.array([[0] * len(sources), sources, merge_ms, periods])
    assert merge_order(*columns).tolist() == expected


def test_only_a_partition_that_runs_ahead_is_paused():
    progress = Progress(wire.Source("impressions", "id", 0, False), Position())
    progress.add(last_merge_ms=50, size_bytes=100)
    progress.pace(watermark_ms=10, max_lead_bytes=99)
    assert progress.is_paused
    progress.pace(watermark_ms=50, max_lead_bytes=99)  # the others wait for this one
    assert not progress.is_paused


def test_bookmarks():
    source, routed = wire.Source("impressions", "id", 0, False), Position(7, 9, 60)
    progress = Progress(source, routed, backlog=0, last_merge_ms=50)
    position, bookmark = read_bookmark(progress.bookmark(now_ms=1000))
    assert (position, bookmark.frontier_at(1100), bookmark.frontier_at(60_000)) == (routed, 50, 0)
    assert read_bookmark((4, "")) == read_bookmark((4, "reset")) == (Position(offset=4), None)
