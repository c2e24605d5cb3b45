"""How to reach a Kafka cluster, and what this service's topics are called there.

The fields here are the options of every command that takes `--broker`.
"""

import ssl
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Protocol

from stream_matcher.errors import InputError
from stream_matcher.service.option import Option
from stream_matcher.service.topics import GROUP, choose_names

PASSWORD_VARIABLE = "STREAM_MATCHER_SASL_PASSWORD"
REGISTRY_LOGIN_VARIABLE = "STREAM_MATCHER_SCHEMA_REGISTRY_LOGIN"

Mechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"]


class Tokens(Protocol):
    def authenticator(self) -> Any:
        """What logs one connection in, with a token that is valid now."""


@dataclass(frozen=True)
class Security:
    tls: Annotated[bool, Option("Connect with TLS. The other --tls options imply it.")] = False
    tls_ca: Annotated[Path | None, Option("PEM file to trust in place of the system's.")] = None
    tls_cert: Annotated[Path | None, Option("PEM client certificate.")] = None
    tls_key: Annotated[Path | None, Option("PEM key of that certificate.")] = None
    sasl_mechanism: Annotated[Mechanism | None, Option("Log in with SASL.", ignores_case=True)] = (
        None
    )
    sasl_username: Annotated[
        str | None, Option("The SASL user, or the OAuth client's id.", "NAME")
    ] = None
    sasl_password_file: Annotated[Path | None, Option(f"Or set {PASSWORD_VARIABLE}.")] = None
    sasl_token_file: Annotated[
        Path | None, Option("OAUTHBEARER: read each token from this file.")
    ] = None
    oauth_url: Annotated[
        str | None, Option("OAUTHBEARER: get tokens here, with the SASL user and password.", "URL")
    ] = None
    oauth_scope: Annotated[str | None, Option("The scope to ask --oauth-url for.", "TEXT")] = None
    aws_region: Annotated[
        str | None, Option("OAUTHBEARER: log in to Amazon MSK with IAM.", "NAME")
    ] = None
    sasl_extension: Annotated[
        tuple[str, ...],
        Option("OAUTHBEARER: send this to the broker with the token. Repeatable.", "KEY=VALUE"),
    ] = ()
    # No flag takes a secret. These come from the places that the options name.
    password: str | None = field(default=None, repr=False)
    tokens: Tokens | None = None

    @cached_property
    def client_options(self) -> dict[str, Any]:
        """Keyword arguments for aiokafka's connections and clients."""
        options: dict[str, Any] = {"security_protocol": "PLAINTEXT"}
        if self.tls or self.tls_ca or self.tls_cert:
            options = {"security_protocol": "SSL", "ssl_context": self._ssl_context()}
        if self.sasl_mechanism:
            options |= {
                "security_protocol": f"SASL_{options['security_protocol']}",
                "sasl_mechanism": self.sasl_mechanism,
                "sasl_plain_username": self.sasl_username,
                "sasl_plain_password": self.password,
                "sasl_oauth_token_provider": self.tokens,
            }
        return options

    def _ssl_context(self) -> ssl.SSLContext:
        reading = self.tls_ca
        try:
            context = ssl.create_default_context(cafile=self.tls_ca)
            if reading := self.tls_cert:
                context.load_cert_chain(reading, self.tls_key, password="")  # never prompt
        except OSError as error:
            raise InputError(f"{reading}: no usable PEM certificate or key: {error}") from None
        return context


@dataclass(frozen=True)
class Connection:
    servers: Annotated[str, Option("Kafka; several with commas.", "HOST:PORT", flag="--broker")]
    prefix: Annotated[str, Option("Goes before every topic and group name.")] = ""
    topic_choices: Annotated[
        tuple[str, ...],
        Option(
            "Use this topic, with no prefix, for a role such as impressions. Repeatable.",
            "ROLE=NAME",
            flag="--topic",
        ),
    ] = ()
    group: Annotated[
        str | None,
        Option(
            "The consumer group, with no prefix, and the start of the transactional ids.", "NAME"
        ),
    ] = None
    partitions: Annotated[
        int | None,
        Option("For missing topics. Default: 6, or 12 with three brokers or more.", "N", least=1),
    ] = None
    replication_factor: Annotated[
        int | None,
        Option("For missing topics. Default: the number of brokers, up to 3.", "N", least=1),
    ] = None
    security: Security = field(default_factory=Security)

    @cached_property
    def chosen_names(self) -> dict[str, str]:
        """What `--topic` and `--group` chose, by the default name that each replaces."""
        return choose_names(self.prefix, self.topic_choices, self.group)

    @property
    def addresses(self) -> list[tuple[str, int]]:
        addresses = []
        for server in self.servers.split(","):
            host, _, port = server.strip().rpartition(":")
            if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
                raise InputError(f"--broker: {server!r} is not HOST:PORT")
            addresses.append((host.strip("[]"), int(port)))
        return addresses

    def name(self, role: str) -> str:
        """What a topic, or the group, is called in this cluster. A chosen name takes no prefix."""
        return self.chosen_names.get(role, self.prefix + role)

    def transactional_id(self, suffix: str) -> str:
        """All of them start with the group's name, so that one ACL covers them."""
        return f"{self.name(GROUP)}-{suffix}"
