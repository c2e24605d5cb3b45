"""Checks the topics that exist, and that those that are missing can be made."""

from aiokafka import errors

from stream_matcher.service.check.permissions import lacking
from stream_matcher.service.findings import Finding, Level
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.metadata import Metadata, Topic
from stream_matcher.service.topics.creation import count_brokers, draft_topic
from stream_matcher.service.topics.roles import CHANGELOG, ROLES, ROUTED
from stream_matcher.service.topics.settings import TopicSettings, judge_settings


async def check_existing_topics(cluster: Cluster, metadata: Metadata) -> list[Finding]:
    name = cluster.connection.name
    configs = await cluster.topic_configs(metadata.topics)
    brokers = await count_brokers(cluster)
    findings = _check_shards(name(ROUTED), name(CHANGELOG), metadata)
    for role in ROLES:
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
    missing = [r for r in ROLES if codes.get(name(r)) == errors.UnknownTopicOrPartitionError.errno]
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
        return lacking("Create", f"topic {name}", "every command as long as the topic is missing")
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
