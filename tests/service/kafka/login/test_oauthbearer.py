"""OAUTHBEARER logins to a real broker, whose sessions last a few seconds."""

import time

import msgspec
import pytest

from stream_matcher import Matcher, plan
from stream_matcher.evaluation.generate import demo
from tests.service.harness import Site, eventually, run_command
from tests.service.managed.cluster import SESSION_S
from tests.service.managed.token_server import CLIENT_ID, unsigned_jwt
from tests.small_markets import impressions, tiny_plan

SESSIONS = 7


@pytest.fixture
def site(managed, tmp_path):
    with Site(managed.open_address, tmp_path, partitions=2) as running:
        yield running


@pytest.fixture
def bearer(managed):
    return ["--broker", managed.login_address, "--sasl-mechanism", "OAUTHBEARER"]


@pytest.fixture
def as_client(bearer, token_server):
    return [*bearer, "--oauth-url", token_server.url, "--sasl-username", CLIENT_ID]


def test_a_stream_runs_through_many_sessions_and_equals_its_replay(site, token_server, as_client):
    token_server.life_s = 2 * SESSION_S
    made = plan(demo(600), policy="vw")
    site.publish(made)
    worker = site.start_worker(*as_client)
    sent = impressions(made.market, periods=5)
    steps = 10 * SESSION_S * SESSIONS
    for step in range(steps):
        site.send(sent[len(sent) * step // steps : len(sent) * (step + 1) // steps], partition=0)
        time.sleep(0.1)

    decisions, matcher = site.decisions(len(sent)), Matcher(made)
    replayed = [matcher.decide(e["type"], id=e["id"], period=e["period"]) for e in sent]
    assert decisions == msgspec.to_builtins(replayed)
    assert len(token_server.issued) >= SESSIONS // 2
    assert "again" not in worker.log  # no shard, router or group had to start over
    shown = worker.log + worker.get("/metrics")[1]
    assert not any(secret in shown for secret in ["s3cret", *token_server.issued])


def test_a_worker_waits_for_the_token_server_and_exits_when_refused(site, token_server, as_client):
    token_server.life_s = SESSION_S
    site.publish(tiny_plan({"a": 1}))
    event = {"market": "tiny", "type": "t"}
    token_server.stop()
    worker = site.start_worker(*as_client, wait=False)
    eventually(lambda: f"cannot reach the token server {token_server.url}" in worker.log)
    token_server.start()
    site.send([event])
    site.decisions(1)

    token_server.answer = 503, b""
    eventually(lambda: worker.get("/healthz")[0] == 503, "the end of the last session")
    assert "answers 503" in worker.log
    site.send([event])
    token_server.answer = None
    assert [decision["advertiser"] for decision in site.decisions(2)] == ["a", None]

    token_server.answer = 401, {"error": "invalid_client"}
    assert worker.process.wait(60) == 1
    assert "answers 401 (invalid_client)" in worker.log.splitlines()[-1]


def test_a_worker_follows_its_token_file_and_exits_when_the_broker_rejects_it(
    site, bearer, tmp_path
):
    file = tmp_path / "token"
    file.write_text(unsigned_jwt(3600))
    worker = site.start_worker(*bearer, "--sasl-token-file", file, "--sasl-extension", "pool=a")
    file.write_text(rejected := unsigned_jwt(3600, sub=""))
    assert worker.process.wait(60) == 1
    assert f"the broker rejects the token from {file} (invalid_token)" in worker.log
    assert rejected not in worker.log


def test_a_command_logs_in_with_a_token_from_the_aws_signer(site, bearer, aws_credentials):
    ran = run_command("retire", "tiny", *site.options, *bearer, "--aws-region", "eu-west-1")
    assert (ran.returncode, ran.stderr) == (0, "")
