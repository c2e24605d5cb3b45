"""Opens a cluster with the service's topics in it, and makes those that are missing.

A topic that exists is never changed.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import TypeVar

from stream_matcher.errors import ServiceError
from stream_matcher.service import topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka import admin
from stream_matcher.service.kafka.admin import NewTopic, Verdict
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.requirements import (
    SAFE_REPLICAS,
    Finding,
    Level,
    TopicSettings,
    config_for_new_topic,
    judge_settings,
)

log = logging.getLogger(__name__)

Result = TypeVar("Result")
Work = Callable[[Cluster], Awaitable[Result]]

_RETRY_PAUSE_S = 0.1
_PATIENCE_S = 8
_ONE_PARTITION = (topics.GUIDANCE, topics.DEAD_LETTERS, topics.REPLAY_MATCHES)
_PARTITIONS_IN_SMALL_CLUSTER, _PARTITIONS_IN_LARGE_CLUSTER = 6, 12


class TopicForbidden(ServiceError):
    """The login lacks a right to a topic."""


def open_cluster(connection: Connection) -> Cluster:
    return Cluster(connection, map(connection.name, topics.ROLES))


async def with_cluster(
    connection: Connection, work: Work[Result], patience_s: float = _PATIENCE_S
) -> Result:
    """Create the missing topics, then do work that is safe to repeat, trying for a while."""

    async def attempt(cluster: Cluster) -> Result:
        if await create_missing(cluster):
            raise KafkaFailure("the new topics have not appeared")
        return await work(cluster)

    return await wait_for_broker(connection, attempt, patience_s)


async def wait_for_broker(
    connection: Connection,
    work: Work[Result],
    patience_s: float = _PATIENCE_S,
    roles: tuple[str, ...] = topics.ROLES,
) -> Result:
    """Raises `ServiceError` at once if Kafka refuses, and after `patience_s` if it fails."""
    deadline_s = time.monotonic() + patience_s
    while True:
        try:
            async with Cluster(connection, map(connection.name, roles)) as cluster:
                return await work(cluster)
        except KafkaFailure as failure:
            if failure.is_refusal or time.monotonic() > deadline_s:
                cause = str(failure).removeprefix(f"{connection.servers}: ")
                kind = TopicForbidden if failure.is_topic_forbidden else ServiceError
                message = f"cannot use the Kafka broker at {connection.servers}: {cause}"
                raise kind(message) from None
        await asyncio.sleep(_RETRY_PAUSE_S)


@dataclass(frozen=True)
class Draft:
    """A topic that the cluster has agreed to make, and what its user should know about it."""

    topic: NewTopic
    settings: TopicSettings  # ours, and the cluster's own for the rest
    findings: list[Finding]


async def create_missing(cluster: Cluster) -> bool:
    """True if any topic was missing. The cluster must then be opened again, to see it."""
    name = cluster.connection.name
    missing = [role for role in topics.ROLES if name(role) not in cluster.topics]
    if not missing:
        return False
    brokers = await count_brokers(cluster, name(missing[0]))
    routed = cluster.topics.get(name(topics.ROUTED))
    for role in missing:
        if role == topics.CHANGELOG and routed is None:
            continue  # until the next pass, which sees how many shards a racing creator chose
        shards = len(routed.leaders) if routed and role == topics.CHANGELOG else None
        draft = await draft_topic(cluster, role, brokers, shards)
        verdict = await admin.create_topic(cluster, draft.topic)
        if not verdict.is_accepted:
            raise _refusal(cluster, draft.topic, verdict)
        if not verdict.exists_already:
            made = draft.topic
            log.info("made the topic %s, with a replication factor of %d", made.name, made.replicas)
            for finding in draft.findings:
                log.warning("%s", finding)
    return True


async def count_brokers(cluster: Cluster, missing_topic: str | None = None) -> int:
    """How many brokers the cluster has, up to the safe number of replicas, even if some are down.

    Metadata lists only those that are up. The others show as replicas of existing topics, in the
    brokers' default, and in how many replicas a KRaft controller would give to a missing topic.
    """
    if len(cluster.brokers) >= SAFE_REPLICAS:
        return SAFE_REPLICAS
    holders = await admin.replica_holders(cluster)
    default = (await admin.broker_config(cluster)).get("default.replication.factor", "1")
    known = min(SAFE_REPLICAS, max(len(holders | cluster.brokers.keys()), int(default)))
    if missing_topic:
        for replicas in range(SAFE_REPLICAS, known, -1):
            trial = NewTopic(missing_topic, partitions=1, replicas=replicas, config={})
            verdict = await admin.create_topic(cluster, trial, dry_run=True)
            if verdict.is_accepted and not verdict.exists_already:
                return replicas
    return known


async def draft_topic(
    cluster: Cluster, role: str, brokers: int, partitions: int | None = None
) -> Draft:
    """Find out in dry runs how the cluster would make this topic. Nothing is changed.

    Raises `KafkaFailure` if it would not, or only without a setting that a promise needs.
    """
    connection = cluster.connection
    replicas = connection.replication_factor or brokers
    usual = (
        _PARTITIONS_IN_SMALL_CLUSTER if brokers < SAFE_REPLICAS else _PARTITIONS_IN_LARGE_CLUSTER
    )
    wanted = NewTopic(
        name=connection.name(role),
        partitions=1 if role in _ONE_PARTITION else partitions or connection.partitions or usual,
        replicas=replicas,
        config=config_for_new_topic(role, replicas),
    )
    topic, first = wanted, await admin.create_topic(cluster, wanted, dry_run=True)
    verdict = first
    if first.may_be_about_settings:
        topic, verdict = await _nearest_accepted(cluster, wanted) or (wanted, first)
    if not verdict.is_accepted:
        raise _refusal(cluster, wanted, verdict)
    settings = TopicSettings(role, topic.name, replicas, {**verdict.config, **topic.config})
    findings = _surprises(cluster, role, topic)
    if topic != wanted and not verdict.exists_already:
        left_out = [f"{k}={v}" for k, v in wanted.config.items() if k not in topic.config]
        findings.append(_do_without(", ".join(left_out), settings, first))
    return Draft(topic, settings, findings)


async def _nearest_accepted(cluster: Cluster, wanted: NewTopic) -> tuple[NewTopic, Verdict] | None:
    """A policy's message has no fixed form, so try without one setting, then two, and so on."""
    for count in range(1, len(wanted.config) + 1):
        trials = [
            replace(wanted, config={k: v for k, v in wanted.config.items() if k not in left_out})
            for left_out in combinations(wanted.config, count)
        ]
        verdicts = await asyncio.gather(
            *(admin.create_topic(cluster, trial, dry_run=True) for trial in trials)
        )
        for trial, verdict in zip(trials, verdicts, strict=True):
            if verdict.is_accepted:
                return trial, verdict
    return None


def _do_without(left_out: str, settings: TopicSettings, refusal: Verdict) -> Finding:
    """The cluster's own values take the place of those left out. Raises unless they are safe."""
    refused = f"the cluster refuses {left_out} ({refusal.reason})"
    for finding in judge_settings(settings):
        if finding.level is Level.PROBLEM:
            raise KafkaFailure(
                f"cannot create the topic {settings.name}: {refused}, and {finding.fact}. "
                "Ask its administrator to allow what is refused",
                code=refusal.code,
                is_refusal=True,
            )
    mend = "No promise needs that here, so the topic is made without it."
    return Finding(Level.NOTE, f"topic {settings.name}", refused, mend)


def _surprises(cluster: Cluster, role: str, topic: NewTopic) -> list[Finding]:
    connection, up = cluster.connection, len(cluster.brokers)
    warning, findings = partial(Finding, Level.WARNING, f"topic {topic.name}"), []
    if role in connection.chosen_names:
        fact = "--topic names it, but it does not exist, so it is made empty"
        findings.append(warning(fact, "If you meant a topic that exists, correct the name."))
    if topic.replicas > up:
        fact = f"it gets {topic.replicas} replicas, of which {up} can be on brokers that are up"
        mend = "Start the other brokers. If they are gone for good, give --replication-factor."
        findings.append(warning(fact, mend))
    elif 1 < topic.replicas < SAFE_REPLICAS and not connection.replication_factor:
        fact = f"it gets only {topic.replicas} replicas, since no further broker can be seen"
        mend = f"If one is down, raise the topic to {SAFE_REPLICAS} replicas when it is back."
        findings.append(warning(fact, mend))
    return findings


def _refusal(cluster: Cluster, topic: NewTopic, verdict: Verdict) -> KafkaFailure:
    message = f"cannot create the topic {topic.name} ({verdict.reason})"
    if verdict.lacks_brokers:
        message += (
            f". It needs {topic.replicas} replicas, and only {len(cluster.brokers)} of the brokers "
            "can be seen. Start those that are down, or give a lower --replication-factor"
        )
    # Brokers that are down may come back, unless the number of replicas was the user's own.
    is_outage = verdict.lacks_brokers and not cluster.connection.replication_factor
    return KafkaFailure(message, code=verdict.code, is_refusal=verdict.is_final and not is_outage)
