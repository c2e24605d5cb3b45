"""Kafka loses a shard's records while no worker runs. None of it may become free capacity."""

import json
import time
from collections import Counter
from itertools import count, islice

import pytest

from stream_matcher.service import layout
from tests.service.harness import Site, eventually
from tests.small_markets import HOUR_MS, tiny_plan

CHANGELOG, ROUTED = "stream-matcher-changelog", "stream-matcher-routed"
SHARDS = 5


def names_in(shard):
    return (name for n in count() if layout.shard_of(name := f"m{n}", SHARDS) == shard)


# Each shard meets another loss.
EMPTIED, CUT_SHORT, UNWITNESSED, WHOLE = (next(names_in(shard)) for shard in range(4))
BEHEADED, SURVIVOR = islice(names_in(4), 2)
LOST = [EMPTIED, CUT_SHORT, UNWITNESSED, BEHEADED]
KEPT = [WHOLE, SURVIVOR]


def send(site, market, times, batch, period=0):
    ids = [f"{batch}-{number}" for number in range(times)]
    site.send(
        [{"market": market, "type": "t", "id": i, "period": period} for i in ids], partition=0
    )
    return site.tail("matches").wait_for(1, market=market, id=ids[-1])[-1]


def count_matches(site):
    site.tail("matches").read()
    matches = site.decisions(0, status="matched")
    return Counter((match["market"], match["period"]) for match in matches)


def witness_of(site, shard):
    offset, text = site.group_offset(ROUTED, shard)
    return offset, json.loads(text)


@pytest.fixture(scope="module")
def losses(broker, tmp_path_factory):
    """A site whose markets have spent 6 of 10, and its worker, started after the losses."""
    with Site(broker, tmp_path_factory.mktemp("losses"), partitions=SHARDS) as site:
        site.create_topic(CHANGELOG, SHARDS, {"retention.ms": str(7 * 24 * HOUR_MS)})
        site.publish(tiny_plan({"a": 10}, name=BEHEADED))
        first = site.start_worker()
        send(site, BEHEADED, 6, "before")
        assert first.stop() == 0
        after_beheaded = witness_of(site, 4)[1]["changelog_end"]

        others = {*LOST, *KEPT} - {BEHEADED}
        for name in others:
            site.publish(tiny_plan({"a": 10}, name=name))
        second = site.start_worker()
        for name in others:
            send(site, name, 6, "before")
        assert second.stop() == 0
        assert "has lost state" not in first.log + second.log

        site.delete_records(CHANGELOG, partition=0)
        offset, witness = witness_of(site, 1)  # as if commits had followed that are now gone
        site.set_group_offset(offset, json.dumps(witness | {"changelog_end": 999}), ROUTED, 1)
        site.delete_records(CHANGELOG, partition=2)
        site.set_group_offset(0, "", ROUTED, 2)
        site.delete_records(CHANGELOG, after_beheaded, partition=4)
        yield site, site.start_worker()


def test_the_log_names_what_was_lost_and_how_to_go_on(losses):
    _, worker = losses
    lines = [line for line in worker.log.splitlines() if "has lost state" in line]
    by_shard = {int(line.partition("changelog[")[2][0]): line for line in lines}
    assert by_shard.keys() == {0, 1, 2, 4}
    assert f"of {EMPTIED!r}." in by_shard[0]
    assert f"of {CUT_SHORT!r}." in by_shard[1]
    assert "any market that now has no plan" in by_shard[2]
    assert f"of {BEHEADED!r}." in by_shard[4]
    assert all("Publish each plan again" in line for line in lines)
    assert worker.metric("state_losses_total") == 4


def test_a_plan_published_again_finds_no_capacity_until_the_next_period(losses):
    site, worker = losses
    assert send(site, EMPTIED, 1, "unplanned")["reason"] == "no_plan"
    for name in LOST + KEPT:
        site.publish(tiny_plan({"a": 10}, name=name))
        send(site, name, 10, "after")
    assert count_matches(site) == {(name, 0): 10 if name in KEPT else 6 for name in LOST + KEPT}

    # Neither a restart nor a plan with more capacity forgets the loss.
    worker.kill()
    restarted = site.start_worker("--session-timeout", 2)
    for name in LOST:
        site.publish(tiny_plan({"a": 12}, name=name))
        assert send(site, name, 1, "larger")["status"] == "unmatched"
        send(site, name, 13, "next", period=1)
    assert {name: count_matches(site)[name, 1] for name in LOST} == dict.fromkeys(LOST, 12)
    assert "has lost state" not in restarted.log

    # Only without a witness can a shard not tell what it had decided.
    decided = Counter((decision["market"], decision["id"]) for decision in site.decisions(0))
    assert {market for (market, _), times in decided.items() if times > 1} == {UNWITNESSED}


def test_a_changelog_made_anew_costs_the_current_period_unless_the_market_is_retired(
    broker, tmp_path
):
    hourly, retired = (
        tiny_plan({"a": 1}, name=n, period_ms=HOUR_MS) for n in ("hourly", "retired")
    )
    with Site(broker, tmp_path, partitions=1) as site:

        def status_of(market, name, hours_ahead=0):
            event = {"market": market, "type": "t", "id": name}
            site.send([event | {"time": time.time() + 3600 * hours_ahead}])
            (decision,) = site.decisions(1, market=market, id=name)
            return decision["status"]

        site.publish(hourly)
        site.publish(retired)
        first = site.start_worker()
        assert status_of("hourly", "first") == status_of("retired", "first") == "matched"
        assert first.stop() == 0
        site.delete_topics(CHANGELOG)

        second = site.start_worker("--max-time-ahead", 10_000)
        assert "pending offers of 'hourly', 'retired'." in second.log
        site.run("retire", "retired")
        site.publish(hourly)
        site.publish(retired)
        assert status_of("hourly", "late", hours_ahead=-5) == "unmatched"
        assert status_of("hourly", "next", hours_ahead=1) == "matched"
        assert status_of("retired", "fresh") == "matched"


def test_a_routed_topic_made_anew_keeps_the_spend(broker, tmp_path):
    with Site(broker, tmp_path, partitions=1) as site:
        site.publish(tiny_plan({"a": 10}))
        first = site.start_worker()
        send(site, "tiny", 6, "before")
        eventually(lambda: site.group_offset()[0] == 6, "the router's commit")
        assert first.stop() == 0
        site.delete_topics(ROUTED)

        second = site.start_worker()
        send(site, "tiny", 6, "after")
        assert count_matches(site) == {("tiny", 0): 10}
        assert len(site.decisions(12)) == 12
        assert "routed[0] was made anew" in second.log
