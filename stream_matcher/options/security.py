"""The TLS and SASL options, and which of them go together."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_matcher.errors import InputError
from stream_matcher.options.common import setting
from stream_matcher.service.connection import Security

if TYPE_CHECKING:
    from stream_matcher.service.kafka.login import TokenProvider, TokenSource

_PASSWORD_VARIABLE = "STREAM_MATCHER_SASL_PASSWORD"
_BEARER = "OAUTHBEARER"
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", _BEARER)
_EXTENSION = re.compile(r"(?!auth=)([A-Za-z]+)=([ -~]+)")
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

SECURITY_OPTIONS = (
    setting("--tls", is_flag=True, help="Connect with TLS. The other --tls options imply it."),
    setting("--tls-ca", type=_FILE, help="PEM file to trust in place of the system's."),
    setting("--tls-cert", type=_FILE, help="PEM client certificate."),
    setting("--tls-key", type=_FILE, help="PEM key of that certificate."),
    setting(
        "--sasl-mechanism",
        type=click.Choice(_MECHANISMS, case_sensitive=False),
        help="Log in with SASL.",
    ),
    setting("--sasl-username", metavar="NAME", help="The SASL user, or the OAuth client's id."),
    setting("--sasl-password-file", type=_FILE, help=f"Or set {_PASSWORD_VARIABLE}."),
    setting("--sasl-token-file", type=_FILE, help="OAUTHBEARER: read each token from this file."),
    setting(
        "--oauth-url",
        metavar="URL",
        help="OAUTHBEARER: get tokens here, with the SASL user and password.",
    ),
    setting("--oauth-scope", metavar="TEXT", help="The scope to ask --oauth-url for."),
    setting("--aws-region", metavar="NAME", help="OAUTHBEARER: log in to Amazon MSK with IAM."),
    setting(
        "--sasl-extension",
        multiple=True,
        metavar="KEY=VALUE",
        help="OAUTHBEARER: send this to the broker with the token. Repeatable.",
    ),
)


@dataclass(frozen=True)
class SecurityChoices:
    """The values of `SECURITY_OPTIONS`, under the names that click gives them."""

    tls: bool
    tls_ca: Path | None
    tls_cert: Path | None
    tls_key: Path | None
    sasl_mechanism: str | None
    sasl_username: str | None
    sasl_password_file: Path | None
    sasl_token_file: Path | None
    oauth_url: str | None
    oauth_scope: str | None
    aws_region: str | None
    sasl_extension: tuple[str, ...]

    def to_security(self) -> Security:
        """Raises `InputError` for options that do not go together, or a file that is no use."""
        self._refuse_stray_options()
        security = Security(
            tls=bool(self.tls or self.tls_ca or self.tls_cert),
            ca_file=self.tls_ca,
            cert_file=self.tls_cert,
            key_file=self.tls_key,
            mechanism=self.sasl_mechanism,
        )
        _ = security.client_options  # reads the certificates now, and not after the planning
        if self.sasl_mechanism == _BEARER:
            return replace(security, tokens=self._token_provider())
        if self.sasl_mechanism:
            username, password = self._credentials("--sasl-mechanism")
            return replace(security, username=username, password=password)
        return security

    def _refuse_stray_options(self) -> None:
        sources = [self.sasl_token_file, self.oauth_url, self.aws_region]
        source_flags = "--sasl-token-file, --oauth-url or --aws-region"
        if self.tls_key and not self.tls_cert:
            raise InputError("--tls-key needs --tls-cert")
        if self.oauth_scope and not self.oauth_url:
            raise InputError("--oauth-scope needs --oauth-url")
        if self.sasl_mechanism == _BEARER:
            if sum(map(bool, sources)) != 1:
                raise InputError(f"{_BEARER} needs exactly one of {source_flags}")
        elif any(sources):
            raise InputError(f"{source_flags} needs --sasl-mechanism {_BEARER}")
        elif self.sasl_extension:
            raise InputError(f"--sasl-extension needs --sasl-mechanism {_BEARER}")
        elif not self.sasl_mechanism and (self.sasl_username or self.sasl_password_file):
            raise InputError("a SASL user or password needs --sasl-mechanism")

    def _credentials(self, needed_by: str) -> tuple[str, str]:
        password = os.environ.get(_PASSWORD_VARIABLE)
        if file := self.sasl_password_file:
            try:
                password = file.read_text("utf-8-sig").rstrip("\r\n")
            except UnicodeError:  # its message would quote a part of the secret
                raise InputError(f"{file}: the password is not UTF-8") from None
        if not self.sasl_username or not password:
            raise InputError(
                f"{needed_by} needs --sasl-username, and a password in "
                f"{_PASSWORD_VARIABLE} or --sasl-password-file"
            )
        return self.sasl_username, password

    # These two import late, because the logins load the Kafka client.

    def _token_provider(self) -> "TokenProvider":
        from stream_matcher.service.kafka.login import TokenProvider

        extensions = {}
        for text in self.sasl_extension:
            if not (pair := _EXTENSION.fullmatch(text)):
                raise InputError("--sasl-extension takes KEY=VALUE, such as logicalCluster=lkc-1")
            extensions[pair[1]] = pair[2]
        return TokenProvider(self._token_source(), extensions)

    def _token_source(self) -> "TokenSource":
        from stream_matcher.service.kafka import login

        if self.sasl_token_file:
            return login.TokenFile(self.sasl_token_file)
        if self.aws_region:
            return login.MskIam(self.aws_region)
        client_id, secret = self._credentials("--oauth-url")
        return login.ClientCredentials(
            self.oauth_url or "",
            client_id=client_id,
            secret=secret,
            scope=self.oauth_scope,
            ca_file=self.tls_ca,
        )
