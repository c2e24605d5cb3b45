"""Whether a cluster is fit for the service. Nothing here changes the cluster.

`check` runs every check, and a starting worker those that guard a promise.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from dataclasses import dataclass

from aiokafka import errors
from aiokafka.protocol.transaction import (
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
)

from stream_matcher.errors import ServiceError
from stream_matcher.service import topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka import admin
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.metadata import Metadata, Topic
from stream_matcher.service.opening import count_brokers, draft_topic, wait_for_broker
from stream_matcher.service.requirements import (
    Finding,
    Level,
    TopicSettings,
    judge_broker_settings,
    judge_settings,
)

log = logging.getLogger(__name__)

_PATIENCE_S = 3


def check_cluster(connection: Connection) -> list[Finding]:
    """Every finding, the gravest first. A cluster that cannot be reached is a finding too."""

    async def inspect(cluster: Cluster) -> list[Finding]:
        return [finding async for finding in _inspect(cluster, is_worker=False)]

    try:
        findings = asyncio.run(wait_for_broker(connection, inspect, _PATIENCE_S, roles=()))
    except ServiceError as error:
        mend = "Check --broker, the TLS and SASL options, and that Kafka 2.8 or later runs there."
        return [Finding(Level.PROBLEM, "connection", str(error).rstrip("."), mend)]
    return sorted(findings, key=lambda finding: list(Level).index(finding.level))


async def warn_of_dangers(cluster: Cluster) -> None:
    """Log a warning for each setting that endangers a promise. It never raises `KafkaFailure`."""
    try:
        async for finding in _inspect(cluster, is_worker=True):
            if finding.level is not Level.NOTE:
                log.warning("%s", finding)
    except KafkaFailure as failure:
        log.warning("could not check the cluster, so run `stream-matcher check`: %s", failure)


async def _inspect(cluster: Cluster, *, is_worker: bool) -> AsyncIterator[Finding]:
    metadata = await cluster.describe(map(cluster.connection.name, topics.ROLES))
    checks = [check_existing_topics, check_version, check_transactions, check_broker_settings]
    for check in checks if is_worker else [*checks, check_permissions, check_missing_topics]:
        for finding in await check(cluster, metadata):
            yield finding


# The brokers: their release and settings, and that they can run transactions

# A broker does not tell a client its release. It does tell the newest `metadata.version` that it
# supports, and each minor release has raised that. These are the first of each, in Kafka's
# MetadataVersion.java.
_FIRST_METADATA_VERSIONS = {
    "3.3": 4,
    "3.4": 8,
    "3.5": 9,
    "3.6": 12,
    "3.7": 15,
    "3.8": 20,
    "3.9": 21,
    "4.0": 22,
    "4.1": 26,
    "4.2": 28,
    "4.3": 30,
    "4.4": 31,
    "4.5 or later": 34,
}
_LOST_ENDS = "can lose the end of a transaction, which blocks every reader (KAFKA-20734)"
_TRANSACTION_APIS = {
    request.API_KEY for request in (InitProducerIdRequest, AddPartitionsToTxnRequest, EndTxnRequest)
}
_COORDINATORS_REPLICAS = (
    "transaction.state.log.replication.factor",
    "offsets.topic.replication.factor",
)


async def check_version(cluster: Cluster, metadata: Metadata) -> list[Finding]:
    """Each broker is asked, since they differ during an upgrade."""
    nodes_by_release: dict[str | None, list[int]] = {}
    for node in sorted(cluster.brokers):
        version = (await admin.abilities(cluster, node)).newest_metadata_version or 0
        reached = [name for name, first in _FIRST_METADATA_VERSIONS.items() if first <= version]
        nodes_by_release.setdefault(reached[-1] if reached else None, []).append(node)
    return [judge_release(release, nodes) for release, nodes in nodes_by_release.items()]


def judge_release(release: str | None, nodes: list[int]) -> Finding:
    subject = f"broker{'s' if len(nodes) > 1 else ''} {', '.join(map(str, nodes))}"
    if release == "4.3":
        mend = "Run Kafka 4.2, or a release after 4.4.0."
        return Finding(Level.PROBLEM, subject, f"Kafka 4.3 {_LOST_ENDS}", mend)
    if release == "4.4":
        fact = f"this is Kafka 4.4, and 4.4.0 {_LOST_ENDS}"
        mend = "A client cannot see the last digit, so make sure that it is 4.4.1 or later."
        return Finding(Level.WARNING, subject, fact, mend)
    if release is None:
        fact = "the release does not show, as with ZooKeeper or another maker's broker"
        return Finding(Level.NOTE, subject, fact)
    return Finding(Level.NOTE, subject, f"this is Kafka {release}")


async def check_transactions(cluster: Cluster, metadata: Metadata) -> list[Finding]:
    def finding(level: Level, fact: str, mend: str = "") -> Finding:
        return Finding(level, "transactions", fact, mend)

    if not (await admin.abilities(cluster, cluster.controller)).api_keys >= _TRANSACTION_APIS:
        mend = "Every promise rests on them, so turn them on or use another cluster."
        return [finding(Level.PROBLEM, "the cluster does not support them", mend)]
    name = cluster.connection.transactional_id("shard-0")
    if await admin.has_transaction_coordinator(cluster, name):
        return [finding(Level.NOTE, "a coordinator answers")]
    # Kafka makes the coordinators' topics at their first use, if it has the brokers for them.
    config, up = await admin.broker_config(cluster), len(cluster.brokers)
    findings = [
        finding(
            level=Level.PROBLEM,
            fact=f"with {setting}={config[setting]}, Kafka has too few brokers for a coordinator",
            mend=f"Start more brokers, or set it to {up} on the brokers.",
        )
        for setting in _COORDINATORS_REPLICAS
        if int(config.get(setting, 1)) > up
    ]
    fact = "the brokers support them, and will start a coordinator for the first"
    return findings or [finding(Level.NOTE, fact)]


async def check_broker_settings(cluster: Cluster, metadata: Metadata) -> list[Finding]:
    """Those that a topic inherits are judged with the topic."""
    return judge_broker_settings(await admin.broker_config(cluster), await count_brokers(cluster))


# The topics that exist, and that those that are missing can be made


async def check_existing_topics(cluster: Cluster, metadata: Metadata) -> list[Finding]:
    name = cluster.connection.name
    configs = await cluster.topic_configs(metadata.topics)
    brokers = await count_brokers(cluster)
    findings = _check_shards(name(topics.ROUTED), name(topics.CHANGELOG), metadata)
    for role in topics.ROLES:
        if topic := metadata.topics.get(name(role)):
            replicas = min(map(len, topic.replicas))
            settings = TopicSettings(role, name(role), replicas, configs[name(role)])
            findings += _check_replicas(settings, topic, brokers)
            findings += judge_settings(settings) if settings.config else []
    if hidden := [topic for topic, config in configs.items() if not config]:
        fact = f"those of {', '.join(hidden)} cannot be read, so a dangerous one would go unseen"
        mend = "Add an ACL that allows DescribeConfigs on each."
        findings.append(Finding(Level.WARNING, "topic settings", fact, mend))
    if brokers == 1:
        fact = "it has one broker, so the promises hold only as long as that broker's disk does"
        findings.append(Finding(Level.NOTE, "cluster", fact))
    return findings


async def check_missing_topics(cluster: Cluster, metadata: Metadata) -> list[Finding]:
    name = cluster.connection.name
    codes = {topic: failure.code for topic, failure in metadata.failures.items()}
    missing = [
        r for r in topics.ROLES if codes.get(name(r)) == errors.UnknownTopicOrPartitionError.errno
    ]
    if not missing:
        return []
    brokers = await count_brokers(cluster, name(missing[0]))
    findings, possible = [], []
    for role in missing:
        try:
            draft = await draft_topic(cluster, role, brokers)
        except KafkaFailure as failure:
            if not failure.code:
                raise  # no answer, as opposed to a no
            findings.append(_cannot_be_made(name(role), failure))
        else:
            possible.append(name(role))
            findings += draft.findings + judge_settings(draft.settings)
    if possible:
        fact = f"the first command to run will make those that are missing: {', '.join(possible)}"
        findings.append(Finding(Level.NOTE, "topics", fact))
    return findings


def _cannot_be_made(name: str, failure: KafkaFailure) -> Finding:
    if failure.code == errors.TopicAuthorizationFailedError.errno:
        return _lacking("Create", f"topic {name}", "every command as long as the topic is missing")
    mend = "Or have it made beforehand, as docs/reference/kafka.md describes."
    return Finding(Level.PROBLEM, f"topic {name}", str(failure), mend)


def _check_shards(routed: str, changelog: str, metadata: Metadata) -> list[Finding]:
    if not metadata.topics.keys() >= {routed, changelog}:
        return []
    shards, stored = (len(metadata.topics[name].leaders) for name in (routed, changelog))
    if shards == stored:
        return []
    fact = f"it has {shards} partitions and {changelog} has {stored}, so no worker will start"
    mend = "Make both again with one number; see 'More shards' in docs/guides/repairs.md."
    return [Finding(Level.PROBLEM, f"topic {routed}", fact, mend)]


def _check_replicas(settings: TopicSettings, topic: Topic, brokers: int) -> list[Finding]:
    subject, findings = f"topic {settings.name}", []
    needed_in_sync = min(settings.number("min.insync.replicas"), settings.replicas)
    if settings.replicas < brokers:
        is_safe = needed_in_sync > 1
        harm = "stops every write" if is_safe else "can lose committed records"
        fact = f"with a replication factor of {settings.replicas}, one broker's failure {harm}"
        mend = f"Give it {brokers} replicas, with Kafka's kafka-reassign-partitions.sh."
        findings.append(Finding(Level.WARNING if is_safe else Level.PROBLEM, subject, fact, mend))
    partitions = zip(topic.leaders, topic.in_sync, strict=True)
    if stopped := sum(leader < 0 or len(nodes) < needed_in_sync for leader, nodes in partitions):
        fact = f"{stopped} of its partitions lack a leader or replicas in sync, and take no writes"
        findings.append(Finding(Level.PROBLEM, subject, fact, "Start the brokers that are down."))
    return findings


# The ACLs. Tests hold these, and the table in docs/reference/kafka.md, to Kafka's own authorizer


@dataclass(frozen=True)
class Right:
    """An operation on topics. `check_missing_topics` tries `Create`, which few will grant."""

    operation: str
    roles: tuple[str, ...]
    needed_by: str
    level: Level = Level.PROBLEM  # of its absence


RIGHTS = (
    Right("Read", (*topics.INPUTS, *topics.STATE), "the worker"),
    Right("Write", (*topics.OUTPUTS, topics.CHANGELOG), "the worker"),
    Right("Write", (topics.GUIDANCE, topics.ROUTED), "the worker and `plan`"),
    Right("Delete", (topics.ROUTED, topics.CHANGELOG), "the worker, to trim it"),
    Right("DescribeConfigs", topics.ROLES, "the worker and `check`, to see its settings"),
    Right("Read", (topics.MATCHES,), "`record`, `billing` and `plan --learn`", Level.WARNING),
    Right("Read", (topics.SETTLEMENTS,), "`billing` alone", Level.WARNING),
    Right("Read", (topics.REPLAY_MATCHES,), "`replay --broker` alone", Level.WARNING),
)


async def check_permissions(cluster: Cluster, metadata: Metadata) -> list[Finding]:
    connection = cluster.connection
    findings = [
        f for role in topics.ROLES for f in _check_topic(role, connection.name(role), metadata)
    ]
    group = connection.name(topics.GROUP)
    if not await admin.may_join_group(cluster, group):
        findings.append(_lacking("Read", f"group {group}", "the worker"))
    routed = metadata.topics.get(connection.name(topics.ROUTED))
    shards = len(routed.leaders) if routed else connection.partitions or 1
    # A planner's id ends in its market's name, so only a right to the whole prefix will do.
    for suffix in *(f"shard-{shard}" for shard in range(shards)), "planner-of-any-market":
        if not await admin.may_use_transactional_id(cluster, connection.transactional_id(suffix)):
            resource = f"transactional ids that start with {connection.transactional_id('')}"
            findings.append(_lacking("Write", resource, "the worker and `plan`"))
            break
    # Kafka lists our rights on the cluster only if we may Describe it, which nothing else needs.
    if not await admin.broker_config(cluster):
        needed_by = "the worker and `check`, to see the brokers' settings"
        findings.append(_lacking("DescribeConfigs", "cluster", needed_by, Level.WARNING))
    return findings


def _lacking(
    operation: str, resource: str, needed_by: str, level: Level = Level.PROBLEM
) -> Finding:
    return Finding(
        level=level,
        subject=resource,
        fact=f"this login lacks the permission {operation}, which is needed by {needed_by}",
        mend=f"Add an ACL that allows {operation} on the {resource}.",
    )


def _check_topic(role: str, name: str, metadata: Metadata) -> list[Finding]:
    resource, findings = f"topic {name}", []
    allowed = metadata.topic_operations[name]
    failure = metadata.failures.get(name)
    if failure and failure.code == errors.TopicAuthorizationFailedError.errno:
        # Read, Write and Delete each imply Describe, so we have none of them either.
        findings.append(_lacking("Describe", resource, "every command"))
        allowed = frozenset({"DescribeConfigs"})  # which cannot be told until then
    if allowed is None:
        mend = "Compare the login's rights with those in docs/reference/kafka.md."
        return [Finding(Level.NOTE, resource, "the cluster does not show our permissions", mend)]
    return findings + [
        _lacking(right.operation, resource, right.needed_by, right.level)
        for right in RIGHTS
        if role in right.roles and right.operation not in allowed
    ]
