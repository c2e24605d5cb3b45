"""Runs the checks: all of them for `check`, and those that guard a promise for a worker."""

import asyncio
import logging

from stream_matcher.errors import ServiceError
from stream_matcher.service.check.brokers import (
    check_broker_settings,
    check_transactions,
    check_version,
)
from stream_matcher.service.check.permissions import check_permissions
from stream_matcher.service.check.topics import check_existing_topics, check_missing_topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.findings import Finding, Level
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.topics.opening import wait_for_broker
from stream_matcher.service.topics.roles import ROLES

log = logging.getLogger(__name__)

_PATIENCE_S = 3
_WORKERS_CHECKS = (check_existing_topics, check_version, check_transactions, check_broker_settings)
_ALL_CHECKS = (*_WORKERS_CHECKS, check_permissions, check_missing_topics)


def check_cluster(connection: Connection) -> list[Finding]:
    """Every finding, the gravest first. A cluster that cannot be reached is a finding too."""

    async def inspect() -> list[Finding]:
        async with Cluster(connection) as cluster:
            metadata = await cluster.describe(map(connection.name, ROLES))
            return [finding for check in _ALL_CHECKS for finding in await check(cluster, metadata)]

    try:
        findings = asyncio.run(wait_for_broker(connection, inspect, _PATIENCE_S))
    except ServiceError as error:
        mend = "Check --broker, the TLS and SASL options, and that Kafka 2.8 or later runs there."
        return [Finding(Level.PROBLEM, "connection", str(error).rstrip("."), mend)]
    return sorted(findings, key=lambda finding: list(Level).index(finding.level))


async def warn_of_dangers(cluster: Cluster) -> None:
    """Log a warning for each setting that endangers a promise. It never raises `KafkaFailure`."""
    try:
        metadata = await cluster.describe(map(cluster.connection.name, ROLES))
        for check in _WORKERS_CHECKS:
            for finding in await check(cluster, metadata):
                if finding.level is not Level.NOTE:
                    log.warning("%s", finding)
    except KafkaFailure as failure:
        log.warning("could not check the cluster, so run `stream-matcher check`: %s", failure)
