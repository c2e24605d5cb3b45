"""One line to one broker. It honours the broker's quotas, and outlasts its connections."""

import asyncio
import math
import time
from typing import Any, ClassVar

from aiokafka.conn import AIOKafkaConnection
from aiokafka.errors import IncompatibleBrokerVersion
from aiokafka.protocol.admin import SaslAuthenticateRequest
from aiokafka.protocol.api import RequestStruct, Response, ResponseHeader_v0
from aiokafka.protocol.types import CompactString, Schema, TaggedFields

from stream_matcher.service.connection import Security
from stream_matcher.service.kafka.failures import NETWORK_ERRORS, KafkaFailure, network_failure

Address = tuple[str, int]

CLIENT_ID = "stream-matcher"
REQUEST_TIMEOUT_MS = 10_000
API_VERSIONS_KEY = 18
TEXT, TAGS = CompactString("utf-8"), ("tags", TaggedFields)  # as flexible versions write them

_MAX_IDLE_S = 60  # load balancers forget an idle connection after minutes, and tell neither end
_SESSION_SHARE_USED = 0.5


class _Socket(AIOKafkaConnection):
    """aiokafka's connection, which now notes when its SASL session ends."""

    def __init__(self, address: Address, security: Security) -> None:
        super().__init__(*address, client_id=CLIENT_ID, **security.client_options)
        self._request_timeout = None  # `Link` keeps the time
        self._renew_s = math.inf

    @property
    def is_usable(self) -> bool:
        worn_out_s = min(self._renew_s, self._last_action + _MAX_IDLE_S)
        return bool(self.connected() and time.monotonic() < worn_out_s)

    def authenticator_oauth(self) -> Any:
        return self._sasl_oauth_token_provider.authenticator()

    async def send(self, request: Any) -> Any:
        sent_s = time.monotonic()
        response = await super().send(request)
        if isinstance(request, SaslAuthenticateRequest) and response.session_lifetime_ms:
            self._renew_s = sent_s + response.session_lifetime_ms / 1000 * _SESSION_SHARE_USED
        return response


class Link:
    """Sends one request at a time, which is how a broker answers them.

    A broker ends a SASL session at the first request that comes too late, and lets one that is
    under way finish. So it is enough to open a new connection between two requests.
    """

    # Of the whole process, whose parts share their quotas and wait for one another.
    any_throttled_until_s: ClassVar[float] = 0.0

    def __init__(self, address: Address, security: Security) -> None:
        self._address = address
        self._security = security
        self._socket: _Socket | None = None
        self._turn = asyncio.Lock()
        self._throttled_until_s = 0.0
        self._is_closed = False

    async def send(self, request: Any, timeout_s: float = REQUEST_TIMEOUT_MS / 1000) -> Any:
        """The broker's response, or `KafkaFailure`. A quota's wait is no part of the timeout."""
        async with self._turn:
            await self.wait_out_throttle()
            if self._is_closed:
                raise KafkaFailure("the connection is closed")
            try:
                async with asyncio.timeout(timeout_s):
                    response = await (await self._connected()).send(request)
            except BaseException as error:
                self._hang_up()  # or the next request would wait behind this one
                if isinstance(error, NETWORK_ERRORS):
                    raise network_failure(self._address, error) from None
                raise
            if throttle_ms := getattr(response, "throttle_time_ms", 0):
                self._throttled_until_s = until_s = time.monotonic() + throttle_ms / 1000
                Link.any_throttled_until_s = max(Link.any_throttled_until_s, until_s)
            return response

    async def wait_out_throttle(self) -> None:
        """A broker answers a client that is over its quota, and then ignores it for a while."""
        if (wait_s := self._throttled_until_s - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)

    def close(self) -> None:
        self._is_closed = True
        self._hang_up()

    async def _connected(self) -> _Socket:
        if self._socket is not None and self._socket.is_usable:
            return self._socket
        self._hang_up()
        self._socket = socket = _Socket(self._address, self._security)
        await socket.connect()
        return socket

    def _hang_up(self) -> None:
        if self._socket is not None:
            self._socket.close()


def flexible_request(
    name: str, *, api_key: int, version: int, asks: list[Any], answers: list[Any]
) -> Any:
    """The class of a request that aiokafka lacks. It takes the fields of `asks`, and then tags."""

    class FlexibleResponse(Response):
        API_KEY, API_VERSION, SCHEMA = api_key, version, Schema(*answers, TAGS)

    class FlexibleRequest(RequestStruct):
        API_KEY, API_VERSION, SCHEMA = api_key, version, Schema(*asks, TAGS)
        FLEXIBLE_VERSION, RESPONSE_TYPE = True, FlexibleResponse

        def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
            lowest, highest = versions.get(api_key, (0, -1))
            if not lowest <= version <= highest:
                raise IncompatibleBrokerVersion(f"it lacks version {version} of {name}")
            return self

        def parse_response_header(self, data: Any) -> Any:
            if api_key == API_VERSIONS_KEY:  # this one response never has tags there
                return ResponseHeader_v0.decode(data)
            return super().parse_response_header(data)

    return FlexibleRequest
