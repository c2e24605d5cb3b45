"""Real workers under quotas, with short SASL sessions, and with batches past the limit."""

import asyncio
import re
import time

import psutil
import pytest

from tests.service.harness import Site, eventually
from tests.service.kafka.strict_broker import SESSION_S
from tests.small_markets import tiny_plan

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

SHARDS = 6
CODECS = ["gzip", "snappy", "lz4", "zstd"]
QUOTA_BYTES_PER_S = 60_000


@pytest.fixture(scope="module")
def running(strict, tmp_path_factory):
    """A site, its workers' connection, and one worker that has all the shards."""
    with Site(strict.plaintext, tmp_path_factory.mktemp("strict"), partitions=SHARDS) as site:
        site.create_topic("impressions", SHARDS, {"max.message.bytes": str(20 << 20)})
        # No fetch gets a batch of more than this broker's two seconds of a quota, and a router
        # that finds a backlog would write one.
        within_quota = {"max.message.bytes": str(QUOTA_BYTES_PER_S), "retention.ms": "-1"}
        site.create_topic("stream-matcher-routed", SHARDS, within_quota)
        site.publish(tiny_plan({"a": 100}))
        connection = strict.connection(site)
        yield site, connection, strict.start_worker(site, connection, "--session-timeout", 20)


def decide(site, name, count):
    ids = [f"{name}{number}" for number in range(count)]
    before = site.tail("matches").read()
    events = [{"market": "tiny", "type": "t", "id": each} for each in ids]
    site.send(events, partition=0, producer=site.producer(**{"batch.size": 10_000}))
    # A request quota counts the broker's time by the clock, so a busy machine tightens it. The
    # decisions must keep coming, however long they all take.
    for so_many in range(500, count, 500):
        site.decisions(before + so_many)
    assert [decision["id"] for decision in site.decisions(before + count)[before:]] == ids


def shards_of(worker):
    """One set for each time that its shards changed."""
    listed = re.findall(r"has shards \[(.*)\]", worker.log)
    return [set(re.findall(r"\d+", numbers)) for numbers in listed]


def test_batches_past_the_limit_become_dead_letters_in_bounded_memory(running):
    site, _, worker = running
    decide(site, "before", 1)
    process = psutil.Process(worker.process.pid)
    before_bytes = peak_bytes = process.memory_info().rss
    for partition, codec in enumerate(CODECS):
        whole = {"batch.size": 200 << 20, "message.max.bytes": 200 << 20, "linger.ms": 30_000}
        producer = site.producer(**whole, **{"compression.type": codec})
        producer.list_topics(site.prefix + "impressions", 30)
        site.send([bytes(30 << 20)] * 3, producer=producer, partition=partition)
        peak_bytes = max(peak_bytes, process.memory_info().rss)
    letters = site.tail("dead-letters").wait_for(len(CODECS))
    assert sorted(letter["partition"] for letter in letters) == [0, 1, 2, 3]
    for letter in letters:
        first = 1 if letter["partition"] == 0 else 0
        assert letter["offset"] == first
        assert f"offsets {first} to {first + 2} " in letter["cause"]
        assert "64 MiB" in letter["cause"]
    decide(site, "after", 10)
    assert max(peak_bytes, process.memory_info().rss) - before_bytes < 100 << 20


def test_under_quotas_it_slows_down_and_does_not_start_over(strict, running):
    def set_quotas(bytes_per_s, percent):
        rates = {"producer_byte_rate": bytes_per_s, "consumer_byte_rate": bytes_per_s}
        asyncio.run(strict.set_quotas(connection, request_percentage=percent, **rates))

    site, connection, worker = running
    seen = len(worker.log)
    set_quotas(bytes_per_s=QUOTA_BYTES_PER_S, percent=5)
    started_s = time.monotonic()
    try:
        decide(site, "throttled", 3000)
        assert worker.get("/healthz")[0] == 200
    finally:
        set_quotas(bytes_per_s=1e9, percent=1000)
    assert time.monotonic() - started_s > SESSION_S  # without a quota it takes milliseconds
    assert worker.log[seen:] == ""
    assert worker.metric("recoveries_total") == SHARDS


def test_when_workers_join_and_leave_only_the_shards_that_must_move_restart(strict, running):
    site, connection, first = running
    second = strict.start_worker(site, connection, "--session-timeout", 20)
    eventually(lambda: len(shards_of(first)[-1]) == 3)
    of_two = shards_of(first)[-1], shards_of(second)[-1]
    third = strict.start_worker(site, connection, "--session-timeout", 20)
    eventually(lambda: all(len(shards_of(w)[-1]) == 2 for w in (first, second, third)))
    assert shards_of(first)[-1] < of_two[0] and shards_of(second)[-1] < of_two[1]
    of_three = shards_of(first)[-1], shards_of(third)[-1]
    assert second.stop() == 0
    eventually(lambda: all(len(shards_of(w)[-1]) == 3 for w in (first, third)))
    assert shards_of(first)[-1] > of_three[0] and shards_of(third)[-1] > of_three[1]
    decide(site, "moved", 10)
    for worker, kept in zip((first, third), of_three, strict=True):
        for shard in kept:
            assert worker.log.count(f"shard {shard} recovered") == 1
