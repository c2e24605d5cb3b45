"""How large a batch each topic takes: read from its settings, or learned from its refusals."""

import time
from collections.abc import Mapping
from typing import NamedTuple

MAX_BATCH_BYTES = 900_000  # Kafka's default limit is a little over a million
FRAMING_BYTES = 100  # of a batch that holds one record

_LIMITING_SETTINGS = ("max.message.bytes", "segment.bytes")
_SHARE_USED = 0.9  # compression, ours or the broker's, can make a batch grow a little
_MIN_BATCH_BYTES = 512
_REMEMBERED_S = 600  # a limit that cannot be read may be raised again unseen


class _Refusal(NamedTuple):
    stated_bytes: int
    lowered_bytes: int
    expires_s: float


# By topic id. A refusal ends its `Cluster`, and it is the next one that needs to know.
_refusals: dict[str, _Refusal] = {}


class BatchLimit:
    """The most bytes that we put in one batch for a topic."""

    def __init__(self, topic_id: str, settings: Mapping[str, str]) -> None:
        self._topic_id = topic_id
        stated = [int(settings[name]) for name in _LIMITING_SETTINGS if name in settings]
        self._stated_bytes = min([MAX_BATCH_BYTES, *(int(size * _SHARE_USED) for size in stated)])
        self.size_bytes = self._stated_bytes
        refusal = _refusals.get(topic_id)
        # Settings that have changed since the refusal explain it.
        is_unexplained = refusal and refusal.stated_bytes == self._stated_bytes
        if refusal and is_unexplained and time.monotonic() < refusal.expires_s:
            self.size_bytes = refusal.lowered_bytes

    def lower(self, refused_bytes: int) -> None:
        """A refusal does not say what would fit, so halve the size until something does."""
        self.size_bytes = min(self.size_bytes, max(_MIN_BATCH_BYTES, refused_bytes // 2))
        expires_s = time.monotonic() + _REMEMBERED_S
        _refusals[self._topic_id] = _Refusal(self._stated_bytes, self.size_bytes, expires_s)
