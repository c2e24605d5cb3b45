"""How far in time each input partition has been routed, here and on other workers.

A partition with a backlog has a frontier: nothing older is left in it. The lowest frontier is
settled. Shards hold back what is newer, so one partition cannot end a period for the others.
"""

from collections import deque
from dataclasses import dataclass, field

import msgspec

from stream_matcher.service.wire import NO_BACKLOG, Source

_FRESH_MS = 2000


class Bookmark(msgspec.Struct):
    """Committed beside each offset, for other routers and for the partition's next owner."""

    topic_id: str
    frontier_ms: int = 0
    caught_up_ms: int | None = None  # when, if the partition had no backlog
    format: int = 1

    def frontier_at(self, now_ms: int) -> int:
        """What arrived in a partition that has long been idle may be of any age."""
        is_stale = self.caught_up_ms is not None and now_ms - self.caught_up_ms > _FRESH_MS
        return 0 if is_stale else self.frontier_ms


def read_bookmark(committed: tuple[int, str], topic_id: str) -> tuple[int, Bookmark]:
    """The offset to go on from. That of a deleted topic with the same name does not count."""
    offset, text = committed
    try:
        bookmark = msgspec.json.decode(text or "", type=Bookmark)
    except msgspec.DecodeError:  # none yet, or set by an operator
        bookmark = Bookmark(topic_id)
    return (max(0, offset), bookmark) if bookmark.topic_id == topic_id else (0, Bookmark(topic_id))


class HighestOffsets:
    """How far any router is known to have come in each partition. It outlasts a router's run.

    After a restart, Kafka can briefly answer with old offsets or none. Going on from there would
    be safe, but no decision would be made until the whole topic had been read again.
    """

    def __init__(self) -> None:
        self._offsets: dict[tuple[str, int], int] = {}

    def advance(self, topic_id: str, partition: int, offset: int) -> int:
        """Note that all before this offset is routed. Returns the furthest such offset."""
        key = topic_id, partition
        self._offsets[key] = max(offset, self._offsets.get(key, 0))
        return self._offsets[key]


@dataclass
class Progress:
    """One of this router's own partitions."""

    source: Source
    offset: int
    backlog: int = 1  # until a fetch shows otherwise
    last_merge_ms: int = 0
    is_paused: bool = False
    _ahead_of_watermark: deque[tuple[int, int]] = field(
        default_factory=deque
    )  # last merge time, bytes

    @property
    def frontier_ms(self) -> int:
        return self.last_merge_ms if self.backlog or self.is_paused else NO_BACKLOG

    def add(self, last_merge_ms: int, size_bytes: int) -> None:
        self.last_merge_ms = last_merge_ms
        self._ahead_of_watermark.append((last_merge_ms, size_bytes))

    def pace(self, watermark_ms: int, max_lead_bytes: int) -> None:
        """Pause a partition that runs far ahead, which bounds what the shards must hold."""
        while self._ahead_of_watermark and self._ahead_of_watermark[0][0] < watermark_ms:
            self._ahead_of_watermark.popleft()
        lead_bytes = sum(size for _, size in self._ahead_of_watermark)
        self.is_paused = lead_bytes > max_lead_bytes and self.last_merge_ms > watermark_ms

    def bookmark(self, now_ms: int) -> tuple[int, str]:
        caught_up_ms = None if self.backlog or self.is_paused else now_ms
        bookmark = Bookmark(self.source.topic_id, self.last_merge_ms, caught_up_ms)
        return self.offset, msgspec.json.encode(bookmark).decode()
