"""Version 2 of the plan, the changelog and the routed records, and version 1 of the witness."""

import json
from pathlib import Path

import pytest

from stream_matcher import Matcher, Plan
from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.plan.file import encode_plan
from stream_matcher.service.formats import wire
from stream_matcher.service.worker.router.frontier import read_bookmark
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.storage import witness
from stream_matcher.service.worker.shard.storage.changelog import Checkpoint, SavedShard
from stream_matcher.service.worker.shard.storage.loss import Loss
from stream_matcher.times.grammar import parse_time
from tests.deciding import decide

V2 = Path(__file__).with_name("v2")
DECIDED = json.loads((V2 / "decisions.json").read_text())


@pytest.mark.parametrize("name", DECIDED["plans"])
def test_a_stored_plan_keeps_its_bytes_and_its_decisions(name):
    """One has a history. The others have rules, money, flights and so several stages."""
    plan = Plan.read(V2 / f"{name}.plan")
    assert encode_plan(plan) == (V2 / f"{name}.plan").read_bytes()
    matcher, types = Matcher(plan), DECIDED["types"]
    start_ms, step_ms = parse_time("2026-03-27T00:00Z"), 10 * 60_000
    decisions = [
        matcher.decide(types[n % len(types)], time=start_ms + n * step_ms) for n in range(700)
    ]
    advertisers = "".join((decision.advertiser or "-")[0] for decision in decisions)
    assert {"hash": plan.hash, "advertisers": advertisers} == DECIDED["plans"][name]


def test_a_market_goes_on_from_its_stored_money():
    """`a` pays 0.25 of its 0.50 a day. It has one match and one offer on 27 March.

    Then came a plan without `b`, which had one match, and the next day, with a match for `a`.
    """
    saved = SavedShard(Checkpoint(shards=1))
    saved.apply((V2 / "changelog.bin").read_bytes())
    assert saved.checkpoint.loss == Loss(5, 6, {"lost": 2}, True, {"retired"})
    allocator = Allocator(Plan.read(V2 / "money.plan"), feedback=True)
    LiveMarket(saved.markets["site"], allocator)
    assert allocator.state.accounts.by_advertiser["b"][0].total_money == 1_000_000

    late = allocator.settle("open", True)
    assert (late.period[:10], late.status, late.value) == ("2026-03-27", "matched", 0.25)
    time_ms = parse_time("2026-03-28T12:00Z")
    decisions = decide(allocator, ["x", "y"], ["t", "t"], time_ms, NO_PERIOD, now_ms=0)
    assert [decision.status for decision in decisions] == ["offered", "unmatched"]


def test_a_stored_rewind():
    record = bytes.fromhex((V2 / "routed.hex").read_text())
    assert wire.decode_routed(record) == wire.Rewind(wire.Source("in", "id", 3, False), 50)


def test_a_stored_bookmark_of_a_rewound_partition():
    text = (
        '{"topic_id":"id","frontier_ms":50,"caught_up_ms":null,"format":1,'
        '"rewound_ms":7,"newest_ms":8}'
    )
    _, bookmark = read_bookmark((9, text))
    assert (bookmark.rewound_ms, bookmark.newest_ms) == (7, 8)


def test_a_stored_witness():
    text = (
        '{"changelog_id":"c","changelog_end":4,"routed_id":"r","resume_offset":5,"read_offset":6,'
        '"released":{"id/0":7},"markets":["news"],"format":1}'
    )
    read = wire.decode_note(text, witness.Witness, witness.FORMAT_VERSION)
    assert read == witness.Witness("c", 4, "r", 5, 6, {"id/0": 7}, ["news"])
