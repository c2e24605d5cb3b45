"""Keeps a fresh token at hand for each new connection. No token is ever logged."""

import asyncio
import base64
import json
import logging
import math
import re
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from aiokafka.abc import AbstractTokenProvider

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
