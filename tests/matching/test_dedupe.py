import numpy as np
import pytest

from stream_matcher import Matcher
from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.loop.engine import NO_LIMIT
from stream_matcher.matching.results import COUNT_EVICTED_IDS
from stream_matcher.matching.state.dedupe import ALWAYS_KEPT
from stream_matcher.times.grammar import NO_TIME
from tests import deciding
from tests.small_markets import HOUR_MS, tiny_plan

MINUTE_MS = 60_000


def deduping(capacities=None, **settings):
    return tiny_plan(capacities or {"a": 10**6}, **{"dedupe_ms": 10 * MINUTE_MS} | settings)


def new_allocator(feedback=False, max_period_jump=NO_LIMIT, **settings):
    return Allocator(deduping(**settings), feedback=feedback, max_period_jump=max_period_jump)


def decide(allocator, ids, times_ms=0, periods=NO_PERIOD):
    return deciding.decide(
        allocator, list(map(str, ids)), ["t"] * len(ids), times_ms, periods, now_ms=0
    )


def duplicates(decisions):
    return [decision.reason == "duplicate" for decision in decisions]


def test_a_retry_spends_nothing_and_takes_no_position():
    made = deduping({"a": 2})
    matcher = Matcher(made)
    first, retry, second = (matcher.decide("t", id=name) for name in "xxy")
    assert [(d.advertiser, d.position) for d in (first, second)] == [("a", 0), ("a", 1)]
    assert (retry.status, retry.reason, retry.advertiser) == ("unmatched", "duplicate", None)
    assert (retry.position, retry.value, retry.period, retry.plan) == (None, 0, 0, made.hash)


def test_the_window_runs_from_the_decided_impression_and_includes_its_end():
    times_ms = np.array([0, 9 * MINUTE_MS, 10 * MINUTE_MS, 10 * MINUTE_MS + 1, 11 * MINUTE_MS])
    assert duplicates(decide(new_allocator(), "xxxxx", times_ms)) == [
        False,
        True,
        True,
        False,
        True,
    ]


def test_only_the_two_times_count_and_not_the_traffic_between():
    assert duplicates(decide(new_allocator(), "xyx", [0, HOUR_MS, 0])) == [False, False, True]
    assert duplicates(decide(new_allocator(), "xx", [HOUR_MS, 0])) == [False, False]
    assert duplicates(decide(new_allocator(), "xx", NO_TIME)) == [False, True]


def test_an_impression_that_was_left_unmatched_is_remembered_too():
    matcher = Matcher(deduping())
    assert matcher.decide("other", id="x").reason == "unknown_type"
    assert matcher.decide("t", id="x").reason == "duplicate"


def test_an_impression_with_no_id_is_no_duplicate_and_makes_none():
    matcher = Matcher(deduping())
    decisions = [matcher.decide("t", id=name) for name in ("2", None, None, "3")]
    assert [(d.id, d.status) for d in decisions] == [(name, "matched") for name in "2233"]
    assert duplicates(decide(new_allocator(), ["", ""])) == [False, False]


def test_any_text_is_an_id():
    ids = [" ", "é", "e\u0301", "\ud800", "a" * 1024, "a" * 1023 + "b", "\0", "\0\0"]
    assert duplicates(decide(new_allocator(), ids * 2)) == [False] * len(ids) + [True] * len(ids)


def test_a_retry_is_known_after_a_period_ends_and_ends_none_itself():
    matcher = Matcher(deduping({"a": 1}, period_ms=HOUR_MS))
    matcher.decide("t", id="x", time="2026-03-01T09:59Z")
    assert matcher.decide("t", id="x", time="2026-03-01T10:01Z").period == "2026-03-01T09:00:00Z"
    assert matcher.decide("t", id="y", time="2026-03-01T09:59Z").reason == "no_capacity"
    assert matcher.decide("t", id="z", time="2026-03-01T10:02Z").advertiser == "a"
    assert matcher.decide("t", id="x", time="2026-03-01T10:03Z").reason == "duplicate"


def test_a_new_plan_keeps_the_ids_under_its_own_window_unless_it_has_none():
    matcher = Matcher(deduping())
    matcher.decide("t", id="x", time="2026-03-01T09:00Z")
    matcher.switch(deduping({"b": 9}, dedupe_ms=HOUR_MS))
    assert matcher.decide("t", id="x", time="2026-03-01T09:30Z").reason == "duplicate"
    for later in deduping(dedupe_ms=None), deduping():
        matcher.switch(later)
        assert matcher.decide("t", id="x", time="2026-03-01T09:00Z").status == "matched"


def test_a_retry_opens_no_second_offer():
    allocator = new_allocator(feedback=True, probability=0.5)
    assert [d.status for d in decide(allocator, "xx")] == ["offered", "unmatched"]
    assert allocator.settle("x", True).status == "matched"
    assert allocator.settle("x", True) is None


def test_an_impression_that_became_a_dead_letter_may_be_sent_again():
    allocator = new_allocator(max_period_jump=5)
    assert [d.position for d in decide(allocator, "xyy", periods=[1, 99, 1])] == [0, -1, 1]


def test_at_the_limit_the_oldest_go_and_those_within_the_window_are_counted():
    allocator = new_allocator(dedupe_limit=3)
    assert duplicates(decide(allocator, "abcdba")) == [False] * 4 + [True, False]
    assert (len(allocator.state.recent_ids), allocator.engine.counters[COUNT_EVICTED_IDS]) == (3, 2)
    decide(allocator, "xyz", HOUR_MS)
    assert (len(allocator.state.recent_ids), allocator.engine.counters[COUNT_EVICTED_IDS]) == (3, 2)


def test_memory_shrinks_after_a_burst_and_one_wrong_time_does_not_empty_it():
    allocator, burst = new_allocator(), 3 * ALWAYS_KEPT
    decide(allocator, range(burst))
    decide(allocator, ["stray"], 24 * HOUR_MS)
    assert all(duplicates(decide(allocator, range(2, burst))))
    decide(allocator, range(burst, 2 * burst), HOUR_MS * np.arange(25, burst + 25))
    assert len(allocator.state.recent_ids) == ALWAYS_KEPT


@pytest.mark.parametrize("seed", range(3))
def test_any_batching_gives_what_a_plain_dictionary_does(seed):
    rng, count, window_ms = np.random.default_rng(seed), 60_000, 15_000
    ids = np.arange(count) - (rng.random(count) < 0.3) * rng.integers(0, 2 * window_ms, count)
    times_ms = np.sort(rng.integers(0, count, count))
    expected, decided_ms = [], {}
    for name, time_ms in zip(ids.tolist(), times_ms.tolist(), strict=True):
        expected.append(name in decided_ms and abs(time_ms - decided_ms[name]) <= window_ms)
        if not expected[-1]:
            decided_ms[name] = time_ms

    allocator, found = new_allocator(dedupe_ms=window_ms), []
    for rows in np.split(np.arange(count), np.sort(rng.integers(0, count, 10**seed))):
        found += duplicates(decide(allocator, ids[rows], times_ms[rows]))
    assert found == expected
    assert sum(found) > count / 20
    assert len(allocator.state.recent_ids) < window_ms
