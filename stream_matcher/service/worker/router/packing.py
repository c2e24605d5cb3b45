"""Sorts fetched records into a pack for each shard."""

import asyncio
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_matcher.limits import MAX_ID_LENGTH, MAX_PASSED_HEADER_BYTES, MAX_VALUE_BYTES
from stream_matcher.logs.mapping import event_mappings
from stream_matcher.numerics.arrays import Ints
from stream_matcher.service.formats import wire
from stream_matcher.service.formats.codecs import Unavailable
from stream_matcher.service.formats.codecs.registry import SchemaRegistry
from stream_matcher.service.kafka.reader import Fetched
from stream_matcher.service.kafka.writer import Headers
from stream_matcher.service.layout import shard_of
from stream_matcher.service.worker.router.reading import EventReader, Events
from stream_matcher.service.worker.settings import WorkerSettings

log = logging.getLogger(__name__)

_CLOCK_SKEW_MS = 5000
_BYTES_BESIDE_A_VALUE = 64 << 10  # its translation, key, market, headers and cause
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 2.0
_REMIND_EVERY_S = 60


@dataclass(frozen=True)
class InputBatch:
    """One partition's share of a `FetchedBatch`."""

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
        self.waiting_for: str | None = None  # a sentence, while a batch cannot be read yet
        self._settings = settings
        self._shards = shards
        self._registry = None
        if url := settings.schema_registry:
            self._registry = SchemaRegistry(url, settings.schema_registry_login_file)
        impressions, outcomes = event_mappings(settings.fields, settings.type_separator)
        self._impressions = EventReader(impressions, self._registry)
        self._outcomes = EventReader(outcomes, self._registry)

    async def pack(self, batch: InputBatch, max_record_bytes: int) -> Packed:
        """The records for the routed topic, of at most `max_record_bytes` each.

        If a schema cannot be had, this waits until it can, or until it is cancelled.
        """
        fetched = batch.fetched
        max_kept_bytes = min(
            MAX_VALUE_BYTES + 1,  # the last byte tells an older shard that there were more
            max(max_record_bytes - _BYTES_BESIDE_A_VALUE, max_record_bytes // 4),
        )
        events = await self._read_patiently(batch, max_kept_bytes)
        numbers = _offsets_and_times(fetched, batch.clock_ms)
        keys = fetched.keys
        if max(map(len, filter(None, keys)), default=0) > MAX_ID_LENGTH:
            keys = [key and key[:MAX_ID_LENGTH] for key in keys]
        whole = wire.Pack(
            source=batch.source,
            clock_ms=batch.clock_ms,
            numbers=numbers.tobytes(),
            markets=self._markets(events.markets, keys),
            keys=keys,
            values=fetched.values,  # type: ignore[arg-type]
            rejected={fetched.offsets[row]: cause for row, cause in events.causes.items()},
            headers=[] if batch.source.is_outcomes else self._passed_headers(fetched),
        )
        if events.translations is not None:
            _translate(whole, events.translations, fetched, max_kept_bytes)
        records = {
            shard: list(wire.encode_within(max_record_bytes, part))
            for shard, part in _by_shard(whole, self._shards)
        }
        return Packed(records, int(numbers[-1, 2]))

    async def close(self) -> None:
        if self._registry is not None:
            await self._registry.close()

    async def _read_patiently(self, batch: InputBatch, max_kept_bytes: int) -> Events:
        reader = self._outcomes if batch.source.is_outcomes else self._impressions
        pause_s, remind_s = _FIRST_PAUSE_S, 0.0
        try:
            while True:
                try:
                    events = await reader.read(batch.fetched, max_kept_bytes)
                    break
                except Unavailable as missing:
                    self.waiting_for = f"waiting for {missing}"
                if time.monotonic() >= remind_s:
                    log.warning("%s. No record is lost meanwhile", self.waiting_for)
                    remind_s = time.monotonic() + _REMIND_EVERY_S
                await asyncio.sleep(pause_s)
                pause_s = min(_LONGEST_PAUSE_S, 2 * pause_s)
            if self.waiting_for:
                log.info("the wait is over, and %s is read again", batch.source.topic)
            return events
        finally:
            self.waiting_for = None

    def _markets(self, named: list[str | None], keys: list[bytes | None]) -> list[str]:
        if all(named):
            return named  # type: ignore[return-value]
        if default := self._settings.market:
            return [name or default for name in named]
        pairs = zip(named, keys, strict=True)
        return [name or (key or b"").decode(errors="replace") for name, key in pairs]

    def _passed_headers(self, fetched: Fetched) -> list[Headers]:
        names = self._settings.pass_headers
        if not any(fetched.headers):
            return []
        passed = [_pick_headers(dict(headers), names) for headers in fetched.headers]
        return passed if any(passed) else []


def _pick_headers(headers: dict[str, bytes | None], names: tuple[str, ...]) -> Headers:
    picked, room_bytes = [], MAX_PASSED_HEADER_BYTES
    for name in names:
        if name in headers and (size_bytes := len(headers[name] or b"")) <= room_bytes:
            picked.append((name, headers.pop(name)))
            room_bytes -= size_bytes
    return picked


def _translate(
    pack: wire.Pack, translations: list[bytes], fetched: Fetched, max_kept_bytes: int
) -> None:
    """Put our own events in the pack. The originals go along, in case they become dead letters."""
    pack.values, pack.originals = translations, list(fetched.values)
    if not pack.rejected and max(map(len, filter(None, fetched.values))) <= max_kept_bytes:
        return
    for row, (offset, value) in enumerate(zip(fetched.offsets, fetched.values, strict=True)):
        if value and len(value) > max_kept_bytes:
            pack.originals[row] = value[:max_kept_bytes]
            pack.cut.append(offset)
        if offset in pack.rejected:
            pack.values[row], pack.originals[row] = pack.originals[row] or b"", None


def _offsets_and_times(fetched: Fetched, clock_ms: int) -> Ints:
    """Each record's offset, timestamp and merge time: the highest plausible timestamp so far."""
    numbers = np.empty((len(fetched.offsets), 3), dtype="<i8")
    numbers[:, 0], numbers[:, 1] = fetched.offsets, fetched.timestamps_ms
    timestamps_ms = numbers[:, 1]
    # A record from the future must not hold back the rest of its partition.
    plausible_ms = np.where(timestamps_ms > clock_ms + _CLOCK_SKEW_MS, 0, timestamps_ms)
    numbers[:, 2] = np.maximum.accumulate(plausible_ms.clip(0))
    timestamps_ms[timestamps_ms < 0] = clock_ms
    return numbers


def _by_shard(whole: wire.Pack, shards: int) -> Iterator[tuple[int, wire.Pack]]:
    shard_by_market = {market: shard_of(market, shards) for market in set(whole.markets)}
    used = set(shard_by_market.values())
    if len(used) == 1:
        yield used.pop(), whole
        return
    targets = np.fromiter(map(shard_by_market.__getitem__, whole.markets), np.int32, len(whole))
    for shard in used:
        yield shard, whole[np.flatnonzero(targets == shard).tolist()]
