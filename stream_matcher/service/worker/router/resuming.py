"""Where a router goes on in each partition, also when the group's offset does not fit the topic."""

import asyncio
import logging
from itertools import chain

from stream_matcher.service import topics
from stream_matcher.service.clock import now_ms
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.cluster import EARLIEST, LATEST, Cluster, Partition
from stream_matcher.service.kafka.group import Group, commit_offsets
from stream_matcher.service.kafka.reader import is_past_end
from stream_matcher.service.kafka.writer import Outbox, produce
from stream_matcher.service.worker.router.frontier import (
    HighestOffsets,
    Position,
    Progress,
    read_bookmark,
)

log = logging.getLogger(__name__)

_COORDINATOR_LOADS_S = 2
_REBALANCE_PAUSE_S = 0.1


def input_partitions(cluster: Cluster) -> list[Partition]:
    names = map(cluster.connection.name, (topics.IMPRESSIONS, topics.OUTCOMES))
    return list(chain.from_iterable(map(cluster.partitions, names)))


async def start_at_latest(cluster: Cluster) -> None:
    """Skip what the input topics hold, unless the group has read them before.

    All partitions are committed at once, so one that has no offset later on is a new one.
    """
    group = cluster.connection.name(topics.GROUP)
    ends = await cluster.offsets(input_partitions(cluster), LATEST)
    for pause_s in 0, _COORDINATOR_LOADS_S:  # just after a restart, Kafka can list no offsets
        await asyncio.sleep(pause_s)
        committed = await cluster.group_offsets(group, ends)
        known = {partition.topic for partition, (offset, _) in committed.items() if offset >= 0}
        ends = {partition: end for partition, end in ends.items() if partition.topic not in known}
        if not ends:
            return
    clock_ms = now_ms()
    bookmarks = {
        partition: _progress(cluster, partition, Position(0, end, clock_ms)).bookmark(clock_ms)
        for partition, end in ends.items()
    }
    if await commit_offsets(cluster, group, bookmarks):
        log.info("the group is new, and starts at the end of %s", sorted({p.topic for p in ends}))


async def resume(
    cluster: Cluster, group: Group, assigned: set[Partition], highest_offsets: HighestOffsets
) -> dict[Partition, Progress]:
    """Raises `NewerFormat` for a bookmark that a later release has committed."""
    committed = await cluster.group_offsets(cluster.connection.name(topics.GROUP), assigned)
    firsts = await cluster.offsets(assigned, EARLIEST)
    ends = await cluster.offsets(assigned, LATEST, committed=False)
    resumed = {}
    for partition in sorted(assigned):
        topic_id, first = cluster.topics[partition.topic].id, firsts[partition]
        position, bookmark = read_bookmark(committed[partition])
        if bookmark is not None and bookmark.topic_id != topic_id:
            position = await _move_to_copy(cluster, partition, position)
        position = max(position, highest_offsets.get(topic_id, partition.partition))
        offset = position.offset
        if offset > ends[partition] and await is_past_end(cluster, partition, offset):
            position = await _rewind(cluster, group, partition, position, first, ends[partition])
        elif 0 < offset < first:
            log.error(
                "%s: %d offsets were deleted before they were read", partition, first - offset
            )
        position = position._replace(offset=max(position.offset, first))
        resumed[partition] = _progress(cluster, partition, position)
    return resumed


async def _move_to_copy(cluster: Cluster, partition: Partition, position: Position) -> Position:
    """Another topic's offsets mean nothing here, but a mirror keeps the records' timestamps."""
    offset = await _first_unread(cluster, partition, position.newest_ms) or 0
    log.warning(
        "%s is not the topic that the group's offset, %d, was for. It may be a mirror, so reading "
        "goes on at %d, the first record that is newer than all that were read",
        partition,
        position.offset,
        offset,
    )
    return position._replace(offset=offset)


async def _rewind(
    cluster: Cluster, group: Group, partition: Partition, old: Position, first: int, end: int
) -> Position:
    """The partition lost its tail, or the offset was set wrongly. Its numbers are used again."""
    unread = await _first_unread(cluster, partition, old.newest_ms)
    # Without a time to go by, all is routed again, and the shards drop what they have seen.
    new = Position(now_ms(), first if unread is None else unread, old.newest_ms)
    progress = _progress(cluster, partition, new)
    marker = wire.encode(
        wire.Rewind(progress.source, end if unread is None else unread), wire.Rewind.VERSION
    )
    outbox = Outbox(cluster)
    for shard in cluster.partitions(cluster.connection.name(topics.ROUTED)):
        outbox.add(shard, None, marker)
    await produce(cluster, outbox)
    # Before any record is routed, since a second rewind would have the shards decide it again.
    while not await group.commit(cluster, {partition: progress.bookmark(now_ms())}):
        await asyncio.sleep(_REBALANCE_PAUSE_S)
    log.error(
        "%s: the group's offset, %d, was past the end, %d, as after a restore or a move to a "
        "mirror. Reading goes on at %d, and what was decided before is not decided again",
        partition,
        old.offset,
        end,
        new.offset,
    )
    return new


async def _first_unread(cluster: Cluster, partition: Partition, newest_ms: int) -> int | None:
    """The offset of the first record that is newer than all that were read, if that is known."""
    if not newest_ms:
        return None
    end = (await cluster.offsets([partition], LATEST))[partition]
    newer = (await cluster.offsets([partition], newest_ms + 1))[partition]
    return end if newer < 0 else newer


def _progress(cluster: Cluster, partition: Partition, position: Position) -> Progress:
    source = wire.Source(
        topic=partition.topic,
        topic_id=cluster.topics[partition.topic].id,
        partition=partition.partition,
        is_outcomes=partition.topic == cluster.connection.name(topics.OUTCOMES),
    )
    return Progress(source, position)
