"""A batch of records on its way through an agent, and how the reader learns what became of it."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from types import TracebackType
from typing import Protocol, Self

from stream_matcher.service.kafka.cluster import Partition


class Destination(Protocol):
    """A topic that app.py declares."""

    def get_topic_name(self) -> str: ...


class Batch:
    """One Faust event. An agent works on it inside `async with batch`.

    Faust acknowledges an event even if the agent raises. Here the exception goes to the reader that
    delivered the batch instead, which starts again from its last commit. If that reader loses its
    partitions first, the block is interrupted, and the agent goes on with the next batch.
    """

    def __init__(self, partition: Partition, offset: int) -> None:
        self.partition = partition  # with `offset`, where the batch starts
        self.offset = offset
        self.is_abandoned = False
        self._interruption: asyncio.Timeout | None = None
        self._finished = asyncio.Event()
        self._error: Exception | None = None

    async def __aenter__(self) -> Self:
        self._interruption = await asyncio.timeout(None).__aenter__()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        assert self._interruption is not None
        interruption, self._interruption = self._interruption, None
        self._finished.set()
        with suppress(TimeoutError):  # which is how an interruption ends
            await interruption.__aexit__(kind, error, traceback)
            if isinstance(error, Exception):
                self._error = error
            elif error is not None:
                self._error = RuntimeError("the agent stopped in the middle of a batch")
                return False
        return True

    async def wait(self) -> None:
        """Wait until the agent is done, and raise what it raised."""
        try:
            await self._finished.wait()
        except asyncio.CancelledError:
            self.is_abandoned = True
            if self._interruption is not None:
                self._interruption.reschedule(0)
                await self._finished.wait()
            raise
        if self._error is not None:
            raise self._error


# `BatchTopic.feed`, which hands a batch to its agent in app.py and waits until that is done.
Deliver = Callable[[Batch], Awaitable[None]]
