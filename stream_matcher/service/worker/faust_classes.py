"""What app.py is made of: Faust's app, topic, table and agent, on top of our own Kafka layer.

Faust's transport and recovery cannot keep the promises. They commit offsets before the state is
durable, read aborted records, and acknowledge an event on which an agent raised. So they are off,
and these subclasses connect the rest of Faust to `service.kafka`.
"""

import asyncio
import functools
import inspect
import logging
import signal
import threading
import time
from collections.abc import Callable, ItemsView, Iterator, Mapping, Sized, ValuesView
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, cast

import faust
from faust.app.base import BootStrategy
from faust.exceptions import Skip
from faust.sensors import SensorDelegate
from faust.types import AgentT, ChannelT, Message, SensorT, StreamT, TopicT
from faust.types.sensors import SensorInterfaceT

from stream_matcher.errors import InputError, ServiceError
from stream_matcher.limits import MAX_WAITING_DECISIONS
from stream_matcher.service import topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka import quiet_kafka_library
from stream_matcher.service.worker.batch import Batch
from stream_matcher.service.worker.settings import WorkerSettings
from stream_matcher.service.worker.shard.live_market import LiveMarket, MarketSummary
from stream_matcher.service.worker.shard.writes import Matches

log = logging.getLogger(__name__)

_DRAIN_S = 5
_COMPLAIN_EVERY_S = 10


class _WithoutFaustsConsumer(BootStrategy):
    enable_kafka = False


class _CommandLineWorker(faust.Worker):
    """What `faust worker` runs the app in."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.spinner = None  # it would turn on the debug log of every library
        quiet_kafka_library()

    def on_worker_shutdown(self) -> None:
        if error := self.crash_reason:
            is_expected = isinstance(error, InputError | ServiceError)
            log.error("%s", error, exc_info=None if is_expected else error)


class _GuardedSensors(SensorDelegate):
    """A sensor runs inside the agents, so one that raised would crash them."""

    def add(self, sensor: SensorT) -> None:
        for hook in SensorInterfaceT.__abstractmethods__:
            setattr(sensor, hook, _guarded(getattr(sensor, hook)))
        super().add(sensor)


def _guarded(hook: Callable[..., Any]) -> Callable[..., Any]:
    has_failed = False

    @functools.wraps(hook)
    def call(*arguments: Any, **options: Any) -> Any:
        nonlocal has_failed
        try:
            return hook(*arguments, **options)
        except Exception:
            if not has_failed:
                log.exception("%s raised. Its further failures are not logged", hook.__qualname__)
            has_failed = True
            return None

    return call


class MatcherApp(faust.App):
    """It runs under `faust worker`, or by `serve`."""

    BootStrategy = _WithoutFaustsConsumer
    logger = logging.getLogger("faust.app")

    def __init__(self, connection: Connection, settings: WorkerSettings) -> None:
        servers = connection.servers.replace(" ", "").split(",") if connection.servers else []
        super().__init__(
            connection.name(topics.GROUP),
            origin="stream_matcher.app",
            broker=[f"kafka://{server}" for server in servers] or "kafka://",
            store="memory://",
            web_bind=settings.host,
            web_host=settings.host,
            web_port=settings.port,
            web_router_enabled=False,
            web_tables_enabled=False,
            Agent=BatchAgent,
            Table=MarketTable,
            Topic=BatchTopic,
            Worker=_CommandLineWorker,
            datadir=settings.data,
        )
        self.connection = connection
        self.settings = settings
        self.sensors = _GuardedSensors(self)

    async def on_first_start(self) -> None:
        """In place of Faust's, which makes folders for state that we keep in Kafka."""
        if self.settings.data:
            self.settings.data.mkdir(parents=True, exist_ok=True)

    async def on_start(self) -> None:
        await super().on_start()
        self.flow_control.resume()  # Faust's recovery would, but that is ours

    def refuse_other_consumers(self) -> None:
        """Without Faust's consumer, a team's own topic agents and tables would stay empty."""
        readers = [a for a in self.agents.values() if isinstance(a.channel, TopicT)]
        others = [agent.name for agent in readers[2:]] + list(self.tables)[1:]
        if others:
            raise ServiceError(
                f"{others[0]} needs Faust's own consumer, which this app does not run. "
                "Put it in an app of its own, or make it a sink: see docs/guides/faust.md"
            )

    @contextmanager
    def sensing_commit(self) -> Iterator[None]:
        """Tells the sensors of a shard's transaction, as Faust's consumer would of its commit."""
        state = self.sensors.on_commit_initiated(self.consumer)
        yield
        self.sensors.on_commit_completed(self.consumer, state)

    def fail(self, error: BaseException) -> None:
        """End the app. Unlike `crash`, this logs no traceback, which a refusal does not need."""
        if not self.crashed:
            top = self.beacon.root.data if self.beacon.root else self
            top._crash(error)

    def serve(self) -> None:
        """Run until SIGTERM or Ctrl-C, as `faust worker` does, and raise what made the app fail."""
        with asyncio.Runner(loop_factory=lambda: self.loop) as runner:
            runner.run(self._serve())

    async def _serve(self) -> None:
        signalled = asyncio.Event()
        for number in signal.SIGTERM, signal.SIGINT:
            self.loop.add_signal_handler(number, signalled.set)
        try:
            try:
                await self.start()
            except OSError as error:
                address = f"{self.conf.web_bind}:{self.conf.web_port}"
                raise ServiceError(f"cannot serve on {address}: {error.strerror}") from None
            await self.wait(signalled.wait())
        finally:
            await self.stop()
        if self.crash_reason:
            raise self.crash_reason


class BatchTopic(faust.Topic):
    """Its events are whole batches, which the worker reads and hands in."""

    def get_topic_name(self) -> str:
        """Faust's own refuses a subscription to several topics, so `faust agents` would fail."""
        return ", ".join(self.topics)

    def __aiter__(self) -> Any:
        """Unlike Faust's own, this does not subscribe Faust's consumer to the topic."""
        return self if self.is_iterator else self.clone(is_iterator=True)

    def _clone_args(self) -> Mapping[str, Any]:
        """An agent reads a clone, which must share the queue that `feed` fills."""
        return {**super()._clone_args(), "queue": self.queue}

    async def feed(self, batch: Batch) -> None:
        """Hand a batch to the topic's agent, and wait for it. Raises what the agent raised."""
        message = Message(
            topic=batch.partition.topic,
            partition=batch.partition.partition,
            offset=batch.offset,
            timestamp=time.time(),
            timestamp_type=1,
            headers=None,
            key=None,
            value=None,
            checksum=None,
            generation_id=self.app.consumer_generation_id,
        )
        self.app.sensors.on_message_in(message.tp, message.offset, message)
        try:
            await self.queue.put(self._create_event(None, batch, None, message))
            await batch.wait()
        finally:
            self.app.sensors.on_message_out(message.tp, message.offset, message)


class MarketTable(faust.Table):  # type: ignore[type-arg]
    """Shards keep their state in its store, and anyone may read a summary.

    Faust would send each change to the changelog by itself, outside the shard's transaction.
    So shards change the `LiveMarket`s in the store, `data`, and commit those changes themselves.
    """

    def __getitem__(self, name: str) -> MarketSummary:
        return cast(LiveMarket, super().__getitem__(name)).summary()

    def values(self) -> ValuesView[MarketSummary]:
        return ValuesView(self)

    def items(self) -> ItemsView[str, MarketSummary]:
        return ItemsView(self)

    def _refuse_change(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(f"the table {self.name!r} is read-only: only a decision may change it")

    __setitem__ = __delitem__ = update = clear = _refuse_change


class BatchAgent(faust.Agent):
    """Its sinks can neither hold it up nor crash it: each has a queue and a task of its own."""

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
