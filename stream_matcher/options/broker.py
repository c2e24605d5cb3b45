"""Makes a `Connection` of its options: checks which go together, and fetches the secrets."""

import functools
import os
import re
from dataclasses import replace
from typing import Any

from stream_matcher.errors import InputError
from stream_matcher.options.common import Command, Decorator, options_of, take_values
from stream_matcher.service.connection import PASSWORD_VARIABLE, Connection, Security, Tokens

_BEARER = "OAUTHBEARER"
_EXTENSION = re.compile(r"(?!auth=)([A-Za-z]+)=([ -~]+)")


def broker_options(required: bool) -> Decorator:
    """Gives the command the argument `connection`, which is `None` without `--broker`."""

    def decorate(command: Command) -> Command:
        @options_of(Connection, required=["servers"] if required else [])
        @options_of(Security)
        @functools.wraps(command)
        def with_connection(**arguments: Any) -> Any:
            return command(connection=_take_connection(arguments, required), **arguments)

        return with_connection

    return decorate


def _take_connection(arguments: dict[str, Any], required: bool) -> Connection | None:
    """Raises `InputError` for whatever is no use: now, and not after the planning."""
    security = Security(**take_values(Security, arguments))
    connection = Connection(**take_values(Connection, arguments))
    if not (connection.servers or required):
        return None
    connection = replace(connection, security=_with_secrets(security))
    _ = connection.chosen_names, connection.addresses
    return connection


def _with_secrets(security: Security) -> Security:
    _refuse_stray_options(security)
    _ = security.client_options  # reads the certificates
    if security.sasl_mechanism == _BEARER:
        return replace(security, tokens=_tokens(security))
    if security.sasl_mechanism:
        return replace(security, password=_credentials(security, "--sasl-mechanism")[1])
    return security


def _refuse_stray_options(security: Security) -> None:
    sources = [security.sasl_token_file, security.oauth_url, security.aws_region]
    source_flags = "--sasl-token-file, --oauth-url or --aws-region"
    if security.tls_key and not security.tls_cert:
        raise InputError("--tls-key needs --tls-cert")
    if security.oauth_scope and not security.oauth_url:
        raise InputError("--oauth-scope needs --oauth-url")
    if security.sasl_mechanism == _BEARER:
        if sum(map(bool, sources)) != 1:
            raise InputError(f"{_BEARER} needs exactly one of {source_flags}")
    elif any(sources):
        raise InputError(f"{source_flags} needs --sasl-mechanism {_BEARER}")
    elif security.sasl_extension:
        raise InputError(f"--sasl-extension needs --sasl-mechanism {_BEARER}")
    elif not security.sasl_mechanism and (security.sasl_username or security.sasl_password_file):
        raise InputError("a SASL user or password needs --sasl-mechanism")


def _credentials(security: Security, needed_by: str) -> tuple[str, str]:
    password = os.environ.get(PASSWORD_VARIABLE)
    if file := security.sasl_password_file:
        try:
            password = file.read_text("utf-8-sig").rstrip("\r\n")
        except UnicodeError:  # its message would quote a part of the secret
            raise InputError(f"{file}: the password is not UTF-8") from None
    if not security.sasl_username or not password:
        raise InputError(
            f"{needed_by} needs --sasl-username, and a password in "
            f"{PASSWORD_VARIABLE} or --sasl-password-file"
        )
    return security.sasl_username, password


def _tokens(security: Security) -> Tokens:
    from stream_matcher.service.kafka import login  # it loads the Kafka client

    extensions = {}
    for text in security.sasl_extension:
        if not (pair := _EXTENSION.fullmatch(text)):
            raise InputError("--sasl-extension takes KEY=VALUE, such as logicalCluster=lkc-1")
        extensions[pair[1]] = pair[2]
    source: login.TokenSource
    if security.sasl_token_file:
        source = login.TokenFile(security.sasl_token_file)
    elif security.aws_region:
        source = login.MskIam(security.aws_region)
    else:
        client_id, secret = _credentials(security, "--oauth-url")
        source = login.ClientCredentials(
            security.oauth_url or "",
            client_id=client_id,
            secret=secret,
            scope=security.oauth_scope,
            ca_file=security.tls_ca,
        )
    return login.TokenProvider(source, extensions)
