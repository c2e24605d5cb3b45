"""Gets all of a worker's compiled code ready before it joins its group, so no impression waits."""

import asyncio
import logging

import numpy as np

from stream_matcher.market.impressions import Impressions
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.decisions import LEAST_FOR_COLUMNS
from stream_matcher.matching.loop.warm_up import RULE_JOBS, sample_plan
from stream_matcher.numerics import ahead
from stream_matcher.service.kafka.columns import frame, read_columns
from stream_matcher.service.worker.shard.intake.merging import merge_order
from stream_matcher.service.worker.shard.writes import Matches

log = logging.getLogger(__name__)

JOBS = [*RULE_JOBS, "stream_matcher.service.worker.warm_up:run_hot_path"]

_MOST_PROCESSES = 2  # each takes a few hundred megabytes
_RECHECK_S = 0.05


async def warm_up() -> None:
    missing = [job for job in JOBS if not await asyncio.to_thread(ahead.run_if_cached, job)]
    if missing:
        log.info("compiles its loops for this machine, and then joins the group")
        with ahead.compiling(missing, min(_MOST_PROCESSES, ahead.usable_cores())) as children:
            while any(child.poll() is None for child in children):
                await asyncio.sleep(_RECHECK_S)
    for job in missing:  # which compiles it here, if the cache cannot be written
        await asyncio.to_thread(ahead.run, job)


def run_hot_path() -> None:
    merge_order(*np.zeros((4, 1), dtype=np.int64))
    blanks = [""] * LEAST_FOR_COLUMNS
    impressions, matches = Impressions.of(blanks, blanks, time_ms=0), Matches()
    matches.add(Allocator(sample_plan("greedy")).decide(impressions), impressions, [])
    spans = matches.spans()
    assert spans is not None
    ((batch, _),) = frame(spans, max_bytes=1 << 20, timestamp_ms=0, transactional=False)
    read_columns([bytes(batch.build())], first_offset=0)


if __name__ == "__main__":  # for the image
    asyncio.run(warm_up())
