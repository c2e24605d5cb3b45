"""A router alone, on real topics."""

import asyncio

from stream_matcher.service import opening, topics
from stream_matcher.service.kafka.cluster import discard
from stream_matcher.service.worker.health import Heartbeat
from stream_matcher.service.worker.router.frontier import HighestOffsets
from stream_matcher.service.worker.router.packing import Packer
from stream_matcher.service.worker.router.router import Router, RouterContext
from stream_matcher.service.worker.settings import WorkerSettings
from tests.service.harness import PATIENCE_S, Site


class UncommittedGroup:
    """It commits nothing, so Kafka answers as a coordinator does that has not loaded yet."""

    async def commit(self, cluster, offsets):
        return True


def route_backlog(site, highest_offsets):
    """The offsets that one run of a router reads."""
    offsets, heartbeat = [], Heartbeat("the router", "router")

    async def route(batch):
        offsets.extend(offset for fetched in batch._fetches for offset in fetched.offsets)
        batch.commit_offsets()

    context = RouterContext(Packer(WorkerSettings(), shards=1), route, highest_offsets)

    async def run(cluster):
        inputs = set(cluster.partitions(site.prefix + topics.IMPRESSIONS))
        router = Router(cluster, UncommittedGroup(), context, heartbeat)
        running = asyncio.create_task(router.run(inputs))
        while not heartbeat.is_ready or heartbeat.backlog:
            if running.done():
                running.result()
            await asyncio.sleep(0.01)
        discard(running)

    asyncio.run(opening.with_cluster(site.connection, run, PATIENCE_S))
    return offsets


def test_it_does_not_start_over_when_kafka_forgets_the_groups_offsets(broker, tmp_path):
    highest_offsets = HighestOffsets()
    with Site(broker, tmp_path, partitions=1) as site:
        site.send([{"type": "t"}] * 3)
        assert route_backlog(site, highest_offsets) == [0, 1, 2]
        site.send([{"type": "t"}] * 2)
        assert route_backlog(site, highest_offsets) == [3, 4]
        assert route_backlog(site, HighestOffsets()) == [0, 1, 2, 3, 4]
