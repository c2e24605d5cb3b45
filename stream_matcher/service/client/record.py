"""Saves a market's impressions as a log, in the order decided."""

import asyncio
import signal
import time
from collections.abc import Callable
from contextlib import aclosing, suppress
from itertools import compress

from stream_matcher.market.impressions import Impressions
from stream_matcher.service import topics
from stream_matcher.service.client.tail import DecisionBatch, find_start, follow
from stream_matcher.service.connection import Connection
from stream_matcher.service.formats.kept_fields import rebuild_impressions
from stream_matcher.service.kafka.cluster import Partition


def find_decisions(connection: Connection, market: str, *, from_now: bool) -> tuple[Partition, int]:
    return asyncio.run(find_start(connection, topics.MATCHES, market, from_now=from_now))


def record(
    connection: Connection,
    market: str,
    start: tuple[Partition, int],
    write: Callable[[Impressions], None],
    idle_s: float,
) -> None:
    """Record until SIGTERM or Ctrl-C, or until `idle_s` pass with nothing left to read."""

    async def run() -> None:
        task = asyncio.current_task()
        assert task is not None
        for number in signal.SIGTERM, signal.SIGINT:
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        heard_s = time.monotonic()
        with suppress(asyncio.CancelledError):
            async with aclosing(follow(connection, *start, market)) as batches:
                async for decided in batches:
                    if len(batch := _impressions(decided)):
                        write(batch)
                        heard_s = time.monotonic()
                    if decided.is_caught_up and time.monotonic() - heard_s >= idle_s:
                        return

    asyncio.run(run())


def _impressions(decided: DecisionBatch) -> Impressions:
    """Impressions that found no plan changed no state, so a replay must not see them."""
    has_plan = [decision.plan is not None for decision in decided.decisions]
    decisions, headers = compress(decided.decisions, has_plan), compress(decided.headers, has_plan)
    return rebuild_impressions(list(decisions), list(headers))
