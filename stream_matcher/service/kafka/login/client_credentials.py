"""Tokens from an OAuth 2 server, for a client's id and secret (RFC 6749, section 4.4)."""

import base64
import json
import math
import re
import ssl
import string
import time
import urllib.error
import urllib.request
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_TOKEN_BYTES
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.login.tokens import Token, read_token

_TIMEOUT_S = 3  # less than a connection to Kafka is given, so that the right cause is reported
_MAX_ANSWER_BYTES = 4 * MAX_TOKEN_BYTES
_ASSUMED_LIFE_S = 120  # of a token whose server does not say
_PASSING_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
# The RFC has the server URL-decode the id and the secret, and many servers do not. Escaping only
# what decoding would change suits both kinds wherever that is possible.
_UNESCAPED = string.punctuation.replace("%", "").replace("+", "") + " "


class ClientCredentials:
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
