"""What a worker has committed since it started. Only a plan can add a market to it."""

import time
from collections import Counter, defaultdict
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

import numpy as np

from stream_matcher.matching.results import COUNTER_CELLS
from stream_matcher.numerics.arrays import Floats
from stream_matcher.service.worker.shard.writes import Writes

LATENCY_BOUNDS_MS = (5, 10, 20, 30, 50, 75, 100, 250, 500, 1000, 2500, 10_000, 60_000)

# A market that moved to another worker keeps its counters here until Prometheus has seen them.
_KEEP_AFTER_LOSS_S = 600


@dataclass(slots=True)
class MarketCounts:
    counters: Floats = field(default_factory=lambda: np.zeros(COUNTER_CELLS))
    advertisers: Mapping[str, int] = field(default_factory=dict)  # whose values end `counters`
    settlements: Counter[str] = field(default_factory=Counter)
    ignored_outcomes: int = 0
    lost_s: float | None = None

    @property
    def advertiser_values(self) -> dict[str, float]:
        return dict(zip(self.advertisers, self.counters[COUNTER_CELLS:].tolist(), strict=True))

    def watch(self, advertisers: Mapping[str, int]) -> None:
        """Keep a value for just these advertisers. A new plan may have other large ones."""
        if advertisers is not self.advertisers:
            old = self.advertiser_values
            values = [old.get(name, 0.0) for name in advertisers]
            self.counters, self.advertisers = (
                np.append(self.counters[:COUNTER_CELLS], values),
                advertisers,
            )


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
        for name, counters, advertisers in writes.market_counters:
            self.markets[name].watch(advertisers)
            self.markets[name].counters += counters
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
