"""Plans on the guidance topic: chunks of a plan's file, then a manifest."""

import uuid

import msgspec

from stream_matcher.errors import InputError
from stream_matcher.service import layout, topics
from stream_matcher.service.clock import now_ms
from stream_matcher.service.formats.wire import FORMAT_VERSION, Publication
from stream_matcher.service.kafka.cluster import EARLIEST, LATEST, Cluster
from stream_matcher.service.kafka.reader import Reader
from stream_matcher.service.kafka.writer import Outbox, Transactions

TRANSACTION_TIMEOUT_MS = 300_000  # of the one that writes a plan
_KEY_BYTES = 100  # of a chunk's key, apart from the market's name
_FETCH_BYTES = 2 << 20  # small enough that a fetch never holds up a decision for long


async def write_chunks(
    cluster: Cluster, transactions: Transactions, market: str, plan_hash: str, data: bytes
) -> Publication:
    """Write a plan in a transaction that is left open."""
    partition = layout.partition_for(cluster, topics.GUIDANCE, 0)
    size = max(1, cluster.max_record_bytes(partition.topic) - _KEY_BYTES - len(market.encode()))
    chunks = [data[start : start + size] for start in range(0, len(data), size)]
    draft = Publication(market, uuid.uuid4().hex, plan_hash, len(data), len(chunks), now_ms(), 0, 0)
    manifest = {
        "format": FORMAT_VERSION,
        "market": market,
        "plan": plan_hash,
        "chunks": len(chunks),
    }
    outbox = Outbox(cluster, transactional=True)
    outbox.extend(partition, record_keys(draft), [*chunks, msgspec.json.encode(manifest)])
    await transactions.enlist([partition])
    span = (await transactions.write(outbox))[partition]
    return msgspec.structs.replace(draft, first_offset=span.start, end_offset=span.stop)


async def read_chunks(cluster: Cluster, publication: Publication, lane: str) -> list[bytes]:
    """Raises `InputError` if a chunk is gone. The plan's own checksum covers their content."""
    partition = layout.partition_for(cluster, topics.GUIDANCE, 0)
    first = (await cluster.offsets([partition], EARLIEST))[partition]
    end = (await cluster.offsets([partition], LATEST, committed=False))[partition]
    found: dict[bytes | None, bytes | None] = dict.fromkeys(record_keys(publication)[:-1])
    # The marker vouches for the plan, so another planner's open transaction need not be waited for.
    with Reader(
        cluster,
        {partition: publication.first_offset},
        batch_bytes=min(_FETCH_BYTES, publication.size_bytes + 1024),
        committed=False,
        lane=lane,
    ) as reader:
        while first <= reader.positions[partition] < min(end, publication.end_offset):
            for fetched in await reader.poll():
                records = zip(fetched.keys, fetched.values, strict=True)
                found.update((key, value) for key, value in records if key in found)
    chunks = [chunk for chunk in found.values() if chunk is not None]
    if len(chunks) < publication.chunks:
        raise InputError(f"{partition} holds {len(chunks)} of its {publication.chunks} chunks")
    return chunks


def record_keys(publication: Publication) -> list[bytes]:
    """Keyed by publication, not by hash: markets and rollbacks share plans."""
    parts = [*map(str, range(publication.chunks)), "manifest"]
    return [f"{publication.market}/{publication.id}/{part}".encode() for part in parts]
