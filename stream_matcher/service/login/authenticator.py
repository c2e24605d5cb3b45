"""The client's side of an OAUTHBEARER exchange (RFC 7628)."""

import re
import time

from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.login.tokens import Token, TokenProvider

_STATUS = re.compile(rb'"status"\s*:\s*"(\w{0,40})')


class BearerAuthenticator:
    """Takes the place of aiokafka's, which does not notice that a token was rejected."""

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
