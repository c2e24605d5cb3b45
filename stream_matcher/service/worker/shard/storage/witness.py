"""What a shard had committed, kept outside its changelog so that a loss of that can be noticed.

It is the text beside the group's offset on the shard's partition of the routed topic. It is written
after a commit, so it may be behind the changelog, but never ahead of it.
"""

import asyncio
from collections.abc import Iterator
from contextlib import suppress

import msgspec

from stream_matcher.service import topics
from stream_matcher.service.connection import Connection
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka.cluster import Cluster, Partition, discard
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.group import Group

FORMAT_VERSION = 1

_MAX_BYTES = 4096  # Kafka's default for offset.metadata.max.bytes
_METADATA_TOO_LARGE = 12  # Kafka's error code
_PAUSE_S, _RETRY_S = 0.25, 1.0


class Witness(msgspec.Struct):
    changelog_id: str
    changelog_end: int
    routed_id: str | None
    resume_offset: int  # these three are the checkpoint's
    read_offset: int
    released: dict[str, int] | None  # these two are left out if they do not fit
    markets: list[str] | None
    format: int = FORMAT_VERSION


async def read_witness(cluster: Cluster, routed: Partition) -> Witness | None:
    """Raises `NewerFormat` if a later release wrote it."""
    committed = await cluster.group_offsets(cluster.connection.name(topics.GROUP), [routed])
    return wire.decode_note(committed[routed][1], Witness, FORMAT_VERSION)


class WitnessWriter:
    """Writes in the background, so that no decision waits for it or fails with it."""

    def __init__(self, connection: Connection, group: Group, routed: Partition) -> None:
        self._connection = connection
        self._group = group
        self._routed = routed
        self._unwritten: Witness | None = None
        self._tried = asyncio.Event()
        self._writing = asyncio.create_task(self._keep_writing())

    def write_soon(self, witness: Witness) -> None:
        self._unwritten = witness

    async def flush(self) -> None:
        """Wait for one more try. In a rebalance it fails, and the next owner writes instead."""
        if self._unwritten is not None:
            self._tried.clear()
            await self._tried.wait()

    def close(self) -> None:
        discard(self._writing)

    async def _keep_writing(self) -> None:
        while True:
            with suppress(KafkaFailure):  # the shard meets any lasting failure by itself
                async with Cluster(self._connection) as cluster:
                    while True:
                        witness = self._unwritten
                        is_written = witness is not None and await self._write(cluster, witness)
                        if is_written and self._unwritten is witness:
                            self._unwritten = None
                        self._tried.set()
                        await asyncio.sleep(_PAUSE_S)
            self._tried.set()
            await asyncio.sleep(_RETRY_S)

    async def _write(self, cluster: Cluster, witness: Witness) -> bool:
        for text in _shorter_and_shorter(witness):
            try:
                offsets = {self._routed: (witness.resume_offset, text)}
                return await self._group.commit(cluster, offsets)
            except KafkaFailure as failure:
                if failure.code != _METADATA_TOO_LARGE:
                    raise
        return False


def _shorter_and_shorter(witness: Witness) -> Iterator[str]:
    """A broker may have a lower limit than the default, and does not say which."""
    without_markets = msgspec.structs.replace(witness, markets=None)
    for form in witness, without_markets, msgspec.structs.replace(without_markets, released=None):
        if len(encoded := msgspec.json.encode(form)) <= _MAX_BYTES:
            yield encoded.decode()
