"""How far in time each input partition has been routed, here and on other workers.

A partition with a backlog has a frontier: nothing older is left in it. The lowest frontier is
settled. Shards hold back what is newer, so one partition cannot end a period for the others.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.service.formats.wire import NO_BACKLOG, Source, decode_note

BOOKMARK_VERSION = 1

_FRESH_MS = 2000


class Position(NamedTuple):
    """How far a partition has been routed. The greater of two is the further."""

    rewound_ms: int = 0  # when the offset was last found past the partition's end
    offset: int = 0
    newest_ms: int = 0  # the highest timestamp that was routed, or 0 if that is not known


class Bookmark(msgspec.Struct):
    """Committed beside each offset, for other routers and for the partition's next owner."""

    topic_id: str
    frontier_ms: int = 0
    caught_up_ms: int | None = None  # when, if the partition had no backlog
    format: int = BOOKMARK_VERSION
    rewound_ms: int = 0
    newest_ms: int = 0

    def frontier_at(self, now_ms: int) -> int:
        """What arrived in a partition that has long been idle may be of any age."""
        is_stale = self.caught_up_ms is not None and now_ms - self.caught_up_ms > _FRESH_MS
        return 0 if is_stale else self.frontier_ms


def read_bookmark(committed: tuple[int, str]) -> tuple[Position, Bookmark | None]:
    """An offset that an operator has set has no bookmark. Raises `NewerFormat`."""
    offset, text = committed
    bookmark = decode_note(text, Bookmark, BOOKMARK_VERSION)
    if bookmark is None:
        return Position(offset=max(0, offset)), None
    newest_ms = max(bookmark.newest_ms, bookmark.frontier_ms)
    return Position(bookmark.rewound_ms, offset, newest_ms), bookmark


class HighestOffsets:
    """How far any router is known to have come in each partition. It outlasts a router's run.

    After a restart, Kafka can briefly answer with old offsets or none. Going on from there would
    be safe, but no decision would be made until the whole topic had been read again.
    """

    def __init__(self) -> None:
        self._positions: dict[tuple[str, int], Position] = {}

    def get(self, topic_id: str, partition: int) -> Position:
        return self._positions.get((topic_id, partition), Position())

    def advance(self, topic_id: str, partition: int, position: Position) -> None:
        self._positions[topic_id, partition] = max(position, self.get(topic_id, partition))


@dataclass
class Progress:
    """One of this router's own partitions."""

    source: Source
    position: Position
    backlog: int = 1  # until a fetch shows otherwise
    last_merge_ms: int = 0
    is_paused: bool = False
    # The last merge time and the size in bytes of each fetch that shards may still hold.
    _ahead_of_watermark: deque[tuple[int, int]] = field(default_factory=deque)

    @property
    def frontier_ms(self) -> int:
        return self.last_merge_ms if self.backlog or self.is_paused else NO_BACKLOG

    def add(self, last_merge_ms: int, size_bytes: int) -> None:
        self.last_merge_ms = last_merge_ms
        self._ahead_of_watermark.append((last_merge_ms, size_bytes))

    def move_to(self, offset: int, timestamps_ms: ArrayLike) -> None:
        newest_ms = int(np.max(timestamps_ms, initial=self.position.newest_ms))
        self.position = Position(self.position.rewound_ms, offset, newest_ms)

    def pace(self, watermark_ms: int, max_lead_bytes: int) -> None:
        """Pause a partition that runs far ahead, which bounds what the shards must hold."""
        while self._ahead_of_watermark and self._ahead_of_watermark[0][0] < watermark_ms:
            self._ahead_of_watermark.popleft()
        lead_bytes = sum(size for _, size in self._ahead_of_watermark)
        self.is_paused = lead_bytes > max_lead_bytes and self.last_merge_ms > watermark_ms

    def bookmark(self, now_ms: int) -> tuple[int, str]:
        caught_up_ms = None if self.backlog or self.is_paused else now_ms
        bookmark = Bookmark(
            topic_id=self.source.topic_id,
            frontier_ms=self.last_merge_ms,
            caught_up_ms=caught_up_ms,
            rewound_ms=self.position.rewound_ms,
            newest_ms=self.position.newest_ms,
        )
        return self.position.offset, msgspec.json.encode(bookmark).decode()
