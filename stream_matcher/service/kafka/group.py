"""Membership of the workers' consumer group. It shares out partitions, which `Reader` then reads.

The group's leader shares them out evenly, and moves as few as it can.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from io import BytesIO
from typing import Any, Self

from aiokafka import errors
from aiokafka.protocol.commit import OffsetCommitRequest
from aiokafka.protocol.group import (
    HeartbeatRequest,
    JoinGroupRequest,
    LeaveGroupRequest,
    SyncGroupRequest,
)
from aiokafka.protocol.types import Array, Bytes, Int16, Int32, Schema, String

from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.cluster import (
    GROUP,
    Cluster,
    Partition,
    by_partition,
    by_topic,
    discard,
    indexes_by_topic,
)
from stream_matcher.service.kafka.failures import KafkaFailure, check
from stream_matcher.service.kafka.link import REQUEST_TIMEOUT_MS, Address, Link

log = logging.getLogger(__name__)

# Members must have a name in common, and the first release knows only the second. Whatever the
# group settles on, its leader assigns in its own way.
_ASSIGNOR_NAMES = ("stream-matcher-sticky", "roundrobin")
_NEW_MEMBER = ""
_HEARTBEAT_S = 0.5
_NEW_PARTITIONS_NOTICED_S = 2
_RETRY_PAUSE_S = 0.2
_LEAVE_TIMEOUT_S = 3
_REBALANCING = (
    errors.RebalanceInProgressError.errno,
    errors.IllegalGenerationError.errno,
    errors.UnknownMemberIdError.errno,
    errors.MemberIdRequired.errno,
)
_NO_GENERATION = -1

# Kafka's own formats for consumers, so that its tools show the group. A reader of version 0, such
# as a worker of the first release, ignores the fields that follow its own.
_NAME = String("utf-8")
_PARTITIONS = Array(("topic", _NAME), ("partitions", Array(Int32)))
_SUBSCRIPTION = Schema(("version", Int16), ("topics", Array(_NAME)), ("user_data", Bytes))
_OWNED = Schema(("partitions", _PARTITIONS), ("generation", Int32))
_VERSION_WITH_OWNED = 2
_ASSIGNMENT = Schema(("version", Int16), ("partitions", _PARTITIONS), ("user_data", Bytes))


@dataclass(frozen=True)
class Subscription:
    """What a member reads, and what it was given in the last generation that it took part in."""

    topics: list[str]
    owned: frozenset[Partition] = frozenset()
    generation: int = _NO_GENERATION

    def encode(self) -> bytes:
        start = _SUBSCRIPTION.encode((_VERSION_WITH_OWNED, self.topics, b""))
        return bytes(start + _OWNED.encode((indexes_by_topic(sorted(self.owned)), self.generation)))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        stream = BytesIO(data)
        version, topics, _ = _SUBSCRIPTION.decode(stream)
        if version < _VERSION_WITH_OWNED:
            return cls(topics)
        owned, generation = _OWNED.decode(stream)
        return cls(topics, _flatten(owned), generation)


def encode_assignment(partitions: frozenset[Partition]) -> bytes:
    return bytes(_ASSIGNMENT.encode((0, indexes_by_topic(sorted(partitions)), b"")))


def decode_assignment(data: bytes) -> frozenset[Partition]:
    return _flatten(_ASSIGNMENT.decode(BytesIO(data))[1]) if data else frozenset()


def assign(
    members: Mapping[str, Subscription], partition_counts: Mapping[str, int]
) -> dict[str, frozenset[Partition]]:
    """Each member's partitions. In each topic, the numbers that members get differ by at most 1."""
    # A member that was frozen still claims what others have taken over since: the later claim wins.
    by_generation = sorted(members, key=lambda member: members[member].generation)
    owners = {partition: member for member in by_generation for partition in members[member].owned}
    given: dict[str, list[Partition]] = {member: [] for member in members}
    for topic, count in sorted(partition_counts.items()):
        partitions = [Partition(topic, index) for index in range(count)]
        held = {
            member: [partition for partition in partitions if owners.get(partition) == member]
            for member, subscription in members.items()
            if topic in subscription.topics
        }
        # The larger shares go to those who hold the most, and then to those with the least to do.
        ranked = sorted(held, key=lambda member: (-len(held[member]), len(given[member]), member))
        share, larger = divmod(count, len(ranked))
        shares = {member: share + (rank < larger) for rank, member in enumerate(ranked)}
        kept = {member: held[member][: shares[member]] for member in ranked}
        free = sorted(set(partitions).difference(*kept.values()), reverse=True)
        for member in ranked:
            given[member] += kept[member]
            given[member] += [free.pop() for _ in range(shares[member] - len(kept[member]))]
    return {member: frozenset(partitions) for member, partitions in given.items()}


def _flatten(topics: list[tuple[str, list[int]]]) -> frozenset[Partition]:
    return frozenset(Partition(topic, index) for topic, indexes in topics for index in indexes)


class Group:
    """Use it with `async with`, and run `stay`. It calls `on_assigned` after each rebalance.

    Work goes on through a rebalance, since a shard's new owner fences the old one.
    """

    def __init__(
        self,
        connection: Connection,
        name: str,
        topics: list[str],
        session_timeout_ms: int,
        on_assigned: Callable[[set[Partition]], None],
    ) -> None:
        self.failure: str | None = None  # why the coordinator is out of reach, while it is
        self._connection = connection
        self._name = name
        self._session_timeout_ms = session_timeout_ms
        self._on_assigned = on_assigned
        self._member = _NEW_MEMBER
        self._subscription = Subscription(topics)
        self._is_joining = True
        self._coordinator_address: Address | None = None
        # What this member went by, and what it gave each member, if it led the last rebalance.
        self._partition_counts: dict[str, int] = {}
        self._given: dict[str, Subscription] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        """Leave at once, so that the others need not wait for the session to time out."""
        if self._coordinator_address is None or self._member == _NEW_MEMBER:
            return
        link = Link(self._coordinator_address, self._connection.security)
        with closing(link), suppress(KafkaFailure):
            await link.send(LeaveGroupRequest(self._name, self._member), _LEAVE_TIMEOUT_S)

    async def stay(self) -> None:
        """Join, and remain a member through failures of the coordinator.

        Raises `KafkaFailure` for a refusal, and for any failure before the first assignment.
        """
        while True:
            try:
                async with Cluster(self._connection) as cluster:
                    await self._take_part(cluster)
            except KafkaFailure as failure:
                if failure.is_refusal or self._subscription.generation == _NO_GENERATION:
                    raise
                if self.failure is None:
                    log.warning("looks for the group's coordinator again: %s", failure)
                self.failure = str(failure)
            await asyncio.sleep(_RETRY_PAUSE_S)

    async def commit(self, cluster: Cluster, offsets: Mapping[Partition, tuple[int, str]]) -> bool:
        """Commit each offset with its text. Returns False if a rebalance got in the way."""
        if not offsets.keys() <= self._subscription.owned:
            return False
        generation = self._subscription.generation
        return await commit_offsets(cluster, self._name, offsets, self._member, generation)

    async def _take_part(self, cluster: Cluster) -> None:
        self._coordinator_address = cluster.address(await cluster.coordinator(GROUP, self._name))
        with closing(Link(self._coordinator_address, self._connection.security)) as coordinator:
            while True:
                if self._is_joining:
                    self._is_joining = not await self._join(cluster, coordinator)
                else:
                    await self._until_rebalance(cluster, coordinator)
                    self._is_joining = True

    async def _until_rebalance(self, cluster: Cluster, coordinator: Link) -> None:
        """Send heartbeats. A slow look at the topics must not delay one."""
        session_s = self._session_timeout_ms / 1000
        request = HeartbeatRequest(self._name, self._subscription.generation, self._member)
        watching = asyncio.create_task(self._until_partitions_change(cluster))
        try:
            while self._is_accepted(await coordinator.send(request, session_s)):
                await asyncio.wait([watching], timeout=min(_HEARTBEAT_S, session_s / 4))
                if watching.done():
                    return watching.result()
        finally:
            discard(watching)

    async def _until_partitions_change(self, cluster: Cluster) -> None:
        """Only the leader looks. When it joins again, the whole group rebalances."""
        while True:
            await asyncio.sleep(_NEW_PARTITIONS_NOTICED_S)
            if self._partition_counts:
                counts = await _count_partitions(cluster, self._partition_counts)
                if not counts.items() <= self._partition_counts.items():
                    return

    async def _join(self, cluster: Cluster, coordinator: Link) -> bool:
        """Go through one rebalance. Returns False if it has to be done again."""
        # Either request can wait out a dead member.
        timeout_s = (self._session_timeout_ms + REQUEST_TIMEOUT_MS) / 1000
        request = JoinGroupRequest(
            group=self._name,
            session_timeout=self._session_timeout_ms,
            rebalance_timeout=self._session_timeout_ms,
            member_id=self._member,
            group_instance_id=None,
            protocol_type="consumer",
            group_protocols=[(name, self._subscription.encode()) for name in _ASSIGNOR_NAMES],
        )
        joined = await coordinator.send(request, timeout_s)
        self._member = joined.member_id or self._member
        if not self._is_accepted(joined):
            return False
        generation = joined.generation_id
        members = {member: Subscription.decode(data) for member, *_, data in joined.members}
        given = await self._assign(cluster, members)  # only the leader is told the members
        request = SyncGroupRequest(
            group=self._name,
            generation_id=generation,
            member_id=self._member,
            group_instance_id=None,
            group_assignment=[(member, encode_assignment(given[member])) for member in given],
        )
        synced = await coordinator.send(request, timeout_s)
        if not self._is_accepted(synced):
            return False
        self._given = {m: Subscription(members[m].topics, given[m], generation) for m in given}
        owned = decode_assignment(synced.member_assignment)
        self._subscription = Subscription(self._subscription.topics, owned, generation)
        self._on_assigned(set(owned))
        return True

    async def _assign(
        self, cluster: Cluster, members: dict[str, Subscription]
    ) -> dict[str, frozenset[Partition]]:
        topics = {topic for subscription in members.values() for topic in subscription.topics}
        counts = await _count_partitions(cluster, topics) if topics else {}
        self._partition_counts = dict.fromkeys(topics, 0) | counts
        # A worker of the first release does not say what it owns, so go by what we gave it.
        known = {m: said if said.owned else self._given.get(m, said) for m, said in members.items()}
        return assign(known, counts)

    def _is_accepted(self, response: Any) -> bool:
        """False if the coordinator wants this member to join again. Raises any other error."""
        if response.error_code == errors.UnknownMemberIdError.errno:
            self._member = _NEW_MEMBER
        if response.error_code in _REBALANCING:
            return False
        check(response.error_code, f"the consumer group {self._name}")
        self.failure = None
        return True


async def commit_offsets(
    cluster: Cluster,
    group: str,
    offsets: Mapping[Partition, tuple[int, str]],
    member: str = _NEW_MEMBER,
    generation: int = _NO_GENERATION,
) -> bool:
    """False if the group has other members by now. One that has none takes anybody's commit."""
    retention = OffsetCommitRequest.DEFAULT_RETENTION_TIME
    request = OffsetCommitRequest(group, generation, member, retention, by_topic(offsets.items()))
    coordinator = await cluster.coordinator(GROUP, group)
    try:
        by_partition((await cluster.send(coordinator, request, "commit")).topics)
    except KafkaFailure as failure:
        if failure.code not in _REBALANCING:
            raise
        return False
    return True


async def _count_partitions(cluster: Cluster, topics: Iterable[str]) -> dict[str, int]:
    """It leaves out a topic that the broker does not know, as may happen just after its start."""
    described = await cluster.describe(topics)
    return {name: len(topic.leaders) for name, topic in described.topics.items()}
