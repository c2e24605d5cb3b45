"""How to reach a Kafka cluster, and what this service's topics are called there."""

import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

from stream_matcher.errors import InputError
from stream_matcher.service.topics import GROUP

REGISTRY_LOGIN_VARIABLE = "STREAM_MATCHER_SCHEMA_REGISTRY_LOGIN"


class Tokens(Protocol):
    def authenticator(self) -> Any:
        """What logs one connection in, with a token that is valid now."""


@dataclass(frozen=True)
class Security:
    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    mechanism: str | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tokens: Tokens | None = None  # for OAUTHBEARER

    @cached_property
    def client_options(self) -> dict[str, Any]:
        """Keyword arguments for aiokafka's connections and clients."""
        options: dict[str, Any] = {"security_protocol": "SSL" if self.tls else "PLAINTEXT"}
        if self.tls:
            options["ssl_context"] = self._ssl_context()
        if self.mechanism:
            options |= {
                "security_protocol": f"SASL_{options['security_protocol']}",
                "sasl_mechanism": self.mechanism,
                "sasl_plain_username": self.username,
                "sasl_plain_password": self.password,
                "sasl_oauth_token_provider": self.tokens,
            }
        return options

    def _ssl_context(self) -> ssl.SSLContext:
        reading = self.ca_file
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if reading := self.cert_file:
                context.load_cert_chain(reading, self.key_file, password="")  # never prompt
        except OSError as error:
            raise InputError(f"{reading}: no usable PEM certificate or key: {error}") from None
        return context


@dataclass(frozen=True)
class Connection:
    servers: str  # HOST:PORT, or several with commas
    prefix: str = ""
    security: Security = field(default_factory=Security)
    # For the topics that are missing. `None` suits the cluster's size.
    partitions: int | None = None
    replication_factor: int | None = None
    # What `--topic` and `--group` chose, by the default name that each replaces.
    chosen_names: Mapping[str, str] = field(default_factory=dict, hash=False)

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
