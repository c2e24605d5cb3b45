"""Starts a worker, keeps its router and shards running as the group assigns them, and stops it."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from stream_matcher.errors import ServiceError
from stream_matcher.service import topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.faust_app import FaustApp
from stream_matcher.service.kafka.cluster import Cluster, KafkaFailure, Partition
from stream_matcher.service.kafka.group import Group
from stream_matcher.service.monitoring.counters import Counters
from stream_matcher.service.monitoring.health import Health, Heartbeat
from stream_matcher.service.monitoring.metrics import Scrape
from stream_matcher.service.monitoring.scoring import Scoring
from stream_matcher.service.router.frontier import HighestOffsets
from stream_matcher.service.router.router import Router
from stream_matcher.service.settings import WorkerSettings
from stream_matcher.service.shard.merging import merge_order
from stream_matcher.service.shard.runner import ShardRunner, WorkerContext

log = logging.getLogger(__name__)

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 1.0
_FINISH_BATCH_S = 5


def run_worker(connection: Connection, settings: WorkerSettings) -> None:
    """Serve until SIGTERM or Ctrl-C."""
    with ExitStack() as stack:
        data = settings.data or Path(stack.enter_context(TemporaryDirectory()))
        data.mkdir(parents=True, exist_ok=True)
        asyncio.run(_serve_until_signal(connection, settings, data))


async def _serve_until_signal(connection: Connection, settings: WorkerSettings, data: Path) -> None:
    async def count_shards(cluster: Cluster) -> int:
        return topics.count_shards(cluster)

    async def serve() -> None:
        shards = await topics.with_cluster(connection, count_shards)
        await _Worker(connection, settings, shards, data).serve()

    serving = asyncio.create_task(serve())
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(
            number, lambda: serving.cancelling() or serving.cancel()
        )
    with suppress(asyncio.CancelledError):
        await serving


class _Worker:
    def __init__(
        self, connection: Connection, settings: WorkerSettings, shards: int, data: Path
    ) -> None:
        self._connection = connection
        self._settings = settings
        self._shard_count = shards
        self._app = app = FaustApp(connection.name(topics.GROUP), shards, settings, data)
        self._health = Health(settings.stuck_after_s)
        self._context = WorkerContext(settings, app.table, Counters(), app.decide.ask)
        self._scoring = Scoring(app.table)
        self._shards: dict[int, tuple[ShardRunner, asyncio.Task[None]]] = {}
        self._highest_offsets = HighestOffsets()
        self._router: asyncio.Task[None] | None = None
        self._fatal: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        app.add_metrics_page(self._render_metrics)
        app.add_probe("/healthz", self._health.why_stuck)
        app.add_probe("/readyz", self._health.why_not_ready)

    async def serve(self) -> None:
        address = f"{self._settings.host}:{self._settings.port}"
        tasks = []
        try:
            try:
                await self._app.start()
            except OSError as error:
                raise ServiceError(f"cannot serve on {address}: {error.strerror}") from None
            log.info("serving /metrics, /healthz and /readyz on %s", address)
            tasks.append(self._spawn(self._scoring.run()))
            await asyncio.to_thread(_prepare_process)
            tasks.append(self._spawn(_keep_trying("the group", self._stay_in_group)))
            await asyncio.shield(self._fatal)
        finally:
            await asyncio.gather(*map(_cancel, tasks))
            await self._app.stop()

    async def _stay_in_group(self) -> None:
        assignments: asyncio.Queue[set[Partition]] = asyncio.Queue()
        name = self._connection.name
        subscribed = [name(topics.IMPRESSIONS), name(topics.OUTCOMES), name(topics.ROUTED)]
        timeout_ms = int(self._settings.session_timeout_s * 1000)
        group = Group(
            self._connection, name(topics.GROUP), subscribed, timeout_ms, assignments.put_nowait
        )

        async def follow_assignments() -> None:
            while True:
                await self._assign(group, await assignments.get())
                self._health.has_joined = True

        async with group:
            following = self._spawn(follow_assignments())
            try:
                await group.stay()
            finally:
                self._health.has_joined = False
                await _cancel(following)
                await self._assign(group, set())

    async def _assign(self, group: Group, assigned: set[Partition]) -> None:
        routed = {p for p in assigned if p.topic == self._connection.name(topics.ROUTED)}
        numbers = {partition.partition for partition in routed}
        if self._router is not None:
            await _cancel(self._router)
        await asyncio.gather(*map(self._stop_shard, self._shards.keys() - numbers))
        for number in numbers - self._shards.keys():
            heartbeat = self._health.shards[number] = Heartbeat(f"shard {number}")
            runner = ShardRunner(number, self._context, heartbeat)
            self._shards[number] = runner, self._start_part(heartbeat, runner.run)
        self._router = self._health.router = None
        if inputs := assigned - routed:
            heartbeat = self._health.router = Heartbeat("the router")
            route = self._app.route.ask
            self._router = self._start_part(
                heartbeat,
                lambda c: Router(c, group, route, heartbeat, self._highest_offsets).run(inputs),
            )
        log.info("has shards %s and %d input partitions", sorted(numbers), len(inputs))

    async def _stop_shard(self, number: int) -> None:
        runner, task = self._shards[number]
        with suppress(TimeoutError):
            await asyncio.wait_for(runner.committing.acquire(), _FINISH_BATCH_S)
        await _cancel(task)
        del self._shards[number], self._health.shards[number]

    def _start_part(
        self, heartbeat: Heartbeat, run: Callable[[Cluster], Awaitable[None]]
    ) -> asyncio.Task[None]:
        async def attempt() -> None:
            try:
                async with topics.open_cluster(self._connection) as cluster:
                    if (shards := topics.count_shards(cluster)) != self._shard_count:
                        evidence = f"it had {self._shard_count}, and now has {shards}"
                        raise topics.changed_layout(self._connection, evidence)
                    await run(cluster)
            finally:
                heartbeat.is_ready = False

        return self._spawn(_keep_trying(heartbeat.name, attempt))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Start a task whose failure ends the worker."""

        def pass_on(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()) and not self._fatal.done():
                self._fatal.set_exception(error)

        task = asyncio.create_task(work)
        task.add_done_callback(pass_on)
        return task

    async def _render_metrics(self) -> bytes:
        scrape = Scrape(self._app.table, self._context.counters, self._scoring.scores, self._health)
        return await asyncio.to_thread(scrape.render)


async def _keep_trying(name: str, attempt: Callable[[], Awaitable[None]]) -> None:
    pause_s, last_message = _FIRST_PAUSE_S, ""
    clock = asyncio.get_running_loop().time
    while True:
        started_s = clock()
        try:
            await attempt()
        except KafkaFailure as failure:
            if failure.is_refusal:
                raise ServiceError(f"Kafka refused {name}: {failure}") from None
            if clock() - started_s > 10 * _LONGEST_PAUSE_S:
                pause_s, last_message = _FIRST_PAUSE_S, ""
            if str(failure) != last_message and not failure.is_routine:
                log.warning("%s starts again from its last commit: %s", name, failure)
            last_message = str(failure)
            # A fenced owner gives the group time to tell it that it is one no more.
            await asyncio.sleep(_LONGEST_PAUSE_S if failure.is_fenced else pause_s)
            pause_s = min(_LONGEST_PAUSE_S, pause_s * 1.5)


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


def _prepare_process() -> None:
    merge_order(*np.zeros((4, 1), dtype=np.int64))  # starts Numba before any impression waits
    sys.setswitchinterval(0.001)  # a thread that loads a plan must give way to decisions soon
    # Batches make many short-lived objects, and none of them are in cycles.
    gc.freeze()
    gc.set_threshold(200_000)
