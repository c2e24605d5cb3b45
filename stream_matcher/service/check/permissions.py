"""The ACLs that the service needs, and which of them are missing.

Tests hold the table in docs/reference/kafka.md, and this module, to Kafka's own authorizer.
"""

from dataclasses import dataclass

from aiokafka import errors

from stream_matcher.service.connection import GROUP
from stream_matcher.service.findings import Finding, Level
from stream_matcher.service.kafka import admin
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.metadata import Metadata
from stream_matcher.service.topics.roles import (
    CHANGELOG,
    GUIDANCE,
    INPUTS,
    MATCHES,
    OUTPUTS,
    REPLAY_MATCHES,
    ROLES,
    ROUTED,
    STATE,
)


@dataclass(frozen=True)
class Right:
    """An operation on topics. `check_missing_topics` tries `Create`, which few will grant."""

    operation: str
    roles: tuple[str, ...]
    needed_by: str
    level: Level = Level.PROBLEM  # of its absence


RIGHTS = (
    Right("Read", (*INPUTS, *STATE), "the worker"),
    Right("Write", (*OUTPUTS, CHANGELOG), "the worker"),
    Right("Write", (GUIDANCE, ROUTED), "the worker and `plan`"),
    Right("Delete", (ROUTED, CHANGELOG), "the worker, to trim it"),
    Right("DescribeConfigs", ROLES, "the worker and `check`, to see its settings"),
    Right("Read", (MATCHES,), "`record` alone", Level.WARNING),
    Right("Read", (REPLAY_MATCHES,), "`replay --broker` alone", Level.WARNING),
)


async def check_permissions(cluster: Cluster, metadata: Metadata) -> list[Finding]:
    connection = cluster.connection
    findings = [f for role in ROLES for f in _check_topic(role, connection.name(role), metadata)]
    group = connection.name(GROUP)
    if not await admin.may_join_group(cluster, group):
        findings.append(lacking("Read", f"group {group}", "the worker"))
    routed = metadata.topics.get(connection.name(ROUTED))
    shards = len(routed.leaders) if routed else connection.partitions or 1
    # A planner's id ends in its market's name, so only a right to the whole prefix will do.
    for suffix in *(f"shard-{shard}" for shard in range(shards)), "planner-of-any-market":
        if not await admin.may_use_transactional_id(cluster, connection.transactional_id(suffix)):
            resource = f"transactional ids that start with {connection.transactional_id('')}"
            findings.append(lacking("Write", resource, "the worker and `plan`"))
            break
    # Kafka lists our rights on the cluster only if we may Describe it, which nothing else needs.
    if not await admin.broker_config(cluster):
        needed_by = "the worker and `check`, to see the brokers' settings"
        findings.append(lacking("DescribeConfigs", "cluster", needed_by, Level.WARNING))
    return findings


def lacking(operation: str, resource: str, needed_by: str, level: Level = Level.PROBLEM) -> Finding:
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
        findings.append(lacking("Describe", resource, "every command"))
        allowed = frozenset({"DescribeConfigs"})  # which cannot be told until then
    if allowed is None:
        mend = "Compare the login's rights with those in docs/reference/kafka.md."
        return [Finding(Level.NOTE, resource, "the cluster does not show our permissions", mend)]
    return findings + [
        lacking(right.operation, resource, right.needed_by, right.level)
        for right in RIGHTS
        if role in right.roles and right.operation not in allowed
    ]
