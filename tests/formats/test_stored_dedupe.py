"""Version 2 of the plan and of the changelog, which a market with `dedupe` writes."""

from pathlib import Path

import pytest

from stream_matcher import InputError, Plan
from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.plan.file import NEWEST_VERSION, decode_plan, encode_plan
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.storage.changelog import Checkpoint, SavedShard
from stream_matcher.times.grammar import parse_time
from tests.deciding import decide

V2 = Path(__file__).with_name("v2")


def test_a_stored_plan_keeps_its_settings_and_its_bytes():
    plan = Plan.read(V2 / "dedupe.plan")
    settings = plan.market.settings
    assert (plan.hash, settings.dedupe_ms, settings.dedupe_limit) == ("72eaddae011f", 600_000, 3)
    assert encode_plan(plan) == (V2 / "dedupe.plan").read_bytes()
    assert encode_plan(plan).startswith(b"stream-matcher plan 2\n")


def test_a_plan_of_a_newer_format_is_refused():
    newer = b"plan %d\n" % (NEWEST_VERSION + 1)
    with pytest.raises(InputError, match="upgrade"):
        decode_plan((V2 / "dedupe.plan").read_bytes().replace(b"plan 2\n", newer))


def test_a_market_goes_on_from_its_stored_ids():
    """It decided a and b at 09:30, and c and é at 09:31, which evicted a. Then came a new plan."""
    saved = SavedShard(Checkpoint(shards=1))
    for line in (V2 / "dedupe-changelog.hex").read_text().split():
        saved.apply(bytes.fromhex(line))
    allocator = Allocator(Plan.read(V2 / "dedupe.plan"))
    LiveMarket(saved.markets["tiny"], allocator)

    times_ms = [parse_time(f"2026-03-01T09:{minute}Z") for minute in (40, 41, 42, 31)]
    decisions = decide(allocator, ["b", "é", "c", "a"], ["t"] * 4, times_ms, NO_PERIOD, now_ms=0)
    assert [decision.position for decision in decisions] == [None, None, 4, 5]
