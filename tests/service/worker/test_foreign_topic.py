"""A worker on another team's topic, set up with options alone."""

import json
import re
import shutil
import subprocess
import time
from collections import Counter
from dataclasses import replace

import pytest
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import ConfigResource

from stream_matcher import plan
from stream_matcher.evaluation.generate import advertising
from stream_matcher.local import free_port
from stream_matcher.local.tether import TetheredProcess
from stream_matcher.local.worker import answers_ok
from stream_matcher.planning.storage import write_plan
from tests.service.formats.codecs.ad_server import ENCODINGS, FIELDS, AdServer, request
from tests.service.formats.codecs.registry_server import RegistryServer
from tests.service.harness import Site, eventually, run_command
from tests.small_markets import HOUR_MS, impressions
from tests.support import ROOT, users_environment
from tests.test_docs import snippets

TOPIC = "ad-requests"


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path, partitions=2) as running:
        running.create_topic(TOPIC, 3, {"retention.ms": "864000000"})
        yield running


@pytest.fixture
def registry():
    with RegistryServer() as running:
        yield running


def send(site, record, **where):
    site.send([record.value], topic=TOPIC, **where)


def describe_topic(site):
    """Its settings, how many of its records are gone, and how many it has had."""
    name = site.prefix + TOPIC
    (described,) = site.admin.describe_configs([ConfigResource("topic", name)]).values()
    consumer = Consumer({"bootstrap.servers": site.broker, "group.id": name})
    marks = [consumer.get_watermark_offsets(TopicPartition(name, p), 30) for p in range(3)]
    consumer.close()
    settings = {key: entry.value for key, entry in described.result(30).items()}
    return settings, *map(sum, zip(*marks, strict=True))


def read_lines(path):
    return list(map(json.loads, path.read_text().splitlines()))


def test_each_request_is_decided_once_and_the_stream_equals_the_replay(site, registry, tmp_path):
    market = advertising(200, impressions=150)
    settings = replace(market.settings, period_ms=HOUR_MS, dedupe_ms=600_000)
    made = plan(replace(market, settings=settings), policy="sm")
    write_plan(made, tmp_path / "plan")
    topic_settings, *_ = describe_topic(site)
    site.options += ["--topic", f"impressions={site.prefix}{TOPIC}"]
    assert site.run("plan", tmp_path / "plan").returncode == 0

    ads, start_ms, records = AdServer(registry.url), int(time.time() * 1000) - 4 * HOUR_MS, []
    events = impressions(market, periods=3)
    for number, event in enumerate(events):
        sent = request(event["id"], event["type"], market.name, at=start_ms + number * 24_000)
        trace = {"headers": {"traceparent": event["id"], "cookie": "private"}}
        for attempt in range(1 + (number % 7 == 0)):  # a retry may take another way
            value = getattr(ads, ENCODINGS[(number + attempt) % len(ENCODINGS)])(sent).value
            where = {"key": f"user-{number + attempt}", "timestamp": sent["at"]}
            records.append((value, trace | where))
    site.send(records, topic=TOPIC)

    registry.failure = (503, b"")
    fields = [f"--field={name}={path}" for name, path in FIELDS.items()]
    worker = site.start_worker("--schema-registry", registry.url, *fields, wait=False)
    eventually(lambda: "waiting for the schema registry" in worker.log, "a word of the outage")
    registry.failure = None

    live = site.decisions(len(records))
    firsts = Counter(decision["id"] for decision in live if decision["reason"] != "duplicate")
    assert firsts == Counter(event["id"] for event in events)
    assert len({decision["period"] for decision in live}) >= 3
    assert sum(decision["value"] for decision in live) > 0
    for message in site.tail("matches").messages:
        assert message.headers()[1:] == [("traceparent", message.key())]
    assert site.tail("dead-letters").read() == 0

    log = tmp_path / "log.csv"
    assert site.run("record", "--market", market.name, "--out", log, "--idle", 0).returncode == 0
    for run, out in (run_command, tmp_path / "here"), (site.run, tmp_path / "through-kafka"):
        replayed = run("replay", tmp_path / "plan", log, "--decisions", out)
        assert replayed.returncode == 0, replayed.stderr
        assert read_lines(out) == live
    assert describe_topic(site) == (topic_settings, 0, len(records))


def test_the_manual_s_page(site, registry, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    port = free_port()
    environment = users_environment()
    environment |= {"STREAM_MATCHER_PREFIX": site.prefix, "STREAM_MATCHER_PORT": str(port)}
    ours = {
        "localhost:9092": site.broker,
        "http://localhost:8081": registry.url,
        TOPIC: site.prefix + TOPIC,
    }
    publish, plain_worker, send_and_replay, avro_worker = (
        re.sub("|".join(ours), lambda found: ours[found[0]], code)
        for _, code in snippets(ROOT / "docs/guides/connecting.md", "bash")
    )

    def run(code):
        subprocess.run(["bash", "-ec", code], cwd=tmp_path, env=environment, check=True)

    run(publish)
    worker = TetheredProcess(["bash", "-ec", plain_worker], tmp_path / "plain.log", environment)
    try:
        eventually(lambda: answers_ok(port, "/readyz"), "a ready worker")
        run(send_and_replay)
        live = site.decisions(220)
    finally:
        worker.kill()
    assert read_lines(tmp_path / "decisions.jsonl") == live
    reasons = Counter(decision["reason"] for decision in live)
    assert (reasons["duplicate"], reasons["unknown_type"], reasons["no_plan"]) == (20, 0, 0)

    send(site, AdServer(registry.url).avro(request("in-avro", "sports/mobile", "news")))
    registry.authorization = "Basic bWF0Y2hlcjpwYXNzd29yZA=="  # matcher:password
    environment["STREAM_MATCHER_PORT"] = str(free_port())
    worker = TetheredProcess(["bash", "-ec", avro_worker], tmp_path / "avro.log", environment)
    try:
        assert site.decisions(1, id="in-avro")[0]["plan"] == live[0]["plan"]
    finally:
        worker.kill()
