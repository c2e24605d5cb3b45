"""The last line of defence. No input reaches it, so these tests plant a defect."""

import sys

import pytest

from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.rule import UNIT
from stream_matcher.matching.state.ledger import Overspend
from tests import deciding
from tests.service.harness import PATIENCE_S, Site
from tests.small_markets import tiny_plan

# A worker whose ledger gains room that no capacity backs, before each batch.
DEFECTIVE_WORKER = """
from stream_matcher.cli.main import main
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.rule import UNIT

def decide(self, *arguments, sound=Engine.decide, **options):
    self.ledger.room[:] += UNIT
    return sound(self, *arguments, **options)

Engine.decide = decide
main()
"""


def decide(allocator, ids, periods=NO_PERIOD):
    return deciding.decide(allocator, list(ids), ["t"] * len(ids), 0, periods, now_ms=0)


def test_an_overspend_is_found_though_its_period_ends_in_the_same_batch():
    allocator = Allocator(tiny_plan({"a": 0, "b": 1}))
    decide(allocator, "x")
    allocator.engine.ledger.room[1] += UNIT
    with pytest.raises(Overspend, match=r"market 'tiny' .* advertiser 'b'"):
        decide(allocator, "yz", periods=[0, 1])


def test_an_offer_made_on_false_room_is_not_charged():
    allocator = Allocator(tiny_plan({"a": 1}, probability=0.5), feedback=True)
    decide(allocator, "x")
    allocator.engine.ledger.room[0] += UNIT
    assert decide(allocator, "y")[0].status == "offered"
    assert [allocator.settle(name, True).reason for name in "xy"] == [None, "no_capacity"]


def test_a_worker_exits_rather_than_commit_an_overspend(broker, tmp_path):
    with Site(broker, tmp_path, partitions=1) as site:
        worker = site.start_worker(command=[sys.executable, "-c", DEFECTIVE_WORKER])
        site.publish(tiny_plan({"acme": 1}))
        site.send([{"market": "tiny", "type": "t"}])
        site.decisions(1)
        site.send([{"market": "tiny", "type": "t"}])
        assert worker.process.wait(PATIENCE_S) == 1
        assert "spent more than the capacity or budget of advertiser 'acme'" in worker.log

        site.start_worker()
        assert [d["reason"] for d in site.decisions(2)] == [None, "no_capacity"]
