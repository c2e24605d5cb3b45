"""The Faust app: its agents, its table and its web pages. All use of Faust is in this module.

Faust's own Kafka transport is switched off. It commits offsets before state, reads uncommitted
records and costs about a hundred times more for each record than a batch does. So batches come
from `service.kafka` through channels, and a shard writes the table's changelog in its transaction.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import faust
from faust.app.base import BootStrategy
from prometheus_client import CONTENT_TYPE_LATEST

from stream_matcher.service.clock import now_ms
from stream_matcher.service.router.packing import InputBatch, Packed, pack
from stream_matcher.service.settings import WorkerSettings
from stream_matcher.service.shard.runner import RoutedBatch
from stream_matcher.service.shard.shard import Table
from stream_matcher.service.shard.writes import Writes

Batch = TypeVar("Batch")
Result = TypeVar("Result")


class _OwnKafka(BootStrategy):
    enable_kafka = False
    enable_sensors = False


class _App(faust.App):
    BootStrategy = _OwnKafka
    logger = logging.getLogger("faust.app")


class Agent(Generic[Batch, Result]):
    """A Faust agent whose events are whole batches.

    Faust acknowledges an event on which an agent raises. Here the sender gets the exception.
    """

    def __init__(self, app: faust.App, name: str, work: Callable[[Batch], Result]) -> None:
        self._channel: Any = app.channel()

        async def consume(stream: AsyncIterator[tuple[Batch, asyncio.Future[Result]]]) -> None:
            async for batch, answer in stream:
                if answer.cancelled():  # the sender has lost its partition
                    continue
                try:
                    answer.set_result(work(batch))
                except Exception as error:
                    answer.set_exception(error)

        app.agent(self._channel, name=name)(consume)  # type: ignore[arg-type]

    async def ask(self, batch: Batch) -> Result:
        answer: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        await self._channel.put((batch, answer))
        return await answer


class FaustApp:
    def __init__(self, name: str, shards: int, settings: WorkerSettings, data: Path) -> None:
        self._app = _App(
            name,
            store="memory://",
            datadir=data,
            web_bind=settings.host,
            web_port=settings.port,
            web_router_enabled=False,
            web_tables_enabled=False,
            loop=asyncio.get_running_loop(),
        )
        # Writing through the table itself would send a changelog record outside the transaction.
        self.table: Table = self._app.Table("markets", partitions=shards).data
        self.route: Agent[InputBatch, Packed] = Agent(
            self._app, "route", lambda batch: pack(batch, shards, settings.market)
        )
        self.decide: Agent[RoutedBatch, Writes] = Agent(
            self._app, "decide", lambda batch: batch.shard.process(batch.records, now_ms())
        )

    def add_metrics_page(self, render: Callable[[], Awaitable[bytes]]) -> None:
        async def metrics(view: Any, _request: Any) -> Any:
            return view.bytes(await render(), headers={"Content-Type": CONTENT_TYPE_LATEST})

        self._app.page("/metrics")(metrics)

    def add_probe(self, path: str, problems: Callable[[], list[str]]) -> None:
        async def probe(view: Any, _request: Any) -> Any:
            found = problems()
            return view.text("\n".join(found or ["ok"]) + "\n", status=503 if found else 200)

        self._app.page(path)(probe)

    async def start(self) -> None:
        await self._app.start()
        self._app.flow_control.resume()  # Faust's recovery would, but that is ours

    async def stop(self) -> None:
        await self._app.stop()
