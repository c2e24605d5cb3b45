"""Opens a cluster with the service's topics in it."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from stream_matcher.errors import ServiceError
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.topics.creation import create_missing
from stream_matcher.service.topics.roles import ROLES

Result = TypeVar("Result")

_RETRY_PAUSE_S = 0.1


def open_cluster(connection: Connection) -> Cluster:
    return Cluster(connection, map(connection.name, ROLES))


async def with_cluster(
    connection: Connection, work: Callable[[Cluster], Awaitable[Result]], patience_s: float = 8
) -> Result:
    """Create the missing topics, then do work that is safe to repeat, trying for a while."""

    async def attempt() -> Result:
        async with open_cluster(connection) as cluster:
            if not await create_missing(cluster):
                return await work(cluster)
        raise KafkaFailure("the new topics have not appeared")

    return await wait_for_broker(connection, attempt, patience_s)


async def wait_for_broker(
    connection: Connection, attempt: Callable[[], Awaitable[Result]], patience_s: float
) -> Result:
    """Raises `ServiceError` at once if Kafka refuses, and after `patience_s` if it fails."""
    deadline_s = time.monotonic() + patience_s
    while True:
        try:
            return await attempt()
        except KafkaFailure as failure:
            if failure.is_refusal or time.monotonic() > deadline_s:
                cause = str(failure).removeprefix(f"{connection.servers}: ")
                raise ServiceError(
                    f"cannot use the Kafka broker at {connection.servers}: {cause}"
                ) from None
        await asyncio.sleep(_RETRY_PAUSE_S)
