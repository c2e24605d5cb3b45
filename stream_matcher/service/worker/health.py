"""Keeps each part of a worker going, and tells the probes and the metrics how it is getting on."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import Literal, TypeVar

from stream_matcher.errors import ServiceError
from stream_matcher.service.kafka.failures import KafkaFailure

Stage = Literal["group", "router", "matcher"]

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 1.0
_REMIND_EVERY_S = 60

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


async def keep_trying(
    attempt: Callable[[], Awaitable[Result]], heartbeat: Heartbeat, complaint: str
) -> Result:
    """Run a part for as long as Kafka fails it. Raises `ServiceError` if that cannot help."""
    pause_s, remind_s = _FIRST_PAUSE_S, 0.0
    while True:
        try:
            return await attempt()
        except KafkaFailure as failure:
            if failure.is_refusal:
                raise ServiceError(f"Kafka refused {heartbeat.name}: {failure}") from None
            if heartbeat.failure is None:
                pause_s = _FIRST_PAUSE_S
            is_news = str(failure) != heartbeat.failure
            if is_news or time.monotonic() > remind_s:
                remind_s = time.monotonic() + _REMIND_EVERY_S
                if not (is_news and failure.is_routine):
                    log.warning("%s: %s", complaint, failure)
            heartbeat.fail(str(failure))
            # A fenced owner gives the group time to tell it that it is one no more.
            await asyncio.sleep(_LONGEST_PAUSE_S if failure.is_fenced else pause_s)
            pause_s = min(_LONGEST_PAUSE_S, pause_s * 1.5)
