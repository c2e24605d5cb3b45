"""Whether each part of a worker is getting on, for the probes and the metrics."""

import time
from collections.abc import Callable
from typing import Literal

Stage = Literal["group", "router", "matcher"]

# A part that fails again within this time of its restart never got past its trouble.
_PROBATION_S = 2.0


class Heartbeat:
    """One part's progress. Starting again after a failure is none, however often it succeeds."""

    def __init__(self, name: str, stage: Stage) -> None:
        self.name = name
        self.stage = stage
        self.is_ready = False
        self.backlog = 0
        self.lag_s = 0.0
        self.failure: str | None = None  # the last one, until there is progress again
        self.throttled_until_s: Callable[[], float] = lambda: 0.0
        self.waiting_for: Callable[[], str | None] = lambda: None
        self._progress_s = self._ready_since_s = time.monotonic()

    @property
    def stalled_s(self) -> float:
        """The time without progress. Waiting as Kafka's quotas ask does not count."""
        excused_s = 0.0 if self.failure else self.throttled_until_s()
        return max(0.0, time.monotonic() - max(self._progress_s, excused_s))

    def beat(self, *, backlog: int = 0, has_worked: bool = False) -> None:
        """Report work that is now durable, or a look that found none to do."""
        now_s = time.monotonic()
        if not self.is_ready:
            self.is_ready, self._ready_since_s = True, now_s
        self.backlog = backlog
        if has_worked or not self.failure or now_s - self._ready_since_s > _PROBATION_S:
            self._progress_s, self.failure = now_s, None

    def beat_recovering(self) -> None:
        """Report a step of reading state back."""
        if not self.failure:
            self._progress_s = time.monotonic()

    def fail(self, cause: str) -> None:
        self.is_ready, self.failure = False, cause


class Health:
    def __init__(self, stuck_after_s: float) -> None:
        self.group: Heartbeat | None = None  # until the worker has loaded
        self.router: Heartbeat | None = None
        self.shards: dict[int, Heartbeat] = {}
        self._stuck_after_s = stuck_after_s

    def stalled_s(self, stage: Stage) -> float:
        return max((part.stalled_s for part in self._parts() if part.stage == stage), default=0.0)

    def why_stuck(self) -> list[str]:
        return [
            f"{part.name} has made no progress for {part.stalled_s:.0f} s"
            + (f": {cause}" if (cause := part.waiting_for() or part.failure) else "")
            for part in self._parts()
            if part.stalled_s > self._stuck_after_s
        ]

    def why_not_ready(self) -> list[str]:
        if self.group is None or not self.group.is_ready:
            return ["not in the group"]
        recovering = [f"{part.name} is recovering" for part in self._parts() if not part.is_ready]
        return recovering or self.why_stuck()

    def _parts(self) -> list[Heartbeat]:
        return [*filter(None, [self.group, self.router]), *self.shards.values()]
