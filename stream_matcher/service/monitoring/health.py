"""Whether the router and each shard are getting on, for the probes and the lag metrics."""

import time
from dataclasses import dataclass, field


@dataclass
class Heartbeat:
    name: str
    is_ready: bool = False
    backlog: int = 0
    lag_s: float = 0.0
    _beat_s: float = field(default_factory=time.monotonic)

    def beat(self, *, backlog: int, is_ready: bool = True) -> None:
        """Report a step of work, or a look that found none to do."""
        self._beat_s, self.backlog, self.is_ready = time.monotonic(), backlog, is_ready

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._beat_s


class Health:
    def __init__(self, stuck_after_s: float) -> None:
        self.has_joined = False
        self.router: Heartbeat | None = None
        self.shards: dict[int, Heartbeat] = {}
        self._stuck_after_s = stuck_after_s

    def why_stuck(self) -> list[str]:
        stuck = [part for part in self._parts() if part.silent_s > self._stuck_after_s]
        return [f"{part.name} has made no progress for {part.silent_s:.0f} s" for part in stuck]

    def why_not_ready(self) -> list[str]:
        if not self.has_joined:
            return ["not in the group"]
        recovering = [f"{part.name} is recovering" for part in self._parts() if not part.is_ready]
        return recovering or self.why_stuck()

    def _parts(self) -> list[Heartbeat]:
        return [*filter(None, [self.router]), *self.shards.values()]
