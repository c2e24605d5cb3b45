"""A market's recent impressions, from a bounded number of reads of `matches`.

If the recent periods have too many records, a block of offsets is read at every so many. The blocks
lie on a fixed grid, so a period that has ended gives the same sample at the next run.
"""

from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import replace

import numpy as np

from stream_matcher.limits import MAX_LEARNED_PERIODS, MAX_LEARNED_RECORDS
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.model import Settings
from stream_matcher.numerics.arrays import Ints
from stream_matcher.service import layout, topics
from stream_matcher.service.client.tail import market_decisions
from stream_matcher.service.formats.kept_fields import rebuild_impressions
from stream_matcher.service.kafka.cluster import Cluster, Partition
from stream_matcher.service.kafka.reader import Reader
from stream_matcher.times.windows import window

_BLOCK_OFFSETS = 256
_FETCH_BYTES = 64 << 10  # about a block
_PROBES, _PROBE_ROUNDS = 128, 8  # to find where the recent periods start

Period = int | str | None  # as in a decision


async def sample_traffic(cluster: Cluster, market: str, settings: Settings) -> list[Impressions]:
    """A batch for each recent period. Where not all was read, a row stands for several."""
    if cluster.connection.name(topics.MATCHES) not in cluster.topics:
        return []
    partition = layout.market_partition(cluster, topics.MATCHES, market)
    span = await _recent_span(cluster, partition, market, await cluster.span(partition))
    stride = _stride(span, MAX_LEARNED_RECORDS // _BLOCK_OFFSETS)
    parts: dict[Period, list[Impressions]] = defaultdict(list)
    positions: dict[Period, list[int]] = defaultdict(list)
    async for _, period, batch, places in _read_blocks(cluster, partition, market, span, stride):
        parts[period].append(batch)
        positions[period] += places
    periods = list(parts)
    recent = periods[-MAX_LEARNED_PERIODS - 1 :]  # and the one that may be open
    if stride == _BLOCK_OFFSETS:
        return [Impressions.joined(parts[period]) for period in recent]
    return [
        _filled_in(
            Impressions.joined(parts[period]),
            np.array(positions[period]),
            settings,
            is_oldest=period == periods[0],
            is_newest=period == periods[-1],
        )
        for period in recent
    ]


async def _recent_span(cluster: Cluster, partition: Partition, market: str, span: range) -> range:
    """Cuts off what is sure to be older than the recent periods, in ever finer steps."""
    for _ in range(_PROBE_ROUNDS):
        if len(span) <= _PROBES * _BLOCK_OFFSETS:
            break
        blocks = _read_blocks(cluster, partition, market, span, _stride(span, _PROBES))
        last_offsets = {period: offset async for offset, period, _, _ in blocks}
        older = list(last_offsets.values())[: -MAX_LEARNED_PERIODS - 1]
        wider, span = span, range(max(older, default=span.start), span.stop)
        if len(span) > len(wider) // 2:
            break
    return span


def _stride(span: range, blocks: int) -> int:
    """A power of two, so that it seldom changes as the span moves."""
    return _BLOCK_OFFSETS << (max(0, len(span) - 1) // (blocks * _BLOCK_OFFSETS)).bit_length()


async def _read_blocks(
    cluster: Cluster, partition: Partition, market: str, span: range, stride: int
) -> AsyncIterator[tuple[int, Period, Impressions, list[int]]]:
    """Runs of one period's impressions: their first offset, the period, they and their positions.

    The span's last block is read too, since it shows how far the newest period has got.
    """
    last_block = span.stop - _BLOCK_OFFSETS

    def next_wanted(offset: int) -> int:
        if offset % stride < _BLOCK_OFFSETS or offset >= last_block:
            return offset
        return min(offset + -offset % stride, last_block)

    at = {partition: next_wanted(span.start)}
    with Reader(cluster, at, batch_bytes=_FETCH_BYTES, with_headers=True) as reader:
        while at[partition] < span.stop:
            for fetched in await reader.poll():
                wanted = (
                    row
                    for row, offset in enumerate(fetched.offsets)
                    if offset == next_wanted(offset) < span.stop
                )
                runs = defaultdict(list)
                for row, decision in market_decisions(fetched, market, wanted):
                    if decision.position is not None:  # it had a plan, and was no duplicate
                        runs[decision.period].append((row, decision))
                for period, run in runs.items():
                    rows, decisions = zip(*run, strict=True)
                    headers = [dict(fetched.headers[row]) for row in rows]
                    batch = rebuild_impressions(decisions, headers)
                    positions = [decision.position for decision in decisions]
                    yield fetched.offsets[rows[0]], period, batch, positions
            at[partition] = next_wanted(at[partition])


def _filled_in(
    sample: Impressions, positions: Ints, settings: Settings, *, is_oldest: bool, is_newest: bool
) -> Impressions:
    """Spreads a period's sample over all of its impressions.

    A position counts the impressions before it in the period. So the sample shows how many had come
    by each of its times, whatever share of the offsets went to other markets.
    """
    order = np.argsort(positions, kind="stable")
    sample, positions = sample[order], positions[order]
    skipped = np.diff(positions)[np.diff(positions) > 1]
    unseen_end = skipped.mean() / 2 if len(skipped) else positions[0] * (not is_oldest)
    first = positions[0] if is_oldest else 0  # retention may have cut it
    stop = positions[-1] + 1 + (0 if is_newest else unseen_end)
    bounds = np.linspace(first, stop, len(sample) + 1).astype(np.int64)
    numbers = sample.numbers.copy()
    if settings.period_ms:
        times_ms = np.maximum.accumulate(sample.times_ms)
        start_ms, end_ms = window(int(times_ms[-1]), settings.period_ms, settings.timezone)
        known = np.r_[-1, positions, stop], np.r_[min(start_ms, times_ms[0]), times_ms, end_ms - 1]
        numbers["time_ms"] = np.interp(bounds[:-1], *known)
    return replace(sample, numbers=numbers, counts=np.diff(bounds).clip(1))
