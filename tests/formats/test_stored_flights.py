"""Version 3 of the plan, the changelog and the routed records."""

from pathlib import Path

import pytest

from stream_matcher import Matcher, Plan
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.plan.file import encode_plan
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.service.formats import wire
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.storage.changelog import (
    Checkpoint,
    SavedShard,
    encode_changes,
)
from tests.matching.test_edits import Live, offers, row

HERE = Path(__file__).parent


@pytest.mark.parametrize(("version", "days"), [("v2", [6, 12, 18]), ("v3", [1, 2, 3])])
def test_a_stored_plan_keeps_the_pace_that_it_was_made_with(version, days):
    """A total of 10 in twenty days, where a match costs 3."""
    path = HERE / version / "small-total.plan"
    plan = Plan.read(path)
    assert encode_plan(plan) == path.read_bytes()
    matcher, traffic = Matcher(plan), [day for day in range(1, 21) for _ in range(3)]
    assert [d for d in traffic if matcher.decide("t", time=f"2026-03-{d:02}").advertiser] == days


def test_a_market_goes_on_from_its_stored_flights():
    """`acme` spent 5 in February. In March it spent 19, with one offer open.

    Then it became `ACME`, was renewed, and the id `moved` was adjusted to 40.
    """
    saved = SavedShard(Checkpoint(shards=1))
    saved.apply((HERE / "v3" / "changelog.bin").read_bytes())
    live = Live(row())
    live.allocator = Allocator(Plan.read(HERE / "v3" / "renewed.plan"), feedback=True)
    LiveMarket(saved.markets["market"], live.allocator)
    assert live.allocator.state.adjustments.lost_ms == 1_767_225_600_000

    assert live.settle(["2-0"]) == 1
    live.adjust("moved", 90, id="first")
    assert live.publish(offers(start=-9), row("moved", type="u")).renamed == {"acme": "ACME"}
    ledger = live.allocator.engine.ledger
    assert ledger.by_limit(ledger.used)[-1].tolist() == [250_000_000, 400_000_000]


def test_edits_alone_leave_the_changelog_to_older_workers():
    live = Live(offers())
    live.send(1)
    live.publish(offers("ACME", start=21, end=30))
    publication = wire.Publication("market", "id", "hash", 1, 1, 0, 0, 1)
    saved = LiveMarket.start(publication, live.allocator, None).saved
    assert [record[0] for record in encode_changes(list(saved.all_changes()))] == [2]
    live.adjust("ACME", 1)
    assert [record[0] for record in encode_changes(list(saved.all_changes()))] == [3]


def test_a_stored_adjustment():
    record = bytes.fromhex((HERE / "v3" / "adjust.hex").read_text())
    spends = {"a": Spend(3, None, True), "b": Spend(None, 25_000_000, False)}
    assert wire.decode_routed(record) == wire.Adjust("site", "id", spends)
