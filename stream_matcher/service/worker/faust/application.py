"""The Faust app with its own Kafka transport switched off, and the two ways to run it."""

import asyncio
import functools
import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import faust
from faust.app.base import BootStrategy
from faust.sensors import SensorDelegate
from faust.types import SensorT, TopicT
from faust.types.sensors import SensorInterfaceT

from stream_matcher.errors import InputError, ServiceError
from stream_matcher.service import topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.quiet import quiet_kafka_library
from stream_matcher.service.worker.faust.agent import BatchAgent
from stream_matcher.service.worker.faust.table import MarketTable
from stream_matcher.service.worker.faust.topic import BatchTopic
from stream_matcher.service.worker.settings import WorkerSettings

log = logging.getLogger(__name__)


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
