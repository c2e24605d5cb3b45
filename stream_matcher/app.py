"""The service, as a Faust app that the `STREAM_MATCHER_*` variables set up.

An impression passes through two agents:

    impressions ─▶ route ─▶ routed topic ─▶ decide ─▶ matches
                                              ▲ ▼
                                        the table `markets`

Producers may put an impression on any partition, but one market's impressions compete for the same
advertisers. So `route` first moves each to the partition of the routed topic that holds its market,
which is called a shard. There `decide` gives it an advertiser, by the market's plan and spend.

One Faust event is a whole batch of records. `faust -A stream_matcher.app worker` runs this app, and
so does `stream-matcher worker`. docs/guides/faust.md shows how to add a sink, a sensor or a page.
"""

from collections.abc import AsyncIterator, Iterable

from faust import StreamT
from faust.web import Request, Response, View
from prometheus_client import CONTENT_TYPE_LATEST

from stream_matcher.market.events import Decision
from stream_matcher.options.worker import deployment
from stream_matcher.service.clock import now_ms
from stream_matcher.service.topics import (
    CHANGELOG,
    DEAD_LETTERS,
    IMPRESSIONS,
    MATCHES,
    OUTCOMES,
    REPLAY_MATCHES,
    ROUTED,
    SETTLEMENTS,
)
from stream_matcher.service.worker.faust_classes import MatcherApp
from stream_matcher.service.worker.router.router import FetchedBatch
from stream_matcher.service.worker.shard.runner import RoutedBatch
from stream_matcher.service.worker.worker import Worker

__all__ = ["app", "decide", "markets"]

connection, settings = deployment()
app = MatcherApp(connection, settings)

inputs = app.topic(connection.name(IMPRESSIONS), connection.name(OUTCOMES))
routed = app.topic(connection.name(ROUTED))
matches = app.topic(connection.name(MATCHES))
replay_matches = app.topic(connection.name(REPLAY_MATCHES))
settlements = app.topic(connection.name(SETTLEMENTS))
dead_letters = app.topic(connection.name(DEAD_LETTERS))

markets = app.Table(
    "markets",
    changelog_topic=app.topic(connection.name(CHANGELOG)),
    help="Each market's plan, spend and pending offers.",
)

# It joins the consumer group, restores the table, and feeds both agents from Kafka.
worker = Worker(app, inputs=inputs, routed=routed, table=markets)


@app.agent(inputs)
async def route(batches: StreamT[FetchedBatch]) -> None:
    """Moves impressions and outcomes to their market's shard."""
    async for batch in batches:
        async with batch:  # if Kafka fails, the records are read again, and shards drop repeats
            packs = await batch.pack_by_shard()
            await batch.send(routed, packs)
            batch.commit_offsets()


# A shard has one batch in flight, so its order is kept while several shards commit at once.
@app.agent(routed, concurrency=32)
async def decide(batches: StreamT[RoutedBatch]) -> AsyncIterator[Iterable[Decision]]:
    """Decides a shard's impressions against the table."""
    async for batch in batches:
        async with batch:  # if Kafka fails, the shard's markets go back to their last commit
            writes = batch.shard.process(batch.records, now_ms())

            transaction = batch.begin_transaction()
            transaction.send(matches, writes.live)
            transaction.send(replay_matches, writes.replayed)
            transaction.send(settlements, writes.settlements)
            transaction.send(dead_letters, writes.dead_letters)
            await transaction.commit(writes)  # with the changelog: the spend, and a checkpoint

            if writes.live:
                yield writes.live  # to the sinks, which see only what is committed


@app.page("/metrics")
async def metrics(view: View, request: Request) -> Response:
    return view.bytes(await worker.render_metrics(), headers={"Content-Type": CONTENT_TYPE_LATEST})


@app.page("/livez")
async def livez(view: View, request: Request) -> Response:
    return _probe(view, problems=[])


@app.page("/healthz")
async def healthz(view: View, request: Request) -> Response:
    return _probe(view, worker.health.why_stuck())


@app.page("/readyz")
async def readyz(view: View, request: Request) -> Response:
    return _probe(view, worker.health.why_not_ready())


def _probe(view: View, problems: list[str]) -> Response:
    return view.text("\n".join(problems or ["ok"]) + "\n", status=503 if problems else 200)
