"""The brokers' own settings that matter to us. docs/reference/kafka.md is tested against them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from stream_matcher.service.findings import Finding, Level
from stream_matcher.service.formats.guidance import TRANSACTION_TIMEOUT_MS
from stream_matcher.service.topics.settings import SAFE_REPLICAS

_DEFAULT_SESSION_TIMEOUT_MS = 6000
_DAY_MINUTES = 24 * 60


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
