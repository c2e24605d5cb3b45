"""How the group's leader shares out partitions: evenly, and moving as few as it can."""

from collections.abc import Mapping
from dataclasses import dataclass
from io import BytesIO
from typing import Self

from aiokafka.protocol.types import Array, Bytes, Int16, Int32, Schema, String

from stream_matcher.service.kafka.cluster import Partition, indexes_by_topic

NO_GENERATION = -1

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
    generation: int = NO_GENERATION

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
