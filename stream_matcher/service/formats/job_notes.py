"""What planner jobs note on the guidance topic, since they have no disk.

By these a job that starts tells a sheet that was edited from one that somebody has overruled, and a
new market from a retired one. Compaction keeps the last note under each key.
"""

from typing import NamedTuple

import msgspec

from stream_matcher.service import layout, topics
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.reader import Reader
from stream_matcher.service.kafka.writer import Outbox, produce

FORMAT_VERSION = 1

_FETCH_BYTES = 4 << 20


class Ending(NamedTuple):
    """How a file ends."""

    size_bytes: int
    lines: int = 0
    last_line: int = 0  # its CRC-32
    has_line_end: bool = True


class JobNote(msgspec.Struct):
    """One version of a sheet."""

    terms: str  # a digest of what it sells
    endings: dict[str, Ending]  # by the file's name
    switch_offset: int = -1  # of its plan's marker on the routed topic
    format: int = FORMAT_VERSION


def followed_key(market: str) -> bytes:
    """For the sheet that a job last went by."""
    return f"{market}/job".encode()


def overruled_key(market: str, terms: str) -> bytes:
    """For a sheet whose job waits for it to change."""
    return f"{market}/job/{terms}".encode()


async def write_note(cluster: Cluster, key: bytes, note: JobNote | None) -> None:
    outbox, partition = Outbox(cluster), layout.partition_for(cluster, topics.GUIDANCE, 0)
    outbox.add(partition, key, msgspec.json.encode(note) if note else None)
    await produce(cluster, outbox)


async def read_notes(cluster: Cluster, market: str) -> dict[bytes, JobNote]:
    """It reads the whole topic, which holds little but the live plans. Raises `NewerFormat`."""
    partition = layout.partition_for(cluster, topics.GUIDANCE, 0)
    span = await cluster.span(partition, committed=False)
    own, notes = followed_key(market), {}
    with Reader(
        cluster, {partition: span.start}, batch_bytes=_FETCH_BYTES, committed=False
    ) as reader:
        while reader.positions[partition] < span.stop:
            for fetched in await reader.poll():
                for key, value in zip(fetched.keys, fetched.values, strict=True):
                    if key and own in (key, key.rpartition(b"/")[0]):
                        notes[key] = decode_job_note(value)
    return {key: note for key, note in notes.items() if note}


def decode_job_note(value: bytes | None) -> JobNote | None:
    return wire.decode_note((value or b"").decode(errors="replace"), JobNote, FORMAT_VERSION)
