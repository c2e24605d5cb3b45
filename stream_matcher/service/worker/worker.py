"""Joins the consumer group, and keeps the router and the shards running as it assigns them."""

import asyncio
import gc
import logging
import sys
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, cast

import faust
from faust.types import TableT, TopicT

from stream_matcher.errors import InputError
from stream_matcher.service import layout, opening, topics
from stream_matcher.service.check import warn_of_dangers
from stream_matcher.service.kafka.cluster import Cluster, Partition
from stream_matcher.service.kafka.group import Group
from stream_matcher.service.worker.faust_classes import BatchAgent, BatchTopic, MatcherApp
from stream_matcher.service.worker.health import Health, Heartbeat, keep_trying
from stream_matcher.service.worker.monitoring.metrics import Scrape
from stream_matcher.service.worker.monitoring.scorer import ScorerProcess
from stream_matcher.service.worker.monitoring.scoring import Scoring
from stream_matcher.service.worker.router.frontier import HighestOffsets
from stream_matcher.service.worker.router.packing import Packer
from stream_matcher.service.worker.router.resuming import start_at_latest
from stream_matcher.service.worker.router.router import Router, RouterContext
from stream_matcher.service.worker.shard.counters import Counters
from stream_matcher.service.worker.shard.runner import ShardRunner, WorkerContext
from stream_matcher.service.worker.warm_up import warm_up

log = logging.getLogger(__name__)

_FINISH_BATCH_S = 5
_GROUP_BEAT_S = 0.25


class Worker(faust.Service):
    """Stands where Faust has its consumer and its table recovery. The app starts and stops it."""

    logger = logging.getLogger("faust.worker")

    def __init__(self, app: MatcherApp, *, inputs: TopicT, routed: TopicT, table: TableT[Any, Any]):
        super().__init__()
        app.service(self)  # type: ignore[arg-type]
        self.health = Health(app.settings.stuck_after_s)
        self._app = app
        self._connection = app.connection
        self._inputs = cast(BatchTopic, inputs)
        self._routed = cast(BatchTopic, routed)
        self._context = WorkerContext(
            settings=app.settings,
            table=table.data,
            counters=Counters(),
            deliver=self._routed.feed,
            sensing_commit=app.sensing_commit,
        )
        self._scoring = Scoring(self._context.table)
        self._shard_count = 0
        self._shards: dict[int, tuple[ShardRunner, asyncio.Task[None]]] = {}
        self._router: asyncio.Task[None] | None = None
        self._running: list[asyncio.Task[None]] = []

    async def on_start(self) -> None:
        self._running.append(self._spawn(self._run()))

    async def on_stop(self) -> None:
        await asyncio.gather(*map(_cancel, self._running))

    async def render_metrics(self) -> bytes:
        counters = self._context.counters
        agents = [agent for agent in self._app.agents.values() if isinstance(agent, BatchAgent)]
        counters.missed_by_sinks = sum(agent.missed_by_sinks for agent in agents)
        scrape = Scrape(self._context.table, counters, self._scoring.scores, self.health)
        return await asyncio.to_thread(scrape.render)

    async def _run(self) -> None:
        if not self._connection.servers:
            raise InputError("set STREAM_MATCHER_BROKER to Kafka's HOST:PORT")
        self._app.refuse_other_consumers()
        heartbeat = self.health.group = Heartbeat("the group", "group")
        self._shard_count = await keep_trying(
            self._prepare_topics, heartbeat, "cannot reach Kafka, and waits for it"
        )
        if (conf := self._app.conf).web_enabled:
            log.info("serving /metrics and the probes on %s:%s", conf.web_bind, conf.web_port)
        self.health.group = None  # compiling can take long, and is no stall
        await warm_up()
        _tune_interpreter()
        self._running.append(self._spawn(self._scoring.run(ScorerProcess(may_fork=True))))
        heartbeat = self.health.group = Heartbeat("the group", "group")
        packer = Packer(self._app.settings, self._shard_count)
        routing = RouterContext(packer, self._inputs.feed, HighestOffsets())
        try:
            await keep_trying(
                lambda: self._stay_in_group(heartbeat, routing),
                heartbeat,
                "has lost the group, and joins it again",
            )
        finally:
            await packer.close()

    async def _prepare_topics(self) -> int:
        """Returns the number of shards."""
        while True:
            async with opening.open_cluster(self._connection) as cluster:
                if not await opening.create_missing(cluster):
                    await warn_of_dangers(cluster)
                    if self._app.settings.start == "latest":
                        await start_at_latest(cluster)
                    return layout.count_shards(cluster)
            await asyncio.sleep(0.1)

    async def _stay_in_group(self, heartbeat: Heartbeat, routing: RouterContext) -> None:
        assignments: asyncio.Queue[set[Partition]] = asyncio.Queue()
        group = Group(
            self._connection,
            self._connection.name(topics.GROUP),
            [*self._inputs.topics, *self._routed.topics],
            int(self._app.settings.session_timeout_s * 1000),
            assignments.put_nowait,
        )

        async def follow_assignments() -> None:
            await self._assign(group, await assignments.get(), routing)
            while True:
                heartbeat.beat()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_GROUP_BEAT_S):
                        assigned = await assignments.get()
                    await self._assign(group, assigned, routing)

        async with group:
            following = self._spawn(follow_assignments())
            try:
                await group.stay()
            finally:
                heartbeat.is_ready = False
                await _cancel(following)
                await self._assign(group, set(), routing)

    async def _assign(self, group: Group, assigned: set[Partition], routing: RouterContext) -> None:
        routed = {partition for partition in assigned if partition.topic in self._routed.topics}
        numbers = {partition.partition for partition in routed}
        if self._router is not None:
            await _cancel(self._router)
        await asyncio.gather(*map(self._stop_shard, self._shards.keys() - numbers))
        for number in numbers - self._shards.keys():
            heartbeat = self.health.shards[number] = Heartbeat(f"shard {number}", "matcher")
            runner = ShardRunner(number, self._context, group, heartbeat)
            self._shards[number] = runner, self._start_part(heartbeat, runner.run)
        self._router = self.health.router = None
        if inputs := assigned - routed:
            heartbeat = self.health.router = Heartbeat("the router", "router")
            heartbeat.waiting_for = lambda: routing.packer.waiting_for
            self._router = self._start_part(
                heartbeat, lambda cluster: Router(cluster, group, routing, heartbeat).run(inputs)
            )
        log.info("has shards %s and %d input partitions", sorted(numbers), len(inputs))

    async def _stop_shard(self, number: int) -> None:
        runner, task = self._shards[number]
        with suppress(TimeoutError):
            await asyncio.wait_for(runner.finish_batch(), _FINISH_BATCH_S)
        await _cancel(task)
        del self._shards[number], self.health.shards[number]

    def _start_part(
        self, heartbeat: Heartbeat, run: Callable[[Cluster], Awaitable[None]]
    ) -> asyncio.Task[None]:
        async def attempt() -> None:
            async with opening.open_cluster(self._connection) as cluster:
                if (shards := layout.count_shards(cluster)) != self._shard_count:
                    evidence = f"it had {self._shard_count}, and now has {shards}"
                    raise layout.changed_layout(self._connection, evidence)
                heartbeat.throttled_until_s = lambda: cluster.throttled_until_s
                await run(cluster)

        complaint = f"{heartbeat.name} starts again from its last commit"
        return self._spawn(keep_trying(attempt, heartbeat, complaint))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Start a task whose failure ends the app."""

        def pass_on(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self._app.fail(error)

        task = asyncio.create_task(work)
        task.add_done_callback(pass_on)
        return task


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


def _tune_interpreter() -> None:
    sys.setswitchinterval(0.001)  # a thread that loads a plan must give way to decisions soon
    # Batches make many short-lived objects, and none of them are in cycles.
    gc.freeze()
    gc.set_threshold(200_000)
