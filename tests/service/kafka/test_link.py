"""Quotas and SASL sessions, on a broker that has them."""

import asyncio
import time
from contextlib import closing

import pytest
from aiokafka.protocol.metadata import MetadataRequest

from stream_matcher.service.kafka import reader
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.link import Link
from stream_matcher.service.kafka.reader import Reader
from stream_matcher.service.kafka.writer import Outbox, Transactions, produce
from tests.service.kafka.strict_broker import SESSION_S, run_on_cluster

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


def outbox_of(cluster, partition, size_bytes, **options):
    outbox = Outbox(cluster, **options)
    outbox.add(partition, None, bytes(size_bytes))
    return outbox


def test_sessions_are_renewed_for_busy_connections_and_long_polls(strict, strict_site):
    async def use(connection):
        with closing(Link(connection.addresses[0], connection.security)) as line:
            deadline_s = time.monotonic() + SESSION_S
            while time.monotonic() < deadline_s + 0.5:
                assert (await line.send(MetadataRequest([]))).brokers
                await asyncio.sleep(0.05)

    async def poll(cluster, partition):
        with Reader(cluster, {partition: 0}, batch_bytes=1000) as reading:
            for wait_s in SESSION_S + 0.5, 0:
                assert len(await reading.poll(wait_s=wait_s)) == 1

    async def work(cluster, partition):
        await asyncio.gather(use(plain), use(scram), poll(cluster, partition))

    plain, scram = (strict.connection(strict_site, name) for name in ("PLAIN", "SCRAM-SHA-256"))
    run_on_cluster(plain, work)


def test_a_throttle_is_no_timeout_and_does_not_hold_up_a_commit(strict, strict_site):
    async def work(cluster, partition):
        await strict.set_quotas(connection, producer_byte_rate=10_000)
        transactions = await Transactions.fence(cluster, strict_site.prefix)
        while cluster.throttled_until_s < time.monotonic() + 4:
            await transactions.enlist([partition])
            await transactions.write(outbox_of(cluster, partition, 90_000, transactional=True))
            await transactions.commit()
        until_s = cluster.throttled_until_s
        await cluster.link(cluster.leader(partition)).send(MetadataRequest([]), timeout_s=3)
        assert time.monotonic() >= until_s

    connection = strict.connection(strict_site)
    run_on_cluster(connection, work)


def test_a_backlog_is_read_under_a_fetch_quota_and_a_batch_beyond_it_is_named(
    strict, strict_site, monkeypatch
):
    async def work(cluster, partition):
        for size_bytes in [10_000] * 40 + [800_000]:
            await produce(cluster, outbox_of(cluster, partition, size_bytes))
        await strict.set_quotas(connection, consumer_byte_rate=100_000)
        await asyncio.sleep(0.5)  # the broker applies it a moment after the controller
        with Reader(cluster, {partition: 0}, batch_bytes=1 << 20) as reading:
            while reading.positions[partition] < 40:
                assert all(fetched.backlog for fetched in await reading.poll())
            monkeypatch.setattr(reader, "_STARVED_AFTER_S", 0.5)
            with pytest.raises(KafkaFailure, match="consumer_byte_rate"):
                while True:
                    assert not any(fetched.offsets for fetched in await reading.poll())

    connection = strict.connection(strict_site)
    run_on_cluster(connection, work)
