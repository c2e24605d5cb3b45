"""What `check` and a starting worker say about a cluster, and that they leave it alone."""

import json

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import ConfigResource, OffsetSpec

from stream_matcher.local import Broker, free_port
from stream_matcher.local.jars import pinned_jars
from stream_matcher.service import topics
from stream_matcher.service.check import check_cluster, judge_release
from stream_matcher.service.requirements import Level, broker_rules
from tests.service.harness import Site, eventually, run_command
from tests.service.managed.manual import create_documented_topics, quoted, table
from tests.small_markets import tiny_plan

WEEK_MS = "604800000"
DANGEROUS = {
    topics.CHANGELOG: {"retention.ms": WEEK_MS},
    topics.ROUTED: {"retention.bytes": "1000000000"},
    topics.GUIDANCE: {"cleanup.policy": "compact,delete", "retention.ms": WEEK_MS},
    topics.MATCHES: {"unclean.leader.election.enable": "true"},
    topics.OUTCOMES: {"cleanup.policy": "compact"},
    topics.SETTLEMENTS: {"max.message.bytes": "2000"},
}


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path, partitions=2) as running:
        yield running


@pytest.mark.kafka
def test_a_new_cluster_is_fit_and_stays_empty_until_its_settings_do_harm(tmp_path):
    harmful = {
        "transaction.max.timeout.ms": 60_000,
        "transaction.state.log.replication.factor": 3,
        "offsets.retention.minutes": 10,
        "group.min.session.timeout.ms": 10_000,
        "log.cleanup.policy": "compact",  # new topics do not inherit it, since they set their own
    }
    properties = {"log.cleanup.policy": "delete"}
    with Broker(properties=properties) as broker, Site(broker.address, tmp_path) as site:
        ran = site.run("check")
        assert (ran.returncode, ran.stderr) == (0, "")
        assert ran.stdout.endswith("The cluster is fit.\n")
        assert not site.admin.list_topics(timeout=30).topics  # not even Kafka's internal ones

        broker.kill()
        properties |= harmful
        broker.start()
        site.create_topic("impressions", 1)
        ran = site.run("check")
    assert ran.returncode == 1
    assert ran.stdout.endswith("The cluster is not fit: 3 problems.\n")
    for setting, value in harmful.items():
        assert ran.stdout.count(f"with {setting.removeprefix('log.')}={value},") == 1


def test_check_and_the_worker_name_each_dangerous_setting_and_the_worker_goes_on(site):
    create_documented_topics(site, DANGEROUS)
    ran = site.run("check", "--json")
    report = json.loads(ran.stdout)
    assert (ran.returncode, report["fit"]) == (1, False)
    problems = {f["subject"]: f for f in report["findings"] if f["level"] == "problem"}
    assert problems.keys() == {f"topic {site.prefix}{role}" for role in DANGEROUS}

    site.publish(tiny_plan({"a": 1}))
    worker = site.start_worker()
    site.send([{"market": "tiny", "type": "t"}])
    assert site.decisions(1)[0]["advertiser"] == "a"
    for role, config in DANGEROUS.items():
        setting, value = list(config.items())[-1]
        subject = f"topic {site.prefix}{role}"
        assert problems[subject]["mend"].startswith(f"Set {setting}=")
        assert worker.log.count(f"{subject}: with {setting}={value},") == 1


def test_check_disturbs_no_worker_and_the_worker_leaves_its_input_as_it_is(site):
    site.create_topic("impressions", 3, {"retention.ms": "86400000", "compression.type": "gzip"})
    name = site.prefix + "impressions"

    def input_topic():
        resource = ConfigResource("topic", name)
        config = site.admin.describe_configs([resource])[resource].result(30)
        partitions = site.admin.list_topics(name, 30).topics[name].partitions
        starts = {TopicPartition(name, index): OffsetSpec.earliest() for index in partitions}
        offsets = [start.result(30).offset for start in site.admin.list_offsets(starts).values()]
        return {key: entry.value for key, entry in config.items()}, offsets

    def decide(total):
        site.send([{"market": "tiny", "type": "t"}] * 30)
        site.decisions(total)

    site.publish(tiny_plan({"a": 1}))
    before, worker = input_topic(), site.start_worker()
    decide(30)
    log = worker.log
    assert {finding.level for finding in check_cluster(site.connection)} == {Level.NOTE}
    decide(60)
    assert "shard" not in worker.log.removeprefix(log)  # none was fenced, and none moved
    assert worker.stop() == 0
    assert input_topic() == before


def test_internal_topics_of_different_sizes_are_a_problem(site):
    for role, partitions in (topics.ROUTED, 2), (topics.CHANGELOG, 3):
        site.create_topic(role, partitions, {"retention.ms": "-1"})
    (finding,) = eventually(
        lambda: [f for f in check_cluster(site.connection) if f.level is Level.PROBLEM]
    )
    assert "it has 2 partitions" in finding.fact


@pytest.mark.kafka
def test_a_cluster_that_cannot_be_reached_is_not_fit():
    ran = run_command("check", "--broker", f"127.0.0.1:{free_port()}")
    assert ran.returncode == 1
    assert "connection refused" in ran.stdout


def test_the_release_is_that_of_the_jars(site):
    (version,) = {jar.version for jar in pinned_jars() if jar.group == "org.apache.kafka"}
    facts = [finding.fact for finding in check_cluster(site.connection)]
    assert f"this is Kafka {version.rpartition('.')[0]}" in facts


@pytest.mark.parametrize(
    ("release", "level"),
    [("4.2", Level.NOTE), ("4.3", Level.PROBLEM), ("4.4", Level.WARNING), (None, Level.NOTE)],
)
def test_releases_that_lose_the_end_of_a_transaction_are_named(release, level):
    assert judge_release(release, [1, 2]).level is level


def test_the_manual_lists_the_brokers_settings():
    rows = table("Broker settings that do harm")
    documented = {(*quoted(row["Setting"]), row["Level"]) for row in rows}
    assert documented == {(rule.setting, rule.level) for rule in broker_rules(brokers=3)}
