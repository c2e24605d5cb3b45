"""The settings that the topics and the brokers should have, and what goes wrong without them.

New topics get their settings from here, and `check` and a starting worker hold a cluster to the
same rules. The tables in docs/reference/kafka.md are tested against them.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum

from stream_matcher.service import topics
from stream_matcher.service.formats.guidance import TRANSACTION_TIMEOUT_MS

SAFE_REPLICAS = 3  # one may be down while two still confirm each write

_HOUR_MS = 3_600_000
_CENTURY_MS = 100 * 365 * 24 * _HOUR_MS
_FULL_BATCH_BYTES = 1_000_000
_LONGEST_DECISION_BYTES = 64 << 10
_DEFAULT_SESSION_TIMEOUT_MS = 6000
_DAY_MINUTES = 24 * 60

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


class Level(StrEnum):
    PROBLEM = "problem"  # endangers a promise, or stops the service
    WARNING = "warning"  # costs something, or could not be ruled out
    NOTE = "note"


@dataclass(frozen=True)
class Finding:
    """What was found to be wrong with a cluster, and how to mend it."""

    level: Level
    subject: str  # such as "topic matches"
    fact: str
    mend: str = ""  # only a note may have none

    def __str__(self) -> str:
        return f"{self.subject}: {self.fact}. {self.mend}".rstrip()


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
        roles=topics.STATE,
        is_missed=lambda topic: topic.deletes and 0 <= topic.number("retention.ms") < _CENTURY_MS,
        harm="Kafka deletes records by age, though the service still needs them",
    ),
    TopicRule(
        setting="retention.bytes",
        value="-1",
        roles=topics.STATE,
        is_missed=lambda topic: topic.deletes and topic.number("retention.bytes") >= 0,
        harm="Kafka deletes records by size, though the service still needs them",
    ),
    TopicRule(
        setting="cleanup.policy",
        value="delete",
        roles=(*topics.INPUTS, *topics.OUTPUTS, topics.ROUTED),
        is_missed=lambda topic: topic.compacts,
        harm="Kafka drops records that share a key, and refuses those that have none",
    ),
    TopicRule(
        setting="unclean.leader.election.enable",
        value="false",
        roles=topics.ROLES,
        is_missed=lambda topic: topic.text("unclean.leader.election.enable").lower() == "true",
        harm="a replica that lacks committed records can become the leader",
    ),
    TopicRule(
        setting="min.insync.replicas",
        value="2",
        roles=topics.ROLES,
        is_missed=lambda topic: topic.number("min.insync.replicas") < 2,
        harm="a committed record can be lost with a single broker",
        replicas=range(SAFE_REPLICAS, 2**15),
    ),
    TopicRule(
        setting="min.insync.replicas",
        value="1",
        roles=topics.ROLES,
        is_missed=lambda topic: topic.number("min.insync.replicas") > topic.replicas,
        harm="Kafka may refuse every write, since the topic has fewer replicas than that",
        replicas=range(1, SAFE_REPLICAS),
    ),
    TopicRule(
        setting="max.message.bytes",
        value="1048588",
        roles=topics.STATE,
        is_missed=lambda topic: topic.number("max.message.bytes") < _FULL_BATCH_BYTES,
        harm="a large impression, plan or state may not fit",
    ),
    TopicRule(
        setting="segment.bytes",
        value="67108864",  # Kafka frees whole segments, so small ones save disk space
        roles=topics.STATE,
        is_missed=lambda topic: topic.number("segment.bytes") < _FULL_BATCH_BYTES,
        harm="a large impression, plan or state may not fit",
    ),
    TopicRule(
        setting="max.message.bytes",
        value="1048588",
        roles=(topics.MATCHES, topics.SETTLEMENTS, topics.REPLAY_MATCHES),
        is_missed=lambda topic: topic.number("max.message.bytes") < _LONGEST_DECISION_BYTES,
        harm="a record with long ids may not fit, which would stop its shard",
        is_set_on_new_topics=False,
    ),
    TopicRule(
        setting="max.message.bytes",
        value="1048588",
        roles=(topics.DEAD_LETTERS,),
        is_missed=lambda topic: topic.number("max.message.bytes") < _FULL_BATCH_BYTES,
        harm="the dead letter of a long record is cut to fit",
        level=Level.WARNING,
        is_set_on_new_topics=False,
    ),
    TopicRule(
        setting="cleanup.policy",
        value="delete",
        roles=(topics.CHANGELOG,),
        is_missed=lambda topic: not topic.deletes,
        harm="shards cannot trim it, so it grows and recovery takes ever longer",
        level=Level.WARNING,
    ),
    TopicRule(
        setting="cleanup.policy",
        value="compact",
        roles=(topics.GUIDANCE,),
        is_missed=lambda topic: not topic.compacts,
        harm="plans that were replaced keep their disk space",
        level=Level.WARNING,
    ),
    TopicRule(
        setting="retention.ms",
        value="604800000",
        roles=(*topics.INPUTS, topics.MATCHES, topics.SETTLEMENTS, topics.DEAD_LETTERS),
        is_missed=lambda topic: topic.deletes and 0 <= topic.number("retention.ms") < _HOUR_MS,
        harm="records can be deleted unread during a short outage",
        level=Level.WARNING,
        is_set_on_new_topics=False,
    ),
    TopicRule(
        setting="retention.ms", value="3600000", roles=(topics.REPLAY_MATCHES,), level=Level.NOTE
    ),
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


@dataclass(frozen=True)
class BrokerRule:
    setting: str
    harm: str
    level: Level
    least: float = -math.inf
    most: float = math.inf
    internal_topic: str = ""  # if the setting counts only when Kafka makes that topic


def broker_rules(brokers: int) -> list[BrokerRule]:
    """For a cluster of this many brokers, counted up to `SAFE_REPLICAS`."""
    half_done = "one broker's failure can leave a transaction half done"
    return [
        BrokerRule(
            setting="transaction.state.log.replication.factor",
            least=brokers,
            harm=half_done,
            level=Level.PROBLEM,
            internal_topic="__transaction_state",
        ),
        BrokerRule(
            setting="transaction.state.log.min.isr",
            least=2 if brokers >= SAFE_REPLICAS else 1,
            harm=half_done,
            level=Level.PROBLEM,
            internal_topic="__transaction_state",
        ),
        BrokerRule(
            setting="transaction.max.timeout.ms",
            least=TRANSACTION_TIMEOUT_MS,
            harm="no plan can be published",
            level=Level.PROBLEM,
        ),
        BrokerRule(
            setting="offsets.topic.replication.factor",
            least=brokers,
            harm="one broker's failure can stop the workers' group, or lose its offsets",
            level=Level.WARNING,
            internal_topic="__consumer_offsets",
        ),
        BrokerRule(
            setting="offsets.retention.minutes",
            least=_DAY_MINUTES,
            harm="the group soon forgets its offsets while no worker runs",
            level=Level.WARNING,
        ),
        BrokerRule(
            setting="group.min.session.timeout.ms",
            most=_DEFAULT_SESSION_TIMEOUT_MS,
            harm="a worker is refused unless its --session-timeout is at least that long",
            level=Level.WARNING,
        ),
    ]


def judge_broker_settings(config: Mapping[str, str], brokers: int) -> list[Finding]:
    """A finding for each setting that does harm. One that the cluster hides gives none."""
    findings = []
    for rule in broker_rules(brokers):
        text = config.get(rule.setting, "")
        if text.isdecimal() and not rule.least <= int(text) <= rule.most:
            nearest = min(max(int(text), rule.least), rule.most)
            also = f", and change {rule.internal_topic} to match" if rule.internal_topic else ""
            fact = f"with {rule.setting}={text}, {rule.harm}"
            mend = f"Set {rule.setting}={nearest} on the brokers{also}."
            findings.append(Finding(rule.level, "brokers", fact, mend))
    return findings
