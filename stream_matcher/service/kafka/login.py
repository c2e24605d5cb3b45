"""OAUTHBEARER logins: a fresh token for each new connection. No token is ever logged.

`TokenProvider` keeps one at hand, from a file, an OAuth 2 server or AWS's signer.
"""

import asyncio
import base64
import json
import logging
import math
import re
import ssl
import string
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import quote, urlencode, urlsplit

from aiokafka.abc import AbstractTokenProvider

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_TOKEN_BYTES
from stream_matcher.service.kafka.failures import KafkaFailure

log = logging.getLogger(__name__)


_TOKEN_CHARACTERS = re.compile(r"[!-~]+")
# A token is given up this long before it expires, or a quarter of its life if that is between.
_SHORTEST_MARGIN_S, _LONGEST_MARGIN_S = 0.5, 30
_RETRY_PAUSE_S = 1
_WAIT_FOR_BETTER_S = 1
_STATUS = re.compile(rb'"status"\s*:\s*"(\w{0,40})')
_POLL_S = 0.005

_TIMEOUT_S = 3  # less than a connection to Kafka is given, so that the right cause is reported
_MAX_ANSWER_BYTES = 4 * MAX_TOKEN_BYTES
_ASSUMED_LIFE_S = 120  # of a token whose server does not say
_PASSING_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
# The RFC has the server URL-decode the id and the secret, and many servers do not. Escaping only
# what decoding would change suits both kinds wherever that is possible.
_UNESCAPED = string.punctuation.replace("%", "").replace("+", "") + " "

_AWS_REGION = re.compile(r"[a-z]+(-[a-z]+)+-\d+")
_AWS_REFUSALS = (401, 403)


@dataclass(frozen=True)
class Token:
    text: str = field(repr=False)
    expires_s: float = math.inf  # Unix time, if it is known


class TokenSource(Protocol):
    name: str  # for messages
    longest_reuse_s: float

    def fetch(self) -> Token:
        """It may block. Raises `KafkaFailure`, which is a refusal if asking again cannot help."""


def read_token(text: str) -> Token:
    """A JWT states its own expiry. Raises `ValueError`, which quotes nothing, for a non-token."""
    if len(text) > MAX_TOKEN_BYTES or not _TOKEN_CHARACTERS.fullmatch(text):
        raise ValueError(f"a token is one word of up to {MAX_TOKEN_BYTES:,} ASCII characters")
    try:
        claims = json.loads(base64.urlsafe_b64decode(text.split(".")[1] + "=="))
        return Token(text, float(claims["exp"]))
    except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError):
        return Token(text)


class TokenProvider(AbstractTokenProvider):
    """Fetches a new token once half of the last one's life is over.

    It fetches in a thread, one at a time, because a command may run several event loops.
    """

    def __init__(self, source: TokenSource, extensions: Mapping[str, str] | None = None) -> None:
        self.source = source
        self._extensions = dict(extensions or {})
        self._token: Token | None = None
        self._usable_until_s = self._refresh_due_s = 0.0
        self._failure: KafkaFailure | None = None
        self._refresh: threading.Thread | None = None
        self._starting = threading.Lock()

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def authenticator(self) -> "BearerAuthenticator":
        return BearerAuthenticator(self)

    async def token(self) -> str:
        return (await self.current()).text

    async def current(self) -> Token:
        """While the source fails, the last token serves. After that, raises `KafkaFailure`."""
        impatient_s = time.monotonic() + _WAIT_FOR_BETTER_S
        while True:
            is_refreshing = self._refresh_if_due()
            is_usable = time.time() < self._usable_until_s
            if self._token and is_usable and (not is_refreshing or time.monotonic() > impatient_s):
                return self._token
            # A server that hangs would otherwise look like a broker that does not answer.
            if self._failure and (not is_refreshing or time.monotonic() > impatient_s):
                raise KafkaFailure(str(self._failure), is_refusal=self._failure.is_refusal)
            await asyncio.sleep(_POLL_S)

    def _refresh_if_due(self) -> bool:
        """True while a refresh is under way."""
        with self._starting:
            if self._refresh and self._refresh.is_alive():
                return True
            if time.time() < self._refresh_due_s:
                return False
            self._refresh = threading.Thread(target=self._fetch, name="token", daemon=True)
            self._refresh.start()
            return True

    def _fetch(self) -> None:
        try:
            self._keep(self.source.fetch())
        except KafkaFailure as failure:
            self._fail(failure)
        except Exception as error:  # its text might hold a secret
            self._fail(KafkaFailure(f"{self.source.name} failed with {type(error).__name__}"))

    def _fail(self, failure: KafkaFailure) -> None:
        if not self._failure and time.time() < self._usable_until_s:
            log.warning("%s. The last token serves until it expires", failure)
        self._failure, self._refresh_due_s = failure, time.time() + _RETRY_PAUSE_S

    def _keep(self, token: Token) -> None:
        now_s = time.time()
        life_s = token.expires_s - now_s
        if not life_s > 2 * _SHORTEST_MARGIN_S:
            # A source that has given good tokens is only late with the next.
            message = f"the token from {self.source.name} has expired, by this machine's clock"
            raise KafkaFailure(message, is_refusal=self._token is None)
        margin_s = min(max(life_s / 4, _SHORTEST_MARGIN_S), _LONGEST_MARGIN_S)
        self._token, self._usable_until_s, self._failure = token, token.expires_s - margin_s, None
        self._refresh_due_s = now_s + min(life_s / 2, self.source.longest_reuse_s)


class BearerAuthenticator:
    """The client's side of RFC 7628. aiokafka's own does not notice that a token was rejected."""

    def __init__(self, provider: TokenProvider) -> None:
        self._provider = provider
        self._sent: Token | None = None

    async def step(self, reply: bytes | None) -> tuple[bytes, bool] | None:
        """The next message and that it gets a reply, or `None` once we are logged in."""
        if self._sent is None:
            self._sent = await self._provider.current()
            pairs = {"auth": f"Bearer {self._sent.text}"} | self._provider.extensions()
            fields = "".join(f"{key}={value}\x01" for key, value in pairs.items())
            return f"n,,\x01{fields}\x01".encode(), True
        if rejection := _STATUS.search(reply or b""):
            raise KafkaFailure(
                f"Authentication failed: the broker rejects the token from "
                f"{self._provider.source.name} ({rejection[1].decode()})",
                is_refusal=time.time() < self._sent.expires_s,  # else it expired on its way
            )
        return None


class TokenFile:
    """Tokens from a file that another process replaces, such as a Kubernetes projected volume."""

    longest_reuse_s = 0.1  # so in effect each login reads the file

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._path = path

    def fetch(self) -> Token:
        """No failure is a refusal, since the file may be in the middle of being replaced."""
        try:
            with self._path.open(encoding="utf-8-sig", errors="replace") as file:
                text = file.read(2 * MAX_TOKEN_BYTES)
            return read_token(text.strip().removeprefix("Bearer "))
        except OSError as error:
            raise KafkaFailure(f"cannot read the token in {self.name}: {error.strerror}") from None
        except ValueError as error:
            raise KafkaFailure(f"{self.name} holds no token: {error}") from None


class ClientCredentials:
    """Tokens from an OAuth 2 server, for a client's id and secret (RFC 6749, section 4.4)."""

    longest_reuse_s = math.inf

    def __init__(
        self, url: str, *, client_id: str, secret: str, scope: str | None, ca_file: Path | None
    ) -> None:
        """Raises `InputError` for a bad URL. `ca_file` is trusted as well as the system's."""
        host = _host_of(url)
        self.name = f"the token server {url.partition('?')[0]}"
        self._url = url
        user, password = (quote(text, safe=_UNESCAPED) for text in (client_id, secret))
        login = base64.b64encode(f"{user.replace(':', '%3A')}:{password}".encode()).decode()
        self._headers = {"Authorization": f"Basic {login}", "Accept": "application/json"}
        form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        self._form = urlencode(form).encode()
        trust = ssl.create_default_context()
        if ca_file:
            trust.load_verify_locations(ca_file)
        # It has no handler for redirects, which would take the secret to another server.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPSHandler(context=trust))
        if host not in _LOOPBACK_HOSTS:
            self._opener.add_handler(urllib.request.ProxyHandler())

    def fetch(self) -> Token:
        asked_s = time.time()
        status, answer = self._post()
        if status != HTTPStatus.OK:
            # The rest of the answer may quote what we sent.
            code = re.fullmatch(r"[a-z_]{1,40}", str(answer.get("error", "")))
            raise KafkaFailure(
                f"{self.name} answers {status}" + (f" ({code[0]})" if code else ""),
                is_refusal=status < 500 and status not in _PASSING_STATUSES,
            )
        try:
            token = read_token(answer["access_token"])
            stated_s = [asked_s + float(answer.get("expires_in") or math.inf), token.expires_s]
        except (ArithmeticError, KeyError, TypeError, ValueError):
            message = f"{self.name} answers with no usable access_token and expires_in"
            raise KafkaFailure(message, is_refusal=True) from None
        expires_s = min(stated_s)
        return Token(token.text, asked_s + _ASSUMED_LIFE_S if math.isinf(expires_s) else expires_s)

    def _post(self) -> tuple[int, dict[str, Any]]:
        request = urllib.request.Request(self._url, self._form, self._headers)
        try:
            with self._opener.open(request, timeout=_TIMEOUT_S) as response:
                body = response.read(_MAX_ANSWER_BYTES)
                if response.length and len(body) < _MAX_ANSWER_BYTES:
                    raise ConnectionError("its answer broke off")
                return response.status, _json_object(body)
        except HTTPException:
            raise KafkaFailure(f"{self.name} gives no whole HTTP answer") from None
        except OSError as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            is_refusal = isinstance(cause, ssl.SSLCertVerificationError)
            raise KafkaFailure(
                f"cannot reach {self.name}: {cause}", is_refusal=is_refusal
            ) from None


def _host_of(url: str) -> str:
    try:
        parts = urlsplit(url)
        is_http = parts.scheme in ("http", "https") and parts.port != 0
        host = (parts.hostname or "").encode("idna").decode()
        if is_http and host and "@" not in parts.netloc and re.fullmatch(r"[!-~]+", url):
            return host
    except ValueError:
        pass
    raise InputError("--oauth-url must look like https://HOST/PATH, with no user or password in it")


def _json_object(body: bytes) -> dict[str, Any]:
    try:
        value = json.loads(body)
    except (RecursionError, ValueError):
        return {}
    return value if isinstance(value, dict) else {}


class MskIam:
    """Tokens for Amazon MSK, which AWS's own signer makes from the usual IAM credentials."""

    longest_reuse_s = math.inf

    def __init__(self, region: str) -> None:
        """Raises `InputError` if the region is none, or the signer is not installed."""
        if not _AWS_REGION.fullmatch(region):
            raise InputError(f"--aws-region {region!r} is not a region, such as eu-west-1")
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError:
            raise InputError(
                "--aws-region needs AWS's signer: pip install aws-msk-iam-sasl-signer-python"
            ) from None
        self.name = "AWS's signer"
        self._sign = MSKAuthTokenProvider.generate_auth_token
        self._region = region
        self._has_signed = False

    def fetch(self) -> Token:
        try:
            text, expires_ms = self._sign(self._region)
        except Exception as error:  # each way to find credentials has errors of its own
            raise self._failure(error) from None
        self._has_signed = True
        return Token(text, expires_ms / 1000)

    def _failure(self, error: Exception) -> KafkaFailure:
        from botocore import exceptions

        # The signer uses the credentials without looking whether it found any.
        cause = "none were found" if isinstance(error, AttributeError) else str(error)
        if isinstance(error, exceptions.ClientError):
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
            is_refusal = status in _AWS_REFUSALS
        else:
            is_outage = isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError)
            is_refusal = not (is_outage or self._has_signed)
        return KafkaFailure(f"cannot get AWS credentials: {cause}", is_refusal=is_refusal)
