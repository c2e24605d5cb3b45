"""Real Kafka as someone else would run it: with logins, ACLs and a policy for new topics."""

import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from stream_matcher.local import Broker, free_port, jars
from stream_matcher.local.broker import OLDEST_JAVA, find_java
from stream_matcher.service.connection import Security
from tests.service.harness import eventually

SESSION_S = 3  # of an OAUTHBEARER login
TRUSTED = "trusted"  # a principal that needs no ACL
PASSWORD = "s3cret"

_USERS = 64
_MODULES = "org.apache.kafka.common.security"
# The Java that comes with the project has no compiler of its own.
_COMPILER = jars.Jar(
    "org.eclipse.jdt",
    "ecj",
    "3.43.0",
    "c786468c65e906498e7e36ece4e0d04c6d3dd34c9a61b34a3a5b512801911a82",
)
_RESOURCES = {
    "topic": (ResourceType.TOPIC, ResourcePatternType.LITERAL),
    "group": (ResourceType.GROUP, ResourcePatternType.LITERAL),
    "transactional id": (ResourceType.TRANSACTIONAL_ID, ResourcePatternType.PREFIXED),
    "cluster": (ResourceType.BROKER, ResourcePatternType.LITERAL),
}
_OPERATIONS = {operation.name.replace("_", ""): operation for operation in AclOperation}


@dataclass(frozen=True)
class Acl:
    operation: str
    resource: str  # a key of `_RESOURCES`
    name: str


@dataclass(frozen=True)
class User:
    name: str
    address: str

    @property
    def security(self):
        return Security(sasl_mechanism="PLAIN", sasl_username=self.name, password=PASSWORD)

    @property
    def options(self):
        """They go last, to take the place of a site's own `--broker`."""
        return ["--broker", self.address, "--sasl-mechanism", "PLAIN", "--sasl-username", self.name]


class ManagedKafka:
    def __init__(self, open_address, login_address):
        self.open_address = open_address  # for the tests' own clients, which may do anything
        self.login_address = login_address
        self._admin = AdminClient({"bootstrap.servers": open_address, "log_level": 0})
        self._numbers = count()

    def new_user(self, acls):
        """A login that has these ACLs and no others."""
        user = User(f"user{next(self._numbers)}", self.login_address)
        principal, allow = f"User:{user.name}", AclPermissionType.ALLOW
        bindings = []
        for acl in acls:
            resource, pattern = _RESOURCES[acl.resource]
            operation = _OPERATIONS[acl.operation.upper()]
            bindings.append(
                AclBinding(resource, acl.name, pattern, principal, "*", operation, allow)
            )
        for made in self._admin.create_acls(bindings).values():
            made.result(30)
        everything = ResourceType.ANY, None, ResourcePatternType.ANY
        theirs = AclBindingFilter(*everything, principal, None, AclOperation.ANY, allow)
        eventually(lambda: len(self._admin.describe_acls(theirs).result(30)) == len(bindings))
        return user


@contextmanager
def managed_kafka(folder):
    port, listener = free_port(), "listener.name.sasl_plaintext"
    users = " ".join(f'user_user{number}="{PASSWORD}"' for number in range(_USERS))
    properties = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": f"User:ANONYMOUS;User:{TRUSTED}",
        "auto.create.topics.enable": False,
        "create.topic.policy.class.name": "RefusingPolicy",
        "sasl.enabled.mechanisms": "PLAIN,OAUTHBEARER",
        f"{listener}.plain.sasl.jaas.config": (
            f"{_MODULES}.plain.PlainLoginModule required {users};"
        ),
        f"{listener}.oauthbearer.sasl.jaas.config": (
            f"{_MODULES}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker";'
        ),
        f"{listener}.oauthbearer.sasl.server.callback.handler.class": "TokenValidator",
        f"{listener}.oauthbearer.connections.max.reauth.ms": SESSION_S * 1000,
    }
    _compile_plugins(folder)
    listeners = {"SASL_PLAINTEXT": port}
    with Broker(listeners=listeners, properties=properties, plugins=[folder]) as broker:
        yield ManagedKafka(broker.address, f"127.0.0.1:{port}")


def _compile_plugins(folder):
    clients = [jar for jar in jars.pinned_jars() if jar.artifact == "kafka-clients"]
    compiler, library = jars.fetch([_COMPILER, *clients], jars.cache_folder())
    options = [f"-{OLDEST_JAVA}", "-proc:none", "-nowarn", "-cp", library, "-d", folder]
    sources = Path(__file__).parent.glob("*.java")
    subprocess.run([find_java(), "-jar", compiler, *options, *sources], check=True)
