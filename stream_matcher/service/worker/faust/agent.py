"""A Faust agent that its sinks can neither hold up nor crash."""

import asyncio
import inspect
import logging
import threading
from collections.abc import Callable, Sized
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import faust
from faust.exceptions import Skip
from faust.types import AgentT, ChannelT, StreamT

from stream_matcher.limits import MAX_WAITING_DECISIONS
from stream_matcher.service.worker.batch import Batch
from stream_matcher.service.worker.shard.writes import Matches

log = logging.getLogger(__name__)


_DRAIN_S = 5
_COMPLAIN_EVERY_S = 10


class BatchAgent(faust.Agent):
    """Faust calls sinks inside the agent. Here each has a queue and a task of its own."""

    logger = logging.getLogger("faust.agents")

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._queues: dict[int, _SinkQueue] = {}

    @property
    def missed_by_sinks(self) -> int:
        """Decisions that a sink raised on, or that did not fit its queue."""
        return sum(queue.missed for queue in self._queues.values())

    def stream(self, *arguments: Any, **options: Any) -> StreamT[Any]:
        stream = super().stream(*arguments, **options)
        stream.add_processor(_unless_abandoned)
        return stream

    async def on_stop(self) -> None:
        await super().on_stop()
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_S):
                for queue in self._queues.values():
                    await queue.values.join()

    async def _delegate_to_sinks(self, value: Any) -> None:
        for sink in self._sinks:
            if id(sink) not in self._queues:
                queue = self._queues[id(sink)] = _SinkQueue(sink)
                self.add_future(queue.run())
            # Each sink may change its own list.
            self._queues[id(sink)].add(list(value) if isinstance(value, Matches) else value)
        if isinstance(value, Matches):
            value.clear()  # each of the agent's many idle tasks still refers to its last one


def _unless_abandoned(value: Any) -> Any:
    if isinstance(value, Batch) and value.is_abandoned:
        raise Skip
    return value


class _SinkQueue:
    def __init__(self, sink: Any) -> None:
        self.values: asyncio.Queue[Any] = asyncio.Queue()
        self.missed = 0
        self._sink = sink
        self._waiting = 0
        self._quiet_until_s = 0.0

    def add(self, value: Any) -> None:
        if self._waiting >= MAX_WAITING_DECISIONS:
            self._miss(_size(value), f"it is {self._waiting:,} behind")
            return
        self._waiting += _size(value)
        self.values.put_nowait(value)

    async def run(self) -> None:
        while True:
            value = await self.values.get()
            size = _size(value)
            try:
                await self._call(value)
            except Exception as error:
                self._miss(size, "it raised", error)
            self._waiting -= size
            self.values.task_done()

    async def _call(self, value: Any) -> None:
        if isinstance(self._sink, AgentT | ChannelT):
            await self._sink.send(value=value)
        elif inspect.iscoroutinefunction(self._sink):
            await self._sink(value)
        elif inspect.isawaitable(result := await _in_thread(self._sink, value)):
            await result

    def _miss(self, count: int, cause: str, error: Exception | None = None) -> None:
        self.missed += count
        now_s = asyncio.get_running_loop().time()
        if now_s >= self._quiet_until_s:
            self._quiet_until_s = now_s + _COMPLAIN_EVERY_S
            name = getattr(self._sink, "__qualname__", self._sink)
            log.error(
                "the sink %s has missed %d decisions: %s", name, self.missed, cause, exc_info=error
            )


def _size(value: Any) -> int:
    return len(value) if isinstance(value, Sized) else 1


async def _in_thread(function: Callable[[Any], Any], value: Any) -> Any:
    """Unlike with `asyncio.to_thread`, a call that never returns cannot keep the process alive."""
    outcome: Future[Any] = Future()
    outcome.set_running_or_notify_cancel()

    def call() -> None:
        try:
            outcome.set_result(function(value))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return await asyncio.wrap_future(outcome)
