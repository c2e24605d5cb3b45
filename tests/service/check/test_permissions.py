"""The manual's ACLs, under Kafka's own authorizer."""

import json
from dataclasses import replace

import pytest

from stream_matcher.service import topics
from stream_matcher.service.check import check_cluster
from stream_matcher.service.client.publish import publish
from stream_matcher.service.requirements import Level
from tests.service.harness import Site, eventually, run_command
from tests.service.managed.cluster import PASSWORD, Acl
from tests.service.managed.manual import create_documented_topics, documented_acls
from tests.small_markets import tiny_plan
from tests.support import ROOT


@pytest.fixture
def site(managed, tmp_path, monkeypatch):
    monkeypatch.setenv("STREAM_MATCHER_SASL_PASSWORD", PASSWORD)
    with Site(managed.open_address, tmp_path, partitions=2) as running:
        yield running


def connection_of(site, user):
    return replace(site.connection, servers=user.address, security=user.security)


def complaints(site, user):
    return [f for f in check_cluster(connection_of(site, user)) if f.level is not Level.NOTE]


def decide_each_kind_of_record(site, planner):
    """It makes the worker write to each of its topics, `guidance` too when a plan is replaced."""
    for capacity in 1, 2:
        publish(connection_of(site, planner), tiny_plan({"a": capacity}, probability=0.5))
    site.send([{"market": "tiny", "type": "t", "id": "x"}, b"no event"])
    assert site.decisions(1)[0]["advertiser"] == "a"
    site.send([{"market": "tiny", "id": "x", "success": True}], topic="outcomes")
    assert len(site.tail("settlements").wait_for(1)) == 1
    assert len(site.tail("dead-letters").wait_for(1)) == 1
    guidance = site.tail("guidance")
    eventually(lambda: guidance.read() and any(m.value() is None for m in guidance.messages))


def test_the_documented_acls_are_enough_for_each_command(managed, site, tmp_path):
    create_documented_topics(site)
    acls = documented_acls(site.prefix)
    everything = managed.new_user(acls)
    required = managed.new_user(acl for acl, need in acls.items() if "Optional" not in need)
    planner = managed.new_user(
        [acl for acl, need in acls.items() if "planners" in need]
        + [Acl("Describe", "topic", site.prefix + role) for role in topics.ROLES]
    )
    worker = site.start_worker(*required.options)
    decide_each_kind_of_record(site, planner)

    def run(*command):
        ran = run_command(*command, "--json", *site.options, *everything.options)
        assert ran.returncode == 0, ran.stdout + ran.stderr
        return json.loads(ran.stdout)

    log, plan_file = tmp_path / "log.csv", tmp_path / "tiny.plan"
    tiny_plan({"a": 1}).write(plan_file)
    assert run("record", "--market", "tiny", "--out", log, "--idle", 0)["impressions"] == 1
    assert run("replay", plan_file, log)["impressions"] == 1
    assert run("plan", ROOT / "examples/news", "--learn", "--policy", "greedy")["market"] == "news"
    assert run("plan", plan_file, "--dry-run")["changes"]
    blind = run_command("plan", plan_file, "--json", *site.options, *planner.options)
    assert (blind.returncode, json.loads(blind.stdout)["changes"]) == (0, None)
    assert "may not read the state" in blind.stderr
    assert [finding for finding in run("check")["findings"] if finding["level"] != "note"] == []
    assert worker.stop() == 0
    assert "AUTHORIZATION" not in worker.log


def test_check_names_any_one_acl_that_is_missing(managed, site):
    create_documented_topics(site)
    acls = documented_acls(site.prefix)
    assert len(acls) > 25
    for missing, need in acls.items():
        findings = complaints(site, managed.new_user(acls.keys() - {missing}))
        (named,) = [f for f in findings if f"permission {missing.operation}," in f.fact]
        name = "" if missing.resource == "cluster" else missing.name
        assert named.subject.startswith(missing.resource) and named.subject.endswith(name)
        assert f"allows {missing.operation} on the {named.subject}" in named.mend
        assert named.level is (Level.WARNING if "Optional" in need else Level.PROBLEM)
        assert all(name in str(finding) for finding in findings), "it blames something else"


def test_create_is_needed_only_for_a_topic_that_is_missing(managed, site):
    create = [Acl("Create", "topic", site.prefix + role) for role in topics.ROLES]
    user = managed.new_user([*documented_acls(site.prefix), *create[1:]])
    (finding,) = complaints(site, user)
    assert (finding.level, finding.subject) == (Level.PROBLEM, f"topic {create[0].name}")
    assert "permission Create" in finding.fact

    site.create_topic(topics.ROLES[0], 1)
    eventually(lambda: not complaints(site, user))


def test_the_acls_of_the_first_release_still_make_the_topics_and_run_a_worker(managed, site):
    user = managed.new_user(
        [
            Acl(operation, "topic", site.prefix + role)
            for operation in ("Read", "Write", "Describe", "Create")
            for role in topics.ROLES
        ]
        + [Acl("Delete", "topic", site.prefix + role) for role in (topics.ROUTED, topics.CHANGELOG)]
        + [Acl("Read", "group", f"{site.prefix}stream-matcher")]
        + [Acl("Write", "transactional id", f"{site.prefix}stream-matcher-")]
    )
    worker = site.start_worker(*user.options)
    decide_each_kind_of_record(site, user)
    assert "allows DescribeConfigs" in worker.log
