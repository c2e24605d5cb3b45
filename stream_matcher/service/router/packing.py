"""Sorts fetched records into a pack for each shard."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_matcher.market.events import MAX_ID_LENGTH
from stream_matcher.numerics.arrays import Ints
from stream_matcher.service import wire
from stream_matcher.service.kafka.reader import Fetched
from stream_matcher.service.kafka.writer import MAX_RECORD_BYTES
from stream_matcher.service.router.screening import MAX_VALUE_BYTES, screen
from stream_matcher.service.settings import WorkerSettings
from stream_matcher.service.topics import shard_of

_CLOCK_SKEW_MS = 5000


@dataclass(frozen=True)
class InputBatch:
    """One event of the `route` agent."""

    source: wire.Source
    fetched: Fetched
    clock_ms: int


@dataclass(frozen=True)
class Packed:
    records: dict[int, list[bytes]]  # for the routed topic, by shard
    last_merge_ms: int


class Packer:
    """Reads the records of input batches, and packs them for the shards of their markets."""

    def __init__(self, settings: WorkerSettings, shards: int) -> None:
        self._settings = settings
        self._shards = shards
        self.waiting_for: str | None = None

    async def pack(self, batch: InputBatch, max_record_bytes: int) -> Packed:
        """The records for the routed topic, of at most `max_record_bytes` each."""
        return pack(batch, self._shards, self._settings.market, max_record_bytes)

    async def close(self) -> None:
        pass


def pack(
    batch: InputBatch,
    shards: int,
    default_market: str | None,
    max_record_bytes: int = MAX_RECORD_BYTES,
) -> Packed:
    fetched = batch.fetched
    markets, causes = screen(fetched.keys, fetched.values, default_market)
    numbers = _numbers(fetched, batch.clock_ms)
    values: list[bytes] = fetched.values  # type: ignore[assignment]
    if causes:
        # One byte over the limit tells the dead letter that it holds only the start.
        values = [(value or b"")[: MAX_VALUE_BYTES + 1] for value in fetched.values]
    keys = fetched.keys
    if max(map(len, filter(None, keys)), default=0) > MAX_ID_LENGTH:
        keys = [key and key[:MAX_ID_LENGTH] for key in keys]
    rejected = {fetched.offsets[index]: cause for index, cause in causes.items()}
    whole = wire.Pack(
        batch.source, batch.clock_ms, numbers.tobytes(), markets, keys, values, rejected
    )
    records = {
        shard: list(wire.encode_within(max_record_bytes, part))
        for shard, part in _by_shard(whole, numbers, shards)
    }
    return Packed(records, int(numbers[-1, 2]))


def _numbers(fetched: Fetched, clock_ms: int) -> Ints:
    numbers = np.empty((len(fetched.offsets), 3), dtype="<i8")
    numbers[:, 0], numbers[:, 1] = fetched.offsets, fetched.timestamps_ms
    timestamps_ms = numbers[:, 1]
    # A record from the future must not hold back the rest of its partition.
    plausible_ms = np.where(timestamps_ms > clock_ms + _CLOCK_SKEW_MS, 0, timestamps_ms)
    numbers[:, 2] = np.maximum.accumulate(plausible_ms.clip(0))
    timestamps_ms[timestamps_ms < 0] = clock_ms
    return numbers


def _by_shard(whole: wire.Pack, numbers: Ints, shards: int) -> Iterator[tuple[int, wire.Pack]]:
    shard_by_market = {market: shard_of(market, shards) for market in set(whole.markets)}
    used = set(shard_by_market.values())
    if len(used) == 1:
        yield used.pop(), whole
        return
    targets = np.fromiter(map(shard_by_market.__getitem__, whole.markets), np.int32, len(whole))
    for shard in used:
        chosen = np.flatnonzero(targets == shard)
        rows = chosen.tolist()
        offsets = numbers[chosen, 0].tolist() if whole.rejected else []
        part = wire.Pack(
            *(whole.source, whole.clock_ms, numbers[chosen].tobytes()),
            markets=[whole.markets[row] for row in rows],
            keys=[whole.keys[row] for row in rows],
            values=[whole.values[row] for row in rows],
            rejected={at: whole.rejected[at] for at in offsets if at in whole.rejected},
        )
        yield shard, part
