"""Making the missing topics: under a policy that refuses settings, and while a broker is down."""

import asyncio
import uuid

import pytest
from confluent_kafka.admin import NewTopic

from stream_matcher.errors import ServiceError
from stream_matcher.local import LocalCluster
from stream_matcher.service import opening, topics
from stream_matcher.service.check import check_cluster
from stream_matcher.service.connection import Connection
from stream_matcher.service.requirements import TOPIC_RULES, Level, config_for_new_topic
from tests.service.harness import Site, eventually
from tests.service.managed.manual import quoted, table, topics_in


def make_topics(connection):
    """Each role's topic, and its settings."""

    async def describe(cluster):
        configs = await cluster.topic_configs(cluster.topics)
        names = {role: connection.name(role) for role in topics.ROLES}
        return {role: (cluster.topics[name], configs[name]) for role, name in names.items()}

    return asyncio.run(opening.with_cluster(connection, describe, patience_s=60))


def problems(connection):
    return [str(f) for f in check_cluster(connection) if f.level is Level.PROBLEM]


def under_policy(managed, *refused):
    prefix = "-".join([uuid.uuid4().hex[:8], *refused, ""])  # see RefusingPolicy.java
    return Connection(managed.open_address, prefix, partitions=1)


@pytest.mark.parametrize(
    ("refused", "role", "setting"),
    [
        (["retention.ms_3600000"], topics.REPLAY_MATCHES, "retention.ms"),
        (["segment.bytes_any"], topics.CHANGELOG, "segment.bytes"),
        (
            ["segment.bytes_any", "min.insync.replicas_any", "unclean.leader.election.enable_any"],
            topics.GUIDANCE,
            "segment.bytes",
        ),
    ],
)
def test_a_refused_setting_that_no_promise_needs_is_left_out(
    managed, caplog, refused, role, setting
):
    connection = under_policy(managed, *refused)
    assert not problems(connection)
    made = make_topics(connection)
    wanted = config_for_new_topic(role, replicas=1)
    assert {key for key, value in wanted.items() if made[role][1][key] != value} == {setting}
    assert made[topics.CHANGELOG][1]["retention.ms"] == "-1"
    (message,) = [text for text in caplog.messages if f"{connection.name(role)}:" in text]
    assert f"{setting}={wanted[setting]}" in message
    assert not problems(connection)


def test_a_refused_setting_that_a_promise_needs_makes_no_topic(managed):
    connection = under_policy(managed, "retention.ms_-1")
    with pytest.raises(ServiceError, match=r"refuses retention\.ms=-1 .* deletes records by age"):
        make_topics(connection)
    found = problems(connection)
    assert len(found) == 2  # `guidance` is only compacted, so it does without
    for problem, role in zip(found, (topics.ROUTED, topics.CHANGELOG), strict=True):
        assert f"cannot create the topic {connection.name(role)}" in problem


def test_more_replicas_than_brokers_are_refused(broker):
    with pytest.raises(ServiceError, match="give a lower --replication-factor"):
        make_topics(Connection(broker, uuid.uuid4().hex, replication_factor=2))


@pytest.mark.kafka
def test_a_broker_that_is_down_does_not_lower_the_replicas(tmp_path, caplog):
    # With no topics and these defaults, only the controller knows of the third broker.
    defaults = {"default.replication.factor": 1, "transaction.state.log.min.isr": 1}
    with LocalCluster(properties=defaults) as cluster:
        cluster.nodes[2].stop()
        with Site(cluster.nodes[0].address, tmp_path, partitions=1) as site:
            eventually(lambda: len(site.admin.list_topics(timeout=30).brokers) == 2)
            for topic, config in make_topics(site.connection).values():
                assert list(map(len, topic.replicas)) == [3]
                assert config["min.insync.replicas"] == "2"
            assert "it gets 3 replicas, of which 2 can be on brokers that are up" in caplog.text

            lone = NewTopic("lone", 1, replica_assignment=[[0]])
            site.admin.create_topics([lone])["lone"].result(30)
            eventually(lambda: "lone" in site.admin.list_topics(timeout=30).topics)
            found = "\n".join(problems(Connection(site.broker, site.prefix, ("matches=lone",))))
    assert "topic lone: with a replication factor of 1" in found
    assert "transaction.state.log.min.isr=1" in found


def test_the_manual_gives_the_settings_of_new_topics():
    everywhere = {"min.insync.replicas": "2", "unclean.leader.election.enable": "false"}
    documented = {
        role: everywhere | dict(setting.split("=") for setting in quoted(row["Settings"]))
        for row in table("Topics")
        for role in topics_in(row["Topic"])
    }
    assert documented == {role: config_for_new_topic(role, replicas=3) for role in topics.ROLES}


def test_the_manual_lists_each_setting_that_does_harm():
    documented = {
        (setting, role, row["Level"])
        for row in table("Topic settings that do harm")
        for setting in quoted(row["Setting"])
        for role in topics_in(row["Topics"])
    }
    harmful = [rule for rule in TOPIC_RULES if rule.harm]
    assert documented == {(r.setting, role, r.level) for r in harmful for role in r.roles}
