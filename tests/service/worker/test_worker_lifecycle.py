"""Workers that start, stop, share work and meet changed topics. tests/faults has the crashes."""

import os
import signal
import socket
import time
from collections import Counter
from dataclasses import replace

import msgspec
import pytest
from confluent_kafka.admin import NewPartitions

from stream_matcher import Matcher, plan
from stream_matcher.evaluation.generate import demo
from stream_matcher.local import Broker, free_port
from stream_matcher.service import layout
from stream_matcher.service.client.publish import publish
from tests.service.harness import Site, eventually, run_command
from tests.small_markets import HOUR_MS, impressions, tiny_plan

pytestmark = pytest.mark.kafka


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path) as running:
        yield running


def group_members(site):
    (described,) = site.admin.describe_consumer_groups([site.prefix + "stream-matcher"]).values()
    return described.result(30).members


def test_a_restart_with_an_empty_data_folder_goes_on_in_mid_period(site, tmp_path):
    made = plan(demo(600), policy="ew")
    sent = impressions(made.market, periods=2)
    half = len(sent) // 4
    site.publish(made)
    first = site.start_worker("--data", tmp_path / "first")
    site.send(sent[:half], partition=0)
    site.decisions(half)
    assert first.stop() == 0
    assert not group_members(site)

    site.send(sent[half:], partition=0)
    site.start_worker("--data", tmp_path / "second")
    matcher = Matcher(made)
    expected = [
        matcher.decide(event["type"], id=event["id"], period=event["period"]) for event in sent
    ]
    assert site.decisions(len(sent)) == msgspec.to_builtins(expected)


def test_two_workers_charge_a_backlog_to_its_own_periods(site):
    names = [f"market{index}" for index in range(8)]
    for name in names:
        site.publish(tiny_plan({"a": 5}, name=name, period_ms=HOUR_MS))
    workers = [site.start_worker("--session-timeout", 30, wait=False) for _ in range(2)]
    eventually(
        lambda: all(
            "8 input" not in w.log.rpartition("has shards")[2] and w.get("/readyz")[0] == 200
            for w in workers
        )
    )

    # They are frozen, so that both meet the whole backlog. Partition 0 has far the most of it.
    for worker in workers:
        worker.process.send_signal(signal.SIGSTOP)
    start_ms, count = (int(time.time()) // 3600 - 7) * HOUR_MS, 60_000
    site.send(
        (
            {"market": names[index % 8], "type": "t", "pad": "x" * 100},
            {
                "timestamp": start_ms + index * (6 * HOUR_MS // count),
                "partition": max(0, index % 13 - 9),
            },
        )
        for index in range(count)
    )
    for worker in workers:
        worker.process.send_signal(signal.SIGCONT)

    per_period = Counter((d["market"], d["period"]) for d in site.decisions(count))
    assert set(per_period.values()) == {count // 8 // 6}
    owned = [
        {s.labels["market"] for s in w.samples() if s.name.endswith("plan_age_seconds")}
        for w in workers
    ]
    assert sorted([*owned[0], *owned[1]]) == names
    assert all(owned)


def test_the_input_topic_may_be_compacted_truncated_grown_and_made_anew(site):
    site.create_topic("impressions", 1, {"cleanup.policy": "compact,delete"})
    site.publish(tiny_plan({"a": 100}))

    def send(ids, partition=0):
        events = [({"type": "t", "id": name}, {"key": name}) for name in ids]
        site.send(events, producer=site.producer(), partition=partition)

    send("abcd")
    site.delete_records("impressions", 2)
    site.start_worker("--market", "tiny")
    site.decisions(2)

    topic = site.prefix + "impressions"
    site.admin.create_partitions([NewPartitions(topic, 3)])[topic].result(30)
    eventually(lambda: len(site.admin.list_topics(topic, 30).topics[topic].partitions) == 3)
    send("ef", partition=2)
    site.decisions(4)

    site.admin.delete_topics([topic])[topic].result(30)
    send("gh")
    assert "".join(d["id"] for d in site.decisions(6)) == "cdefgh"


def test_a_lost_plan_stops_its_market_and_republishing_it_restores_the_spend(site):
    same, other = (tiny_plan({"a": 2}, name=name) for name in ("same", "other"))
    events = [{"market": name, "type": "t"} for name in ("same", "other")]
    site.create_topic("guidance", 1)
    site.publish(same)
    site.publish(other)
    first = site.start_worker()
    site.send(events)
    site.decisions(2)
    first.stop()
    site.delete_records("guidance")

    second = site.start_worker()
    site.send(events)
    site.decisions(2, reason="no_plan")
    assert second.metric("plans_refused_total") == 2

    site.publish(same)
    site.publish(tiny_plan({"a": 3}, name="other"))
    site.send([*events, *events, *(event | {"period": 1} for event in events)], partition=0)
    assert [d["advertiser"] for d in site.decisions(5, market="same")] == [
        "a",
        None,
        "a",
        None,
        "a",
    ]
    assert [d["advertiser"] for d in site.decisions(5, market="other")] == [
        "a",
        None,
        None,
        None,
        "a",
    ]


def test_a_shard_names_a_transaction_left_open_on_its_output_and_waits_for_its_end(site):
    site.publish(tiny_plan({"a": 5}, name="news"))
    shard = layout.shard_of("news", site.connection.partitions)
    lingering = site.producer(**{"transactional.id": site.prefix})
    lingering.init_transactions(60)
    lingering.begin_transaction()
    site.send([{"id": "aborted"}], "matches", producer=lingering, partition=shard)
    site.send([{"id": "waiting", "market": "news", "type": "t"}])

    worker = site.start_worker(wait=False)
    complaint = f"matches[{shard}]: the transaction at offset 0 is still open"
    eventually(lambda: complaint in worker.log, "a warning")
    assert worker.get("/readyz")[0] == 503
    assert not worker.metric("impressions_total")

    lingering.abort_transaction(60)
    assert [decision["id"] for decision in site.decisions(1)] == ["waiting"]


def test_a_changed_number_of_shards_is_refused_until_the_internal_topics_are_made_anew(site):
    site.publish(tiny_plan({"a": 1}))
    worker = site.start_worker("--market", "tiny")
    site.send([{"type": "t", "id": "before"}], partition=0)
    eventually(lambda: site.group_offset()[0] == 1, "the router's commit")
    site.decisions(1)

    routed = site.prefix + "stream-matcher-routed"
    site.admin.create_partitions([NewPartitions(routed, 5)])[routed].result(30)
    assert worker.process.wait(60) == 1
    refused = site.run("worker", "--port", free_port())
    assert refused.returncode == 1
    assert "number of partitions" in refused.stderr

    site.delete_topics("stream-matcher-routed", "stream-matcher-changelog", "guidance")
    publish(replace(site.connection, partitions=5), tiny_plan({"a": 1}))
    site.start_worker("--market", "tiny")
    site.send([{"type": "t", "id": "after"}], partition=0)
    assert sorted(d["id"] for d in site.decisions(2, status="matched")) == ["after", "before"]
    assert len(site.decisions(2)) == 2


def test_the_probes_fail_while_the_broker_is_frozen(tmp_path):
    with Broker() as broker, Site(broker.address, tmp_path, partitions=1) as site:
        worker = site.start_worker("--stuck-after", 2)
        eventually(lambda: worker.get("/healthz")[0] == 200)
        os.kill(broker.pid, signal.SIGSTOP)
        try:
            eventually(lambda: worker.get("/healthz")[0] == worker.get("/readyz")[0] == 503)
            assert "no progress" in worker.get("/healthz")[1]
            assert worker.metric("stalled_seconds") > 2
            assert worker.get("/livez")[0] == 200
        finally:
            os.kill(broker.pid, signal.SIGCONT)
        worker.wait_until_ready()
        assert worker.get("/healthz")[0] == 200


def test_a_worker_that_starts_in_an_outage_says_so_serves_its_probes_and_waits(tmp_path):
    port = free_port()
    with Site(f"127.0.0.1:{port}", tmp_path, partitions=1) as site:
        worker = site.start_worker("--stuck-after", 1, wait=False)
        eventually(lambda: "cannot reach Kafka" in worker.log, "a warning")
        eventually(lambda: worker.get("/healthz")[0] == 503)
        assert "connection refused" in worker.get("/healthz")[1]
        assert (worker.get("/livez")[0], worker.get("/readyz")[0]) == (200, 503)
        assert worker.metric("stalled_seconds", stage="group") > 1

        with Broker(port=port):
            worker.wait_until_ready()
            assert worker.get("/healthz")[0] == 200


def test_a_taken_port_is_one_message(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        failed = site.run("worker", "--port", taken.getsockname()[1])
    assert failed.returncode == 1
    assert failed.stderr.startswith("error: cannot serve on 127.0.0.1")
    assert failed.stderr.count("\n") == 1


def test_an_unreachable_broker_is_named():
    address = f"127.0.0.1:{free_port()}"
    failed = run_command("retire", "news", "--broker", address)
    assert failed.returncode == 1
    assert failed.stderr == f"error: cannot use the Kafka broker at {address}: connection refused\n"
