"""Every command that takes --broker, against a broker that demands a certificate or a login."""

import asyncio
import json
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from stream_matcher import Market, plan
from stream_matcher.local import Broker, free_port
from stream_matcher.service.connection import Connection, Security
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.failures import KafkaFailure
from tests.service.harness import Site, Worker, eventually, run_command
from tests.support import ROOT

USER = "matcher"
PASSWORD, WRONG_PASSWORD = "s3cret-right", "s3cret-wrong"
LOG = ROOT / "examples" / "news-log.csv"
SECURITY_MODULES = "org.apache.kafka.common.security"


@dataclass(frozen=True)
class Access:
    """One way to connect. `password` goes into the environment."""

    port: int
    options: tuple = ()
    password: str = ""
    host: str = "127.0.0.1"

    @property
    def address(self):
        return f"{self.host}:{self.port}"

    @property
    def environment(self):
        return {"STREAM_MATCHER_SASL_PASSWORD": self.password}

    def arguments(self, prefix):
        return ["--broker", self.address, "--prefix", prefix, "--partitions", 1, *self.options]

    def run(self, *command, prefix="refused."):
        ran = run_command(*command, *self.arguments(prefix), environment=self.environment)
        assert "s3cret" not in ran.stdout + ran.stderr
        return ran


@dataclass(frozen=True)
class Secured:
    plaintext: str  # for the tests' own producer and consumer
    ports: dict
    folder: Path

    def trusting(self, authority="ca"):
        return "--tls-ca", self.folder / f"{authority}.pem"

    def with_certificate(self, name="client"):
        files = "--tls-cert", self.folder / f"{name}.pem", "--tls-key", self.folder / f"{name}.key"
        return Access(self.ports["SSL"], (*self.trusting(), *files))

    def with_login(self, mechanism, password=PASSWORD, authority="ca"):
        login = "--sasl-mechanism", mechanism, "--sasl-username", USER
        if authority is None:
            return Access(self.ports["SASL_PLAINTEXT"], login, password)
        return Access(self.ports["SASL_SSL"], (*login, *self.trusting(authority)), password)

    def with_password_file(self, mechanism):
        access = self.with_login(mechanism, password="", authority=None)
        (self.folder / "password").write_text(PASSWORD + "\n")
        options = *access.options, "--sasl-password-file", self.folder / "password"
        return replace(access, options=options)


def write_certificates(folder):
    authority, stranger = trustme.CA(), trustme.CA()
    for name, issuer, holder in ("ca", authority, "client"), ("other-ca", stranger, "stranger"):
        issuer.cert_pem.write_to_path(folder / f"{name}.pem")
        issued = issuer.issue_cert(f"{holder}.example")
        issued.cert_chain_pems[0].write_to_path(folder / f"{holder}.pem")
        issued.private_key_pem.write_to_path(folder / f"{holder}.key")
    own = authority.issue_cert("127.0.0.1")
    key = serialization.load_pem_private_key(own.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,  # the only one that Kafka reads
        serialization.NoEncryption(),
    )
    (folder / "broker.pem").write_bytes(key + own.cert_chain_pems[0].bytes())


def broker_properties(folder):
    plain = f'{SECURITY_MODULES}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
    scram = f"{SECURITY_MODULES}.scram.ScramLoginModule required;"
    modules = {"PLAIN": plain, "SCRAM-SHA-256": scram, "SCRAM-SHA-512": scram}
    return {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": ",".join(modules),
    } | {
        f"listener.name.{listener}.{mechanism.lower()}.sasl.jaas.config": module
        for listener in ("sasl_ssl", "sasl_plaintext")
        for mechanism, module in modules.items()
    }


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secured")
    write_certificates(folder)
    plan(Market.read(ROOT / "examples" / "news"), "greedy").write(folder / "news.plan")
    ports = {protocol: free_port() for protocol in ("SSL", "SASL_SSL", "SASL_PLAINTEXT")}
    users = [f"--add-scram=SCRAM-SHA-{n}=[name={USER},password={PASSWORD}]" for n in (256, 512)]
    with Broker(
        listeners=ports, properties=broker_properties(folder), format_arguments=users
    ) as broker:
        yield Secured(broker.address, ports, folder)


ADMITTED = {
    "client certificate": lambda secured: secured.with_certificate(),
    "PLAIN over TLS": lambda secured: secured.with_login("PLAIN"),
    "SCRAM-SHA-512 over TLS": lambda secured: secured.with_login("SCRAM-SHA-512"),
    "SCRAM-SHA-256 from a file": lambda secured: secured.with_password_file("SCRAM-SHA-256"),
}


@pytest.mark.parametrize("way", ADMITTED)
def test_every_command_works(secured, tmp_path, way):
    access, plan_file = ADMITTED[way](secured), secured.folder / "news.plan"

    def run(*command):
        ran = access.run(*command, "--json", prefix=site.prefix)
        assert ran.returncode == 0, ran.stderr
        return json.loads(ran.stdout)

    with Site(secured.plaintext, tmp_path) as site:
        arguments = access.arguments(site.prefix)
        worker = Worker(arguments, tmp_path / "worker.log", environment=access.environment)
        try:
            published = run("plan", plan_file)["plan"]
            site.send([{"market": "news", "type": "front/desktop"}])
            assert site.decisions(1)[0]["plan"] == published
            assert run("replay", plan_file, LOG)["impressions"] == LOG.read_text().count("\n") - 1
            out = tmp_path / "recorded.csv"
            assert run("record", "--market", "news", "--out", out, "--idle", 0)["impressions"] == 1
            run("retire", "news")
            eventually(lambda: "'news' is retired" in worker.log)
            metrics = worker.get("/metrics")[1]
            assert worker.stop() == 0
        finally:
            worker.kill()
    assert "s3cret" not in worker.log + metrics


def assert_refused(access, command, cause):
    ran = access.run(*command)
    assert (ran.returncode, ran.stdout) == (1, ""), ran.stderr
    (message,) = ran.stderr.splitlines()
    assert access.address in message
    assert cause in message


@pytest.mark.parametrize("name", ["worker", "plan", "retire", "replay", "record"])
def test_every_command_reports_a_wrong_password(secured, tmp_path, name):
    arguments = {
        "worker": ["--port", free_port()],
        "plan": [secured.folder / "news.plan"],
        "retire": ["news"],
        "replay": [secured.folder / "news.plan", LOG],
        "record": ["--market", "news", "--out", tmp_path / "recorded.csv"],
    }
    access = secured.with_login("SCRAM-SHA-512", WRONG_PASSWORD)
    assert_refused(access, [name, *arguments[name]], "Authentication failed")


def test_a_refusal_is_final(secured):
    """So it is reported at once, where any other failure is tried again for a while."""

    async def connect(security, port):
        async with Cluster(Connection(f"127.0.0.1:{port}", security=security)):
            pass

    def login(password, authority="ca"):
        trusted = secured.folder / f"{authority}.pem"
        return Security(
            True, trusted, sasl_mechanism="PLAIN", sasl_username=USER, password=password
        )

    for security in login(WRONG_PASSWORD), login(PASSWORD, "other-ca"):
        with pytest.raises(KafkaFailure) as raised:
            asyncio.run(connect(security, secured.ports["SASL_SSL"]))
        assert raised.value.is_refusal
        assert "s3cret" not in repr(security) + "".join(traceback.format_exception(raised.value))


def test_each_mistake_gets_one_clear_message(secured):
    admitted, plaintext_port = secured.with_login("PLAIN"), int(secured.plaintext.split(":")[1])
    hint = "check the TLS and SASL options"  # a broker that hangs up does not say why
    causes = {
        secured.with_login("PLAIN", WRONG_PASSWORD): "Invalid username or password",
        secured.with_login("PLAIN", authority="other-ca"): "certificate verify failed",
        replace(admitted, host="localhost"): "Hostname mismatch",
        replace(secured.with_login("PLAIN", authority=None), port=plaintext_port): "no SASL login",
        secured.with_certificate("stranger"): hint,
        Access(secured.ports["SSL"], secured.trusting()): hint,  # no certificate
        Access(admitted.port, secured.trusting()): hint,  # no login
        Access(admitted.port): hint,  # no TLS
    }
    with ThreadPoolExecutor(len(causes)) as pool:
        list(pool.map(assert_refused, causes, repeat(["retire", "news"]), causes.values()))
