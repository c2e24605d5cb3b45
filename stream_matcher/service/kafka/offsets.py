"""Offsets that cannot be taken as they stand: those past a partition's end, and a group's first."""

from collections.abc import Mapping
from functools import partial

from aiokafka import errors
from aiokafka.protocol.commit import OffsetCommitRequest

from stream_matcher.service.kafka.cluster import GROUP, Cluster, Partition, by_partition, by_topic
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.metadata import read_metadata
from stream_matcher.service.kafka.reader import Reader

_NO_GENERATION = -1
_GROUP_HAS_MEMBERS = (errors.UnknownMemberIdError.errno, errors.IllegalGenerationError.errno)


async def is_past_end(cluster: Cluster, partition: Partition, offset: int) -> bool:
    """Whether an offset above the partition's listed end really lies outside its log.

    The listed end can lag, and so can a broker that has not heard that it is the leader no more.
    """
    try:
        with Reader(cluster, {partition: offset}, batch_bytes=1, lane="probe") as reader:
            await reader.poll(wait_s=0)
        return False
    except KafkaFailure as failure:
        if failure.code != errors.OffsetOutOfRangeError.errno:
            raise
    for node in cluster.brokers:
        metadata = await read_metadata(partial(cluster.send, node), [partition.topic])
        topic = metadata.topics.get(partition.topic)
        if topic is None or topic.leaders != cluster.topics[partition.topic].leaders:
            raise KafkaFailure(f"the brokers disagree on the leaders of {partition.topic}")
    return True


async def commit_for_empty_group(
    cluster: Cluster, group: str, offsets: Mapping[Partition, tuple[int, str]]
) -> bool:
    """Commit without joining. False if the group has members, who alone may commit."""
    retention = OffsetCommitRequest.DEFAULT_RETENTION_TIME
    request = OffsetCommitRequest(group, _NO_GENERATION, "", retention, by_topic(offsets.items()))
    try:
        by_partition((await cluster.send(await cluster.coordinator(GROUP, group), request)).topics)
    except KafkaFailure as failure:
        if failure.code not in _GROUP_HAS_MEMBERS:
            raise
        return False
    return True
