"""One running worker, with a market of its own for each test."""

import asyncio
import base64
import json
import time
from collections import Counter
from dataclasses import replace
from functools import partial

import msgspec
import numpy as np
import pytest

from stream_matcher import Matcher, plan
from stream_matcher.evaluation.generate import advertising, demo
from stream_matcher.evaluation.optimum import Hindsight
from stream_matcher.matching.plan.file import encode_plan
from stream_matcher.matching.plan.model import renamed
from stream_matcher.service.client.publish import publish_bytes
from stream_matcher.service.worker.monitoring.metrics import Metric
from stream_matcher.sheets.writing import write_market
from tests.service.harness import Site, eventually, run_command
from tests.small_markets import HOUR_MS, impressions, tiny_plan


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    with Site(broker, tmp_path_factory.mktemp("live")) as running:
        running.create_topic("impressions", 3, {"max.message.bytes": "2000000"})
        yield running


@pytest.fixture(scope="module", autouse=True)
def worker(site):
    return site.start_worker()


def events(market, count, **fields):
    return [{"market": market, "type": "t"} | fields for _ in range(count)]


def live_guidance(site, market):
    tail = site.tail("guidance")
    tail.read()
    latest = {message.key(): message.value() for message in tail.messages}
    return [key for key, value in latest.items() if value and key.startswith(f"{market}/".encode())]


def test_impressions_keyed_by_user_get_the_core_s_decisions_and_metrics_agree(site, worker):
    made = renamed(plan(demo(600), policy="vw"), "keyed")
    site.publish(made)
    sent = impressions(made.market, periods=5)
    site.send((event, {"key": f"user{index % 97}"}) for index, event in enumerate(sent))

    decisions = site.decisions(len(sent), market="keyed")
    assert sorted(d["id"] for d in decisions) == sorted(event["id"] for event in sent)
    matcher, by_id = Matcher(made), {event["id"]: event for event in sent}
    replayed = [
        matcher.decide(d["type"], id=d["id"], period=by_id[d["id"]]["period"]) for d in decisions
    ]
    assert decisions == msgspec.to_builtins(replayed)
    assert all(
        m.key().decode() == json.loads(m.value())["id"] for m in site.tail("matches").messages
    )

    for status, count in Counter(d["status"] for d in decisions).items():
        assert worker.metric("impressions_total", market="keyed", status=status) == count
    assert worker.metric("value_total", market="keyed") == pytest.approx(
        sum(d["value"] for d in decisions)
    )
    assert worker.metric("guaranteed_ratio", market="keyed") == made.floor
    assert worker.metric("completed_periods_total", market="keyed") == 4

    last = [d for d in decisions if d["period"] == 4]
    value, arrived = sum(d["value"] for d in last), Counter(d["type"] for d in last)
    optimum = Hindsight(made.market).optimum(np.array([arrived[t] for t in made.market.types]))
    for benchmark, best in (
        ("hindsight", optimum),
        ("lp", made.lp_value * len(last) / made.market.horizon),
    ):
        ratio = partial(worker.metric, "competitive_ratio", market="keyed", benchmark=benchmark)
        eventually(lambda: ratio() == pytest.approx(value / best), benchmark)  # noqa: B023
    exported = {sample.name.removesuffix("_count") for sample in worker.samples()}
    assert {metric.exported_name for metric in Metric} - exported <= {
        Metric.VOLUME_DRIFT_RATIO.exported_name,
        Metric.ADVERTISER_PACE_RATIO.exported_name,
    }


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_compressed_batches(site, codec):
    site.publish(tiny_plan({"a": 100}, name=codec))
    site.send(events(codec, 500), producer=site.producer(**{"compression.type": codec}))
    assert Counter(d["advertiser"] for d in site.decisions(500, market=codec)) == {
        "a": 100,
        None: 400,
    }


def test_aborted_impressions_get_no_decision(site):
    site.publish(tiny_plan({"a": 9}, name="aborted"))
    producer = site.producer(**{"transactional.id": site.prefix})
    producer.init_transactions()
    for name, end in ("no", producer.abort_transaction), ("yes", producer.commit_transaction):
        producer.begin_transaction()
        site.send(events("aborted", 3, id=name), producer=producer, partition=0)
        end()
    assert [d["id"] for d in site.decisions(3, market="aborted")] == ["yes"] * 3


def test_defaults_come_from_the_record(site):
    site.publish(tiny_plan({"a": 1}, name="defaults", period_ms=HOUR_MS, timezone="Asia/Tokyo"))
    record = {"key": "defaults", "partition": 2, "timestamp": 1772357400000}
    site.send(
        [({"type": "t", "extra": [1]}, record), ({"type": "t", "time": "2026-03-01T17:00"}, record)]
    )
    first, late = site.decisions(2, market="defaults")
    partition, offset = map(int, first["id"].split("-"))
    assert (partition, late["id"]) == (2, f"2-{offset + 1}")
    assert first["period"] == late["period"] == "2026-03-01T18:00:00+09:00"


def test_each_bad_record_is_one_dead_letter_and_ends_no_period(site, worker):
    site.publish(tiny_plan({"a": 1}, name="bad"))
    good = b'{"market": "bad", "type": "t", %s}'
    causes = {
        None: "tombstone",
        b"": "empty",
        good % b'"id": "\xff"': "not UTF-8",
        b"[1]": "Expected `object`",
        b'{"type": "t"': "truncated",
        b'{"market": "bad"}': "missing required field `type`",
        good % b'"id": 7.5': "`id` 7.5 is not text or a whole number",
        good % b'"id": "\\ud800 alone"': "not UTF-8",
        good % (b'"id": "%s"' % (b"x" * 2000)): "over 1024 characters",
        good % b'"period": "soon"': "`period` 'soon'",
        good % b'"period": 1e99': "`period` 1e+99",
        good % b'"period": 20000': "over 10000 ahead",
        good % b'"time": "noon"': "not ISO 8601",
        good % b'"time": "2999-01-01"': "ahead of the router's clock",
        good % (b'"deep": %s%s' % (b"[" * 100_000, b"]" * 100_000)): "nested deeper than 64",
        good % (b'"pad": "%s"' % (b"\x01" * 1_500_000)): "too large",
    }
    fine = good % (b'"pad": "%s"' % (b"[" * 400_000))
    site.send([fine, *causes, fine], partition=1)

    assert [d["position"] for d in site.decisions(2, market="bad")] == [0, 1]
    letters = sorted(site.tail("dead-letters").wait_for(len(causes)), key=lambda d: d["offset"])
    for letter, (value, cause) in zip(letters, causes.items(), strict=True):
        assert cause in letter["cause"]
        assert base64.b64decode(letter["value_base64"]) == (value or b"")[: 512 << 10]
        assert (letter["topic"], letter["partition"]) == (site.prefix + "impressions", 1)
    assert [letter["truncated"] for letter in letters].count(True) == 1
    assert worker.metric("dead_letters_total") == len(causes)


def test_unknown_types_and_markets_add_no_series(site, worker):
    site.publish(tiny_plan({"a": 1}, name="known"))
    site.send(events("known", 1))
    site.decisions(1, market="known")
    site.send({"market": "known", "type": f"type{index}"} for index in range(2000))
    site.send({"market": f"stray{index}", "type": "stray"} for index in range(2000))
    site.decisions(2000, market="known", reason="unknown_type")
    stray = site.decisions(2000, type="stray")[0]
    assert (stray["reason"], stray["period"], stray["position"], stray["plan"]) == (
        "no_plan",
        None,
        None,
        None,
    )
    assert worker.metric("impressions_total", market="") >= 2000
    labels = {value for sample in worker.samples() for value in sample.labels.values()}
    assert not [label for label in labels if label.startswith(("stray", "type"))]


def test_a_new_plan_keeps_the_spend_and_retiring_removes_everything(site, worker):
    first, second = (tiny_plan({"a": capacity}, name="switch") for capacity in (2, 3))
    for step, made in enumerate([first, first, second], 1):
        site.publish(made)
        site.send(events("switch", 2))
        decisions = site.decisions(2 * step, market="switch")
    assert [d["advertiser"] for d in decisions] == ["a", "a", None, None, "a", None]
    assert [d["plan"] for d in decisions] == [first.hash] * 4 + [second.hash] * 2
    eventually(lambda: len(live_guidance(site, "switch")) == 2, "one chunk and one manifest")

    assert site.run("retire", "switch").returncode == 0
    site.send(events("switch", 1))
    assert site.decisions(7, market="switch")[-1]["reason"] == "no_plan"
    assert not [s for s in worker.samples() if s.labels.get("market") == "switch"]
    eventually(lambda: not live_guidance(site, "switch"), "the chunks' deletion")


def test_a_plan_of_many_chunks(site):
    made = renamed(plan(advertising(100_000), policy="greedy"), "large")
    site.publish(made)
    site.send([{"market": "large", "type": made.market.types[0]}])
    assert site.decisions(1, market="large")[0]["plan"] == made.hash
    eventually(lambda: len(live_guidance(site, "large")) > 3, "several chunks")


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("corrupt", lambda data: data[:-1] + b"\xff", "checksum"),
        ("newer", lambda data: data.replace(b"plan 1\n", b"plan 99\n"), "upgrade"),
    ],
)
def test_a_bad_plan_is_refused_and_the_old_one_stays(site, worker, name, damage, cause):
    old, new = (tiny_plan({"a": capacity}, name=name) for capacity in (1, 2))
    refused = worker.metric("plans_refused_total")
    site.publish(old)
    asyncio.run(publish_bytes(site.connection, name, new.hash, damage(encode_plan(new))))
    site.send(events(name, 1))
    assert site.decisions(1, market=name)[0]["plan"] == old.hash
    assert worker.metric("plans_refused_total") == refused + 1
    assert cause in worker.log


def test_outcomes_and_timeouts_settle_offers(site, worker):
    site.publish(tiny_plan({"a": 2}, name="offers", probability=0.5, offer_timeout_ms=3000))
    site.send([{"market": "offers", "type": "t", "id": name} for name in "xyz"], partition=0)
    assert [d["status"] for d in site.decisions(3, market="offers")] == [
        "offered",
        "offered",
        "unmatched",
    ]
    outcomes = [{"market": "offers", "id": name, "success": True} for name in "xxz"]
    site.send(outcomes, topic="outcomes", partition=0)

    settled = site.tail("settlements").wait_for(2, market="offers")
    assert [(s["id"], s["status"], s["value"], s["reason"]) for s in settled] == [
        ("x", "matched", 10, None),
        ("y", "missed", 0, "timeout"),
    ]
    assert worker.metric("ignored_outcomes_total", market="offers") == 2
    assert worker.metric("value_total", market="offers") == 10

    site.send([{"market": "offers", "type": "t", "id": "w"}])
    assert site.decisions(4, market="offers")[-1]["status"] == "offered"
    site.run("retire", "offers")
    assert site.tail("settlements").wait_for(3, market="offers")[-1]["id"] == "w"


def test_a_recorded_run_replays_to_the_same_decisions(site, tmp_path):
    market = advertising(300, impressions=200, clicks=True, daily=True)
    market = replace(market, settings=replace(market.settings, outcomes="simulated"))
    made = renamed(plan(market, policy="price"), "recorded")
    made.write(tmp_path / "plan")
    site.publish(made)
    start_s = time.time() - 3 * 86_400
    sent = [
        e | {"time": start_s + index * 400.25}
        for index, e in enumerate(impressions(made.market, 3))
    ]
    site.send((event, {"key": event["id"]}) for event in sent)
    live = site.decisions(len(sent), market="recorded")

    recorded = site.run(
        "record", "--market", "recorded", "--out", tmp_path / "log.csv.gz", "--idle", 0
    )
    assert recorded.returncode == 0, recorded.stderr
    run_command(
        "replay", tmp_path / "plan", tmp_path / "log.csv.gz", "--decisions", tmp_path / "out"
    )
    assert list(map(json.loads, (tmp_path / "out").read_text().splitlines())) == live


def replay_both_ways(site, market, log, folder):
    arguments = ["replay", market, log, "--policy", "sm", "--json", "--decisions"]
    here, there = run_command(*arguments, folder / "here"), site.run(*arguments, folder / "there")
    assert there.returncode == 0, there.stderr
    assert (folder / "here").read_text() == (folder / "there").read_text()
    assert here.stdout == there.stdout
    return json.loads(there.stdout)


def test_a_replay_through_kafka_equals_one_in_process_and_leaves_nothing(site, worker, tmp_path):
    market = advertising(300, impressions=200, clicks=True)
    write_market(market, tmp_path / "market")
    rows = "".join(
        f"{event['type']},{event['period'] * 50_000}\n" for event in impressions(market, 3)
    )
    (tmp_path / "log.csv").write_text("type,period\n" + rows)

    assert (
        replay_both_ways(site, tmp_path / "market", tmp_path / "log.csv", tmp_path)["periods"] == 3
    )
    eventually(
        lambda: 'market="replay/' not in worker.get("/metrics")[1], "the market's retirement"
    )
    assert not [d for d in site.decisions(0) if d["market"].startswith("replay/")]


def test_the_open_bandit_log_through_kafka(site, data_folder, tmp_path):
    market = data_folder / "zozo-men"
    result = replay_both_ways(site, market, market / "arrivals.csv", tmp_path)
    assert (result["impressions"], result["periods"]) == (10_000, 7)
    assert result["optimum"] == pytest.approx(10891.35, abs=0.01)
