"""A broker with the short sessions, quotas and limits of a cluster that someone else runs."""

import asyncio
import uuid
from dataclasses import dataclass, replace

from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Array, Boolean, Float64, Int16, Int32, Schema, String

from stream_matcher.service import layout, opening, topics
from stream_matcher.service.connection import Connection, Security
from stream_matcher.service.kafka.cluster import LATEST, Cluster
from stream_matcher.service.kafka.writer import Transactions
from tests.service.harness import PATIENCE_S

SESSION_S = 4
PRODUCER_EXPIRY_S = 1
PASSWORD = "secret"
SCRAM_USER = "scram"

_USERS = [f"user{number}" for number in range(20)]  # a quota is a user's, so each test takes one
_MODULES = "org.apache.kafka.common.security"
_PLAIN_LOGINS = " ".join(f'user_{user}="{PASSWORD}"' for user in _USERS)

FORMAT_ARGUMENTS = [f"--add-scram=SCRAM-SHA-256=[name={SCRAM_USER},password={PASSWORD}]"]
PROPERTIES = {
    "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256",
    "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
        f"{_MODULES}.plain.PlainLoginModule required {_PLAIN_LOGINS};"
    ),
    "listener.name.sasl_plaintext.scram-sha-256.sasl.jaas.config": (
        f"{_MODULES}.scram.ScramLoginModule required;"
    ),
    "connections.max.reauth.ms": SESSION_S * 1000,
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "allow.everyone.if.no.acl.found": True,
    "super.users": "User:ANONYMOUS",
    "quota.window.num": 3,  # a client may use two seconds of its quota at once, not ten
    "transaction.max.timeout.ms": 25_000,
    "group.max.session.timeout.ms": 60_000,
    "producer.id.expiration.ms": PRODUCER_EXPIRY_S * 1000,
    "producer.id.expiration.check.interval.ms": 200,
    "log.cleaner.backoff.ms": 200,
}


@dataclass
class StrictBroker:
    plaintext: str  # for the tests' own clients, which nothing limits
    secured: str

    def __post_init__(self):
        self._unused = list(_USERS)

    def connection(self, site, mechanism="PLAIN"):
        """The site's topics, as a user who is new unless the mechanism is SCRAM."""
        user = self._unused.pop() if mechanism == "PLAIN" else SCRAM_USER
        security = Security(sasl_mechanism=mechanism, sasl_username=user, password=PASSWORD)
        return replace(site.connection, servers=self.secured, security=security)

    def start_worker(self, site, connection, *options):
        login = "--sasl-mechanism", connection.security.sasl_mechanism
        user = "--sasl-username", connection.security.sasl_username
        environment = {"STREAM_MATCHER_SASL_PASSWORD": PASSWORD}
        arguments = "--broker", self.secured, *login, *user, *options
        return site.start_worker(*arguments, environment=environment)

    async def set_quotas(self, connection, **quotas):
        async with Cluster(Connection(self.plaintext)) as cluster:
            request = _SetQuotas(connection.security.sasl_username, quotas)
            ((code, message, _),) = (await cluster.send(cluster.controller, request)).entries
        assert not code, message


def run_on_cluster(connection, work):
    """Make the topics, and call `work` once with a cluster and a partition that are ready."""

    async def settle(cluster):
        partition = layout.partition_for(cluster, topics.MATCHES, 0)
        await cluster.offsets([partition], LATEST)
        await Transactions.fence(cluster, uuid.uuid4().hex)
        return partition

    async def run():
        partition = await opening.with_cluster(connection, settle, PATIENCE_S)
        async with opening.open_cluster(connection) as cluster:
            return await asyncio.wait_for(work(cluster, partition), PATIENCE_S)

    return asyncio.run(run())


# Neither aiokafka nor confluent-kafka has AlterClientQuotas.

_TEXT = String("utf-8")
_ENTITY = ("entity", Array(("type", _TEXT), ("name", _TEXT)))


class _QuotasSet(Response):
    API_KEY, API_VERSION = 49, 0
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("entries", Array(("code", Int16), ("message", _TEXT), _ENTITY)),
    )


class _QuotasToSet(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = 49, 0, _QuotasSet
    _CHANGES = ("changes", Array(("key", _TEXT), ("value", Float64), ("remove", Boolean)))
    SCHEMA = Schema(("entries", Array(_ENTITY, _CHANGES)), ("validate_only", Boolean))


class _SetQuotas(Request[_QuotasToSet]):
    API_KEY = 49

    def __init__(self, user, quotas):
        self._entry = [("user", user)], [(key, value, False) for key, value in quotas.items()]

    def build(self, request_struct_class):
        return request_struct_class([self._entry], False)
