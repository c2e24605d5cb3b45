"""What the service relies on in aiokafka's internals, and in Kafka itself."""

import asyncio

import pytest

from stream_matcher import local
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.cluster import EARLIEST, LATEST, Cluster, Partition
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.reader import Reader
from stream_matcher.service.kafka.writer import Outbox, Transactions, produce
from tests.service.kafka.strict_broker import PRODUCER_EXPIRY_S, run_on_cluster


async def read_all(cluster, partition, batch_bytes=1000):
    positions = await cluster.offsets([partition], EARLIEST)
    end = (await cluster.offsets([partition], LATEST, committed=False))[partition]
    values = []
    with Reader(cluster, positions, batch_bytes=batch_bytes) as reader:
        while positions[partition] < end:
            values += [value for fetched in await reader.poll() for value in fetched.values]
    return values


async def begin(cluster, transactions, partition, value):
    outbox = Outbox(cluster, transactional=True)
    outbox.add(partition, None, value)
    await transactions.enlist([partition])
    await transactions.write(outbox)


def test_taking_over_aborts_and_fences_the_former_owner(site):
    async def work(cluster, partition):
        former = await Transactions.fence(cluster, site.prefix)
        await begin(cluster, former, partition, b"first")
        await former.commit()
        await begin(cluster, former, partition, b"aborted")
        owner = await Transactions.fence(cluster, site.prefix)
        with pytest.raises(KafkaFailure) as refused:
            await former.commit()
        assert refused.value.is_fenced
        await begin(cluster, owner, partition, b"second")
        await owner.commit()
        return await read_all(cluster, partition)

    assert run_on_cluster(site.connection, work) == [b"first", b"second"]


def test_writes_beyond_one_request_keep_their_order_and_can_be_trimmed(site):
    values = [b"%06d" % index * 100 for index in range(5000)]

    async def work(cluster, partition):
        outbox = Outbox(cluster)
        outbox.extend(partition, [None] * len(values), values)
        assert await produce(cluster, outbox) == {partition: range(5000)}
        await cluster.trim(partition, 10)
        return await read_all(cluster, partition)

    assert run_on_cluster(site.connection, work) == values[10:]


@pytest.mark.kafka
@pytest.mark.slow
def test_transactions_suit_a_low_timeout_and_outlast_an_expired_producer_id(strict_site):
    async def work(cluster, partition):
        transactions = await Transactions.fence(cluster, strict_site.prefix)
        for value, pause_s in (b"first", 2 * PRODUCER_EXPIRY_S), (b"second", 0):
            await begin(cluster, transactions, partition, value)
            await transactions.commit()
            await asyncio.sleep(pause_s)
        return await read_all(cluster, partition)

    assert run_on_cluster(strict_site.connection, work) == [b"first", b"second"]


def test_the_partition_that_failed_a_transaction_is_the_one_named(site):
    async def work(cluster, partition):
        transactions = await Transactions.fence(cluster, site.prefix)
        missing = Partition(site.prefix + "missing", 0)
        cluster.topics[missing.topic] = cluster.topics[partition.topic]
        with pytest.raises(KafkaFailure, match=r"missing\[0\]: UNKNOWN_TOPIC"):
            await transactions.enlist([partition, missing])

    run_on_cluster(site.connection, work)


@pytest.fixture(scope="module")
def nodes():
    with local.LocalCluster(size=2) as running:
        yield running


@pytest.mark.kafka
@pytest.mark.slow
def test_a_reader_notices_that_its_broker_no_longer_leads(nodes):
    """Otherwise a shard would go on behind a follower, where it can never trim."""

    async def read_from_a_follower(cluster, partition):
        follower = min(cluster.brokers.keys() - {cluster.leader(partition)})
        cluster.topics[partition.topic].leaders[0] = follower
        with Reader(cluster, {partition: 0}, batch_bytes=1000) as reader:
            for _ in range(10):  # the follower may not have its replica yet
                with pytest.raises(KafkaFailure, match=r"NOT_LEADER|UNKNOWN_TOPIC"):
                    await reader.poll()
                await asyncio.sleep(0.2)

    run_on_cluster(Connection(nodes.address, partitions=1), read_from_a_follower)


@pytest.mark.kafka
@pytest.mark.slow
def test_the_other_brokers_stand_in_for_a_dead_bootstrap_server(nodes):
    async def brokers():
        async with Cluster(Connection(nodes.nodes[0].address)) as cluster:
            return cluster.brokers.keys()

    assert asyncio.run(brokers()) == {0, 1}
    nodes.nodes[0].kill()
    assert asyncio.run(brokers()) >= {1}
