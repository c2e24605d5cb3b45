"""Checks the brokers' version and settings, and that they can run transactions."""

from aiokafka.protocol.transaction import (
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
)

from stream_matcher.service.check.broker_settings import judge_broker_settings
from stream_matcher.service.findings import Finding, Level
from stream_matcher.service.kafka import admin
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.metadata import Metadata
from stream_matcher.service.topics.creation import count_brokers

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
