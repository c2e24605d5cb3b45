"""The ids of `dedupe` on their way through the changelog."""

import numpy as np
import pytest

from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.matching.allocator import Allocator
from stream_matcher.service.formats.wire import Publication
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.storage.changelog import (
    Checkpoint,
    SavedShard,
    encode_changes,
)
from tests.deciding import decide
from tests.small_markets import HOUR_MS, tiny_plan

MAX_RECORD_BYTES = 5000


def fresh(plan):
    return Allocator(plan)


class SavedAsItGoes:
    """A market whose every step is committed to a changelog in memory."""

    def __init__(self, **settings):
        self.records, self.live = [], None
        self.switch(**settings)

    def commit(self, changes):
        records = list(encode_changes([*changes, Checkpoint(1)], MAX_RECORD_BYTES))
        assert max(map(len, records)) <= MAX_RECORD_BYTES
        self.records += records
        return sum(map(len, records))

    def switch(self, capacity=10**6, **settings):
        self.plan = tiny_plan({"a": capacity}, **{"dedupe_ms": HOUR_MS} | settings)
        publication = Publication("tiny", "id", self.plan.hash, 0, 0, 0, 0, 0)
        self.live = LiveMarket.start(publication, fresh(self.plan), self.live)
        return self.commit(self.live.saved.all_changes(has_saved_ids=True))

    def decide(self, ids, times_ms=0):
        names = list(map(str, ids))
        decisions = decide(
            self.live.allocator, names, ["t"] * len(names), times_ms, NO_PERIOD, now_ms=0
        )
        self.committed_bytes = self.commit(self.live.saved.new_changes())
        return [decision.reason == "duplicate" for decision in decisions]

    def snapshot(self, is_trimmed):
        self.records = [] if is_trimmed else self.records
        self.commit(self.live.saved.all_changes())

    def recover(self, has_plan=True):
        saved = SavedShard(Checkpoint(1))
        for record in self.records:
            saved.apply(record)
        self.live = LiveMarket(saved.markets["tiny"], fresh(self.plan) if has_plan else None)


@pytest.mark.parametrize("limit", [300, 10**6])
def test_recoveries_snapshots_and_new_plans_change_no_answer(limit):
    rng, settings = np.random.default_rng(limit), {"dedupe_ms": 12_000, "dedupe_limit": limit}
    ids = np.arange(40_000) - rng.integers(0, 2, 40_000) * rng.geometric(1 / 3000, 40_000)
    expected = SavedAsItGoes(**settings).decide(ids, np.arange(len(ids)))
    market, found = SavedAsItGoes(**settings), []
    for rows in np.split(np.arange(len(ids)), np.sort(rng.integers(0, len(ids), 80))):
        found += market.decide(ids[rows], rows)
        if rng.random() < 0.2:
            market.snapshot(is_trimmed=rng.random() < 0.5)
        if rng.random() < 0.3:
            market.switch(capacity=rng.integers(1, 3), **settings)
        if rng.random() < 0.5:
            market.recover()
    assert found == expected
    assert sum(found) > 500


def test_a_commit_and_a_new_plan_write_no_more_for_a_full_window():
    market = SavedAsItGoes()
    market.decide(range(100_000))
    market.decide(range(-100, 0))
    assert market.committed_bytes < 100 * 16 + 200
    assert market.switch(capacity=5) < 300
    market.recover()
    assert all(market.decide(range(-100, 100_000)))


def test_ids_outlast_a_plan_that_is_lost():
    market = SavedAsItGoes()
    market.decide("x")
    market.recover(has_plan=False)
    market.switch(capacity=5)
    market.recover()
    assert market.decide("xy") == [True, False]


def test_only_dedupe_writes_version_2():
    market = SavedAsItGoes(dedupe_ms=None)
    market.decide("xx")
    assert {record[0] for record in market.records} == {1}
    market.switch()
    market.decide("x")
    assert market.records[-1][0] == 2

    market.switch(dedupe_ms=None)
    market.recover()
    market.snapshot(is_trimmed=True)
    assert {record[0] for record in market.records} == {1}
