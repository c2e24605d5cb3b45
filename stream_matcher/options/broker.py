"""The options of every command that takes `--broker`."""

import functools
import os
from pathlib import Path
from typing import Any

import click

from stream_matcher.errors import InputError
from stream_matcher.options.common import Command, Decorator, setting
from stream_matcher.service.connection import Connection, Security

_PASSWORD_VARIABLE = "STREAM_MATCHER_SASL_PASSWORD"
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OPTIONS = (
    setting("--prefix", default="", help="Goes before every topic and group name."),
    setting(
        "--topic",
        multiple=True,
        metavar="ROLE=NAME",
        help="Use this topic, with no prefix, for a role such as impressions. Repeatable.",
    ),
    setting(
        "--group",
        metavar="NAME",
        help="The consumer group, with no prefix, and the start of the transactional ids.",
    ),
    setting(
        "--partitions",
        type=click.IntRange(1),
        metavar="N",
        help="For missing topics. Default: 6, or 12 with three brokers or more.",
    ),
    setting(
        "--replication-factor",
        type=click.IntRange(1),
        metavar="N",
        help="For missing topics. Default: the number of brokers, up to 3.",
    ),
    setting("--tls", is_flag=True, help="Connect with TLS. The other --tls options imply it."),
    setting("--tls-ca", type=_FILE, help="PEM file to trust in place of the system's."),
    setting("--tls-cert", type=_FILE, help="PEM client certificate."),
    setting("--tls-key", type=_FILE, help="PEM key of that certificate."),
    setting(
        "--sasl-mechanism",
        type=click.Choice(["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"], case_sensitive=False),
        help="Log in with SASL.",
    ),
    setting("--sasl-username", metavar="NAME", help="The SASL user."),
    setting("--sasl-password-file", type=_FILE, help=f"Or set {_PASSWORD_VARIABLE}."),
)


def broker_options(required: bool) -> Decorator:
    """Gives the command the argument `connection`, which is `None` without `--broker`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_connection(**arguments: Any) -> Any:
            return command(connection=_take_connection(arguments), **arguments)

        broker = setting(
            "--broker", required=required, metavar="HOST:PORT", help="Kafka; several with commas."
        )
        decorated: Command = with_connection
        for option in reversed((broker, *_OPTIONS)):
            decorated = option(decorated)
        return decorated

    return decorate


def _take_connection(arguments: dict[str, Any]) -> Connection | None:
    take = arguments.pop
    servers, prefix = take("broker"), take("prefix")
    topic_choices, group = take("topic"), take("group")
    sizes = take("partitions"), take("replication_factor")
    tls, ca, cert, key = take("tls"), take("tls_ca"), take("tls_cert"), take("tls_key")
    login = take("sasl_mechanism"), take("sasl_username"), take("sasl_password_file")
    if not servers:
        return None
    from stream_matcher.service.topics.naming import choose_names  # it loads the Kafka client

    names = choose_names(prefix, topic_choices, group)
    if key and not cert:
        raise InputError("--tls-key needs --tls-cert")
    security = Security(tls or bool(ca or cert), ca, cert, key, *_credentials(*login))
    connection = Connection(servers, prefix, security, *sizes, chosen_names=names)
    _ = connection.addresses, security.client_options  # fail now, not after the planning
    return connection


def _credentials(
    mechanism: str | None, username: str | None, password_file: Path | None
) -> tuple[str | None, str | None, str | None]:
    if not mechanism:
        if username or password_file:
            raise InputError("a SASL user or password needs --sasl-mechanism")
        return None, None, None
    password = os.environ.get(_PASSWORD_VARIABLE)
    if password_file:
        try:
            password = password_file.read_text("utf-8-sig").rstrip("\r\n")
        except UnicodeError:  # its message would quote a part of the secret
            raise InputError(f"{password_file}: the password is not UTF-8") from None
    if not username or not password:
        raise InputError(
            "--sasl-mechanism needs --sasl-username, and a password in "
            f"{_PASSWORD_VARIABLE} or --sasl-password-file"
        )
    return mechanism, username, password
