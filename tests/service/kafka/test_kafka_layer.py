"""What the service relies on in aiokafka's internals, and in Kafka itself."""

import asyncio

import pytest

from stream_matcher import local
from stream_matcher.service import topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.cluster import EARLIEST, LATEST, KafkaFailure
from stream_matcher.service.kafka.reader import Reader
from stream_matcher.service.kafka.writer import Outbox, Transactions, produce
from tests.service.harness import Site


@pytest.fixture
def on_cluster(broker, tmp_path):
    async def settled(cluster):
        partition = topics.partition_for(cluster, topics.MATCHES, 0)
        await cluster.offsets([partition], LATEST)
        await Transactions.fence(cluster, site.prefix, 30_000)
        return partition

    async def run(work):
        partition = await topics.with_cluster(site.connection, settled, patience_s=60)
        async with topics.open_cluster(site.connection) as cluster:
            return await work(cluster, partition, site.prefix)

    with Site(broker, tmp_path, partitions=1) as site:
        yield lambda work: asyncio.run(run(work))


async def read_all(cluster, partition, batch_bytes=1000):
    positions = await cluster.offsets([partition], EARLIEST)
    end = (await cluster.offsets([partition], LATEST, committed=False))[partition]
    values = []
    with Reader(cluster, positions, batch_bytes=batch_bytes) as reader:
        while positions[partition] < end:
            values += [value for fetched in await reader.poll() for value in fetched.values]
    return values


async def begin(transactions, partition, value):
    outbox = Outbox(transactional=True)
    outbox.add(partition, None, value)
    await transactions.enlist([partition])
    await transactions.write(outbox)


def test_taking_over_aborts_and_fences_the_former_owner(on_cluster):
    async def work(cluster, partition, name):
        former = await Transactions.fence(cluster, name, 30_000)
        await begin(former, partition, b"first")
        await former.commit()
        await begin(former, partition, b"aborted")
        owner = await Transactions.fence(cluster, name, 30_000)
        with pytest.raises(KafkaFailure) as refused:
            await former.commit()
        assert refused.value.is_fenced
        await begin(owner, partition, b"second")
        await owner.commit()
        return await read_all(cluster, partition)

    assert on_cluster(work) == [b"first", b"second"]


def test_writes_beyond_one_request_keep_their_order_and_can_be_trimmed(on_cluster):
    values = [b"%06d" % index * 100 for index in range(5000)]

    async def work(cluster, partition, _):
        outbox = Outbox()
        outbox.extend(partition, [None] * len(values), values)
        assert await produce(cluster, outbox) == {partition: range(5000)}
        await cluster.trim(partition, 10)
        return await read_all(cluster, partition)

    assert on_cluster(work) == values[10:]


def test_a_reader_notices_that_its_broker_no_longer_leads():
    """Otherwise a shard would go on behind a follower, where it can never trim."""

    async def read_from_a_follower(cluster):
        partition = topics.partition_for(cluster, topics.MATCHES, 0)
        await cluster.offsets([partition], LATEST)
        (follower,) = cluster.brokers.keys() - {cluster.leader(partition)}
        cluster.topics[partition.topic].leaders[0] = follower
        with Reader(cluster, {partition: 0}, batch_bytes=1000) as reader:
            for _ in range(10):  # the follower may not have its replica yet
                with pytest.raises(KafkaFailure, match=r"NOT_LEADER|UNKNOWN_TOPIC"):
                    await reader.poll()
                await asyncio.sleep(0.2)

    with local.LocalCluster(size=2) as nodes:
        connection = Connection(nodes.address, partitions=1)
        asyncio.run(topics.with_cluster(connection, read_from_a_follower, patience_s=60))
