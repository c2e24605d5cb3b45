"""What a worker has committed since it started. Only a plan can add a market to it."""

import time
from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np

from stream_matcher.matching.counters import COUNT_CLOSED_SHARE, COUNTER_CELLS
from stream_matcher.numerics.arrays import Floats
from stream_matcher.service.shard.writes import Writes

LATENCY_BOUNDS_MS = (5, 10, 20, 30, 50, 75, 100, 250, 500, 1000, 2500, 10_000, 60_000)

# A market that moved to another worker keeps its counters here until Prometheus has seen them.
_KEEP_AFTER_LOSS_S = 600


@dataclass(slots=True)
class MarketCounts:
    counters: Floats = field(default_factory=lambda: np.zeros(COUNTER_CELLS))
    closed_lp_value: float = 0.0
    settlements: Counter[str] = field(default_factory=Counter)
    ignored_outcomes: int = 0
    lost_s: float | None = None


class Counters:
    def __init__(self) -> None:
        self.markets: defaultdict[str, MarketCounts] = defaultdict(MarketCounts)
        self.without_plan = 0
        self.outcomes_without_plan = 0
        self.dead_letters = 0
        self.refused_plans = 0
        self.recoveries = 0
        self.state_losses = 0
        self.missed_by_sinks = 0
        self.latency_counts = np.zeros(len(LATENCY_BOUNDS_MS) + 1, dtype=np.int64)
        self.latency_sum_ms = 0

    def add(self, writes: Writes, committed_ms: int, live: Container[str]) -> None:
        for name, counters, lp_value in writes.market_counters:
            counts = self.markets[name]
            counts.counters += counters
            counts.closed_lp_value += lp_value * counters[COUNT_CLOSED_SHARE]
        for settled in writes.settlements:
            result = "timeout" if settled.reason == "timeout" else settled.status
            self.markets[settled.market].settlements[result] += 1
        self.outcomes_without_plan += writes.ignored_outcomes.pop("", 0)
        for name, ignored in writes.ignored_outcomes.items():
            self.markets[name].ignored_outcomes += ignored
        for name in writes.retired:
            if name not in live:
                self.markets.pop(name, None)
        self.without_plan += writes.without_plan
        self.dead_letters += len(writes.dead_letters)
        self.refused_plans += writes.refused_plans
        for timestamps_ms in writes.timestamps_ms:
            waits_ms = (committed_ms - timestamps_ms).clip(0)
            buckets = np.searchsorted(LATENCY_BOUNDS_MS, waits_ms)
            self.latency_counts += np.bincount(buckets, minlength=len(self.latency_counts))
            self.latency_sum_ms += int(waits_ms.sum())

    def forget_lost(self, live: Container[str]) -> None:
        now_s = time.monotonic()
        for name, counts in list(self.markets.items()):
            counts.lost_s = None if name in live else counts.lost_s or now_s
            if counts.lost_s and now_s - counts.lost_s > _KEEP_AFTER_LOSS_S:
                del self.markets[name]
