"""Runs a part of the worker again and again, for as long as Kafka fails it."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from stream_matcher.errors import ServiceError
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.worker.health import Heartbeat

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 1.0
_REMIND_EVERY_S = 60


async def keep_trying(
    attempt: Callable[[], Awaitable[Result]], heartbeat: Heartbeat, complaint: str
) -> Result:
    """Raises `ServiceError` if trying again cannot help. Each new failure is logged at once."""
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
