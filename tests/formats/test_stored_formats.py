"""What a release stored must open in every later one. Add samples; never rewrite them."""

import hashlib
import json
from pathlib import Path

import pytest

from stream_matcher import InputError, Matcher, Plan
from stream_matcher.matching.allocator import Allocator
from stream_matcher.planning.planner import POLICIES
from stream_matcher.service.formats import wire
from stream_matcher.service.worker.router.frontier import read_bookmark
from stream_matcher.service.worker.settings import WorkerSettings
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.shard import RoutedRecord, Shard
from stream_matcher.service.worker.shard.storage.changelog import (
    NEWEST_VERSION,
    Checkpoint,
    SavedShard,
)

V1 = Path(__file__).with_name("v1")
DECIDED = json.loads((V1 / "decisions.json").read_text())


@pytest.mark.parametrize("policy", DECIDED["plans"])
def test_a_stored_plan_keeps_its_hash_and_its_decisions(policy):
    plan = Plan.read(V1 / f"{policy}.plan")
    matcher = Matcher(plan)
    decisions = [matcher.decide(name, period=row // 5) for row, name in enumerate(DECIDED["types"])]
    advertisers = "".join(decision.advertiser or "-" for decision in decisions)
    assert {"hash": plan.hash, "advertisers": advertisers} == DECIDED["plans"][policy]


@pytest.mark.parametrize("path", sorted(V1.glob("*.plan")), ids=lambda path: path.name)
def test_a_stored_plan_is_written_as_it_was_read(path, tmp_path):
    """So a plan that uses nothing new has the hash that it had, and older workers can read it."""
    Plan.read(path).write(tmp_path / "copy.plan")
    assert (tmp_path / "copy.plan").read_bytes() == path.read_bytes()


def test_the_samples_of_version_1_are_as_they_were_released():
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(V1.iterdir())))
    assert digest.hexdigest()[:16] == "7ac656e99bc1e17e"


def test_every_kind_of_rule_has_a_sample():
    sampled = {type(Plan.read(path).rule) for path in V1.parent.glob("*/*.plan")}
    assert sampled == {policy.rule for policy in POLICIES.values()}


@pytest.mark.parametrize("kept_bytes", [0, 10, 30, 200, -1])
def test_a_truncated_plan_is_named(tmp_path, kept_bytes):
    (tmp_path / "cut.plan").write_bytes((V1 / "ew.plan").read_bytes()[:kept_bytes])
    with pytest.raises(InputError, match=r"cut\.plan: (the plan is corrupt|this is not a plan)"):
        Plan.read(tmp_path / "cut.plan")


def test_a_shard_goes_on_from_a_stored_changelog_and_routed_topic():
    saved = SavedShard(Checkpoint(shards=6))
    saved.apply((V1 / "changelog.bin").read_bytes())
    assert saved.checkpoint == Checkpoint(6, 7, 8, {"topic/0": 9})
    (market,) = saved.markets.values()
    assert market.state.departed.spent == {"gone": 1}

    allocator = Allocator(Plan.read(V1 / "offers.plan"), feedback=True)
    shard = Shard({}, saved.checkpoint, WorkerSettings())
    shard.add(LiveMarket(market, allocator))
    assert allocator.engine.ledger.matches.tolist() == [1, 0, 0]
    assert allocator.settle("1", True) is None
    late = allocator.settle("2", True)
    assert (late.period, late.status, late.value) == (4, "matched", 3)

    messages = map(wire.decode_routed, map(bytes.fromhex, (V1 / "routed.hex").read_text().split()))
    writes = shard.process([RoutedRecord(at, 1, m) for at, m in enumerate(messages, 6)], now_ms=0)
    assert [(d.id, d.period, d.position, d.advertiser) for d in writes.live] == [("5", 5, 2, "b")]
    assert [letter.offset for letter in writes.dead_letters] == [10]
    assert [(s.id, s.reason) for s in writes.settlements] == [("3", "retired")]


def test_a_stored_bookmark():
    text = '{"topic_id":"topic","frontier_ms":50,"caught_up_ms":null,"format":1}'
    position, bookmark = read_bookmark((9, text))
    assert (position.offset, bookmark.topic_id, bookmark.frontier_at(10**12)) == (9, "topic", 50)


def test_a_bookmark_of_a_newer_format_is_refused_whatever_its_fields():
    with pytest.raises(wire.NewerFormat, match=r"format 2.*upgrade"):
        read_bookmark((9, '{"topic":["another","shape"],"format":2}'))


def test_state_of_a_newer_format_is_refused():
    newer = bytes([NEWEST_VERSION + 1])
    with pytest.raises(wire.NewerFormat, match="upgrade"):
        SavedShard(Checkpoint(1)).apply(newer + (V1 / "changelog.bin").read_bytes()[1:])
