"""A router's packer and one shard, joined without Kafka, to see what becomes of single records."""

import asyncio
import json
from typing import NamedTuple

from stream_matcher.matching.allocator import Allocator
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.cluster import Partition
from stream_matcher.service.kafka.reader import Fetched
from stream_matcher.service.worker.router.packing import InputBatch, Packer
from stream_matcher.service.worker.settings import WorkerSettings
from stream_matcher.service.worker.shard.shard import RoutedRecord, Shard
from stream_matcher.service.worker.shard.storage.changelog import Checkpoint

NOW_MS = 1_780_000_000_000  # 2026-05-28T20:26:40Z


class Record(NamedTuple):
    value: dict | bytes | None
    key: bytes | None = None
    headers: tuple = ()


def input_batch(records, *, is_outcomes=False):
    """A record is a `Record`, or just its value. A dict stands for its JSON."""
    records = [record if isinstance(record, Record) else Record(record) for record in records]
    topic = "outcomes" if is_outcomes else "impressions"
    fetched = Fetched(Partition(topic, 0), next_offset=len(records), end_offset=len(records))
    fetched.offsets.extend(range(len(records)))
    fetched.timestamps_ms.extend([NOW_MS] * len(records))
    fetched.keys = [record.key for record in records]
    fetched.values = [json.dumps(v).encode() if isinstance(v, dict) else v for v, *_ in records]
    fetched.headers = [list(record.headers) for record in records]
    return InputBatch(wire.Source(topic, topic, 0, is_outcomes), fetched, NOW_MS)


def route(batch, *, max_record_bytes=900_000, **settings):
    """The records that a router writes for the batch."""

    async def run():
        packer = Packer(WorkerSettings(**settings), shards=1)
        try:
            return await asyncio.wait_for(packer.pack(batch, max_record_bytes), 60)
        finally:
            await packer.close()

    return asyncio.run(run()).records[0]


def process(routed, plan=None):
    """What a shard writes for these records of the routed topic, under the plan."""
    records = [RoutedRecord(1, len(record), wire.decode_routed(record)) for record in routed]
    records.append(RoutedRecord(2, 1, wire.Watermark(wire.NO_BACKLOG, NOW_MS, 0)))
    if plan is not None:
        publication = wire.Publication(plan.market.name, "id", plan.hash, 1, 1, NOW_MS, 0, 1)
        allocator = Allocator(plan, feedback=True, max_period_jump=100)
        records.insert(0, RoutedRecord(0, 1, wire.Switch(publication), allocator))
    return Shard({}, Checkpoint(shards=1), WorkerSettings()).process(records, NOW_MS)


def decide(records, plan=None, **settings):
    return process(route(input_batch(records), **settings), plan)


def seen(writes):
    """The id, market and type of each decision. There must be no dead letter."""
    assert [letter.cause for letter in writes.dead_letters] == []
    return [(decision.id, decision.market, decision.type) for decision in writes.live]


def causes(writes):
    return {letter.offset: letter.cause for letter in writes.dead_letters}
