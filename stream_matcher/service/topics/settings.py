"""The settings that each topic should have, and what goes wrong without them.

This one table gives new topics their settings, and it is what `check` and a starting worker hold
existing topics to. The table in docs/reference/kafka.md is tested against it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from stream_matcher.service.findings import Finding, Level
from stream_matcher.service.topics.roles import (
    CHANGELOG,
    DEAD_LETTERS,
    GUIDANCE,
    INPUTS,
    MATCHES,
    OUTPUTS,
    REPLAY_MATCHES,
    ROLES,
    ROUTED,
    SETTLEMENTS,
    STATE,
)

SAFE_REPLICAS = 3  # one may be down while two still confirm each write

_HOUR_MS = 3_600_000
_CENTURY_MS = 100 * 365 * 24 * _HOUR_MS
_FULL_BATCH_BYTES = 1_000_000
_LONGEST_DECISION_BYTES = 64 << 10

# Assumed for a setting that the cluster does not show us.
_KAFKA_DEFAULTS = {
    "cleanup.policy": "delete",
    "retention.ms": "604800000",
    "retention.bytes": "-1",
    "segment.bytes": "1073741824",
    "max.message.bytes": "1048588",
    "min.insync.replicas": "1",
    "unclean.leader.election.enable": "false",
}


@dataclass(frozen=True)
class TopicSettings:
    """A topic as it is, or as it would be once made."""

    role: str
    name: str
    replicas: int
    config: Mapping[str, str]

    def text(self, setting: str) -> str:
        return self.config.get(setting) or _KAFKA_DEFAULTS[setting]

    def number(self, setting: str) -> int:
        text = self.text(setting)
        return int(text if text.removeprefix("-").isdecimal() else _KAFKA_DEFAULTS[setting])

    @property
    def compacts(self) -> bool:
        return "compact" in self.text("cleanup.policy")

    @property
    def deletes(self) -> bool:
        return "delete" in self.text("cleanup.policy")


@dataclass(frozen=True)
class TopicRule:
    setting: str
    value: str
    roles: tuple[str, ...]
    is_missed: Callable[[TopicSettings], bool] = lambda _: False  # other values may do as well
    harm: str = ""
    level: Level = Level.PROBLEM
    is_set_on_new_topics: bool = True
    replicas: range = range(1, 2**15)  # of the topics that it is meant for


TOPIC_RULES = (
    TopicRule(
        setting="retention.ms",
        value="-1",
        roles=STATE,
        is_missed=lambda topic: topic.deletes and 0 <= topic.number("retention.ms") < _CENTURY_MS,
        harm="Kafka deletes records by age, though the service still needs them",
    ),
    TopicRule(
        setting="retention.bytes",
        value="-1",
        roles=STATE,
        is_missed=lambda topic: topic.deletes and topic.number("retention.bytes") >= 0,
        harm="Kafka deletes records by size, though the service still needs them",
    ),
    TopicRule(
        setting="cleanup.policy",
        value="delete",
        roles=(*INPUTS, *OUTPUTS, ROUTED),
        is_missed=lambda topic: topic.compacts,
        harm="Kafka drops records that share a key, and refuses those that have none",
    ),
    TopicRule(
        setting="unclean.leader.election.enable",
        value="false",
        roles=ROLES,
        is_missed=lambda topic: topic.text("unclean.leader.election.enable").lower() == "true",
        harm="a replica that lacks committed records can become the leader",
    ),
    TopicRule(
        setting="min.insync.replicas",
        value="2",
        roles=ROLES,
        is_missed=lambda topic: topic.number("min.insync.replicas") < 2,
        harm="a committed record can be lost with a single broker",
        replicas=range(SAFE_REPLICAS, 2**15),
    ),
    TopicRule(
        setting="min.insync.replicas",
        value="1",
        roles=ROLES,
        is_missed=lambda topic: topic.number("min.insync.replicas") > topic.replicas,
        harm="Kafka may refuse every write, since the topic has fewer replicas than that",
        replicas=range(1, SAFE_REPLICAS),
    ),
    TopicRule(
        setting="max.message.bytes",
        value="1048588",
        roles=STATE,
        is_missed=lambda topic: topic.number("max.message.bytes") < _FULL_BATCH_BYTES,
        harm="a large impression, plan or state may not fit",
    ),
    TopicRule(
        setting="segment.bytes",
        value="67108864",  # Kafka frees whole segments, so small ones save disk space
        roles=STATE,
        is_missed=lambda topic: topic.number("segment.bytes") < _FULL_BATCH_BYTES,
        harm="a large impression, plan or state may not fit",
    ),
    TopicRule(
        setting="max.message.bytes",
        value="1048588",
        roles=(MATCHES, SETTLEMENTS, REPLAY_MATCHES),
        is_missed=lambda topic: topic.number("max.message.bytes") < _LONGEST_DECISION_BYTES,
        harm="a record with long ids may not fit, which would stop its shard",
        is_set_on_new_topics=False,
    ),
    TopicRule(
        setting="max.message.bytes",
        value="1048588",
        roles=(DEAD_LETTERS,),
        is_missed=lambda topic: topic.number("max.message.bytes") < _FULL_BATCH_BYTES,
        harm="the dead letter of a long record is cut to fit",
        level=Level.WARNING,
        is_set_on_new_topics=False,
    ),
    TopicRule(
        setting="cleanup.policy",
        value="delete",
        roles=(CHANGELOG,),
        is_missed=lambda topic: not topic.deletes,
        harm="shards cannot trim it, so it grows and recovery takes ever longer",
        level=Level.WARNING,
    ),
    TopicRule(
        setting="cleanup.policy",
        value="compact",
        roles=(GUIDANCE,),
        is_missed=lambda topic: not topic.compacts,
        harm="plans that were replaced keep their disk space",
        level=Level.WARNING,
    ),
    TopicRule(
        setting="retention.ms",
        value="604800000",
        roles=(*INPUTS, MATCHES, SETTLEMENTS, DEAD_LETTERS),
        is_missed=lambda topic: topic.deletes and 0 <= topic.number("retention.ms") < _HOUR_MS,
        harm="records can be deleted unread during a short outage",
        level=Level.WARNING,
        is_set_on_new_topics=False,
    ),
    TopicRule(setting="retention.ms", value="3600000", roles=(REPLAY_MATCHES,), level=Level.NOTE),
)


def config_for_new_topic(role: str, replicas: int) -> dict[str, str]:
    rules = _rules_of(role, replicas)
    return {rule.setting: rule.value for rule in rules if rule.is_set_on_new_topics}


def judge_settings(topic: TopicSettings) -> list[Finding]:
    """A finding for each of the topic's settings that does harm."""
    return [
        Finding(
            level=rule.level,
            subject=f"topic {topic.name}",
            fact=f"with {rule.setting}={topic.text(rule.setting)}, {rule.harm}",
            mend=f"Set {rule.setting}={rule.value} on the topic.",
        )
        for rule in _rules_of(topic.role, topic.replicas)
        if rule.is_missed(topic)
    ]


def _rules_of(role: str, replicas: int) -> list[TopicRule]:
    return [rule for rule in TOPIC_RULES if role in rule.roles and replicas in rule.replicas]
