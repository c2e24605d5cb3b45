"""All that one transaction of a shard writes, and what to count once it has committed."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import msgspec

from stream_matcher.market.events import Decision
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.service import topics
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.writer import Outbox
from stream_matcher.service.shard.changelog import Change
from stream_matcher.service.shard.dead_letters import DeadLetter

_encode = msgspec.json.Encoder().encode


@dataclass(slots=True)
class Decisions:
    decisions: list[Decision] = field(default_factory=list)
    times_ms: list[int] = field(default_factory=list)


@dataclass(slots=True)
class Writes:
    live: Decisions = field(default_factory=Decisions)
    replayed: Decisions = field(default_factory=Decisions)
    settlements: list[Decision] = field(default_factory=list)
    dead_letters: list[DeadLetter] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    obsolete_keys: list[bytes] = field(default_factory=list)  # of plans on the guidance topic

    market_counters: list[tuple[str, Floats, float]] = field(
        default_factory=list
    )  # market, tally, LP value
    timestamps_ms: list[Ints] = field(default_factory=list)
    ignored_outcomes: Counter[str] = field(default_factory=Counter)
    retired: list[str] = field(default_factory=list)
    without_plan: int = 0
    refused_plans: int = 0
    has_read_input: bool = False

    def __bool__(self) -> bool:
        return bool(self.has_read_input or self.changes or self.obsolete_keys)

    def take_outbox(self, cluster: Cluster, shard: int) -> Outbox:
        """All but the changelog's records. The decisions are freed while the commit waits."""
        outbox = Outbox(transactional=True)

        def add(base: str, *columns: Any) -> None:
            if columns[0]:
                outbox.extend(topics.partition_for(cluster, base, shard), *columns)

        for base, made in (topics.MATCHES, self.live), (topics.REPLAY_MATCHES, self.replayed):
            headers = {ms: [(topics.TIME_HEADER, b"%d" % ms)] for ms in set(made.times_ms)}
            add(base, *_records(made.decisions), map(headers.__getitem__, made.times_ms))
        self.live, self.replayed = Decisions(), Decisions()
        add(topics.SETTLEMENTS, *_records(self.settlements))
        origins = [f"{d.topic}/{d.partition}/{d.offset}".encode() for d in self.dead_letters]
        add(topics.DEAD_LETTERS, origins, map(_encode, self.dead_letters))
        add(topics.GUIDANCE, self.obsolete_keys, repeat(None))
        return outbox


def _records(decisions: list[Decision]) -> tuple[list[bytes], Iterator[bytes]]:
    return [decision.id.encode() for decision in decisions], map(_encode, decisions)
