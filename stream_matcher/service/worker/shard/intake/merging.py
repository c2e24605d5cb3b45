"""Puts a shard's inputs in order: no repeats, and nothing before its time is settled."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from stream_matcher.limits import MAX_HELD_BYTES
from stream_matcher.numerics.arrays import Ints
from stream_matcher.numerics.compiled import compiled
from stream_matcher.service.formats.wire import NO_BACKLOG, Pack


@dataclass(slots=True)
class _Held:
    routed_offset: int
    pack: Pack
    bytes_each: float


class Merger:
    def __init__(self, released: dict[str, int]) -> None:
        self.released = released  # by source: every offset below this one has been handed on
        self._received = dict(released)
        self._held: dict[str, deque[_Held]] = {}
        self._held_bytes = 0.0
        self._ready: list[Pack] = []
        self._watermark_ms = 0
        self._has_moved = True

    @property
    def first_held_offset(self) -> int | None:
        """Where on the routed topic a recovery must start to find what is held."""
        return min((queue[0].routed_offset for queue in self._held.values()), default=None)

    @property
    def oldest_held_ms(self) -> int | None:
        return min((int(q[0].pack.timestamps_ms[0]) for q in self._held.values()), default=None)

    @property
    def is_behind(self) -> bool:
        """Some router has a backlog."""
        return self._watermark_ms != NO_BACKLOG

    @property
    def is_stalled(self) -> bool:
        """Records wait, and the last watermark was no further than the one before."""
        return bool(self._held) and not self._has_moved

    def add(self, pack: Pack, routed_offset: int, size_bytes: int) -> None:
        source, offsets = pack.source.key, pack.offsets
        first_new = int(offsets.searchsorted(self._received.get(source, 0)))
        if first_new == len(pack):
            return
        self._received[source] = int(offsets[-1]) + 1
        held = _Held(routed_offset, pack[first_new:], size_bytes / len(pack))
        self._held.setdefault(source, deque()).append(held)
        self._held_bytes += held.bytes_each * len(held.pack)
        while self._held_bytes > MAX_HELD_BYTES:
            self.advance(min(int(queue[0].pack.merge_ms[-1]) for queue in self._held.values()) + 1)

    def pass_on(self, pack: Pack) -> None:
        """Hand on a pack that is written only once, and has no other source to wait for."""
        self._ready.append(pack)

    def advance(self, watermark_ms: int) -> None:
        self._has_moved, self._watermark_ms = watermark_ms != self._watermark_ms, watermark_ms
        for source, queue in list(self._held.items()):
            while queue and self._release(source, queue[0], watermark_ms):
                queue.popleft()
            if not queue:
                del self._held[source]

    def rewind(self, source: str, offset: int) -> None:
        """Take the source's records from this offset on as new."""
        self.advance(NO_BACKLOG)  # so that no recovery reads a pack from before the rewind
        if offset < self._received.get(source, 0):
            self._received[source] = self.released[source] = offset

    def take(self) -> list[Pack]:
        ready, self._ready = self._ready, []
        return ready

    def _release(self, source: str, held: _Held, watermark_ms: int) -> bool:
        """Hand on the part of a pack that is older than the watermark. True if that is all."""
        pack = held.pack
        count = int(pack.merge_ms.searchsorted(watermark_ms))
        if count:
            self._ready.append(pack[:count])
            self.released[source] = int(pack.offsets[count - 1]) + 1
            self._held_bytes -= held.bytes_each * count
            held.pack = pack[count:]
        return count == len(pack)


def merge_order(markets: Ints, sources: Ints, merge_ms: Ints, moments: Ints) -> Ints:
    """Group records by market, and merge each market's by time without reordering any source.

    A millisecond can hold records of two periods. There `moments`, their periods or times, decide.
    """
    order = np.lexsort((sources, markets))
    merge_ms, moments = merge_ms[order], moments[order]
    _make_rising(markets[order], sources[order], merge_ms, moments)
    return order[np.lexsort((moments, merge_ms, markets[order]))]


@compiled
def _make_rising(markets: Ints, sources: Ints, merge_ms: Ints, moments: Ints) -> None:
    for row in range(1, len(markets)):
        is_same_run = markets[row] == markets[row - 1] and sources[row] == sources[row - 1]
        if is_same_run and merge_ms[row] <= merge_ms[row - 1]:
            merge_ms[row] = merge_ms[row - 1]
            moments[row] = max(moments[row], moments[row - 1])
