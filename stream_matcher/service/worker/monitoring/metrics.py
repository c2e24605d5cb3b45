"""The catalogue of metrics, and their values at a scrape: from counters, the table and scores.

Dashboards, alerts and docs are tested against the catalogue.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import Literal, NamedTuple, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric as Family
from prometheus_client.registry import Collector

from stream_matcher.matching.decisions import STATUS_AND_REASON
from stream_matcher.matching.progress import pace, taken_share, used_share
from stream_matcher.matching.results import (
    COUNT_CLOSED_LP_VALUE,
    COUNT_CLOSED_PERIODS,
    COUNT_CLOSED_VALUE,
    COUNT_EVICTED_IDS,
    COUNT_LATE,
    COUNT_RESULTS,
    COUNT_VALUE,
    TOO_FAR_AHEAD,
)
from stream_matcher.matching.state.ledger import POSITION
from stream_matcher.service.clock import now_ms
from stream_matcher.service.worker.health import Health, Stage
from stream_matcher.service.worker.monitoring.scorer import LiveScore
from stream_matcher.service.worker.shard.counters import LATENCY_BOUNDS_MS, Counters, MarketCounts
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.shard import Table

PREFIX = "stream_matcher_"


class Definition(NamedTuple):
    kind: Literal["counter", "gauge", "histogram"]
    labels: tuple[str, ...]
    help: str


_MARKET = ("market",)
_ADVERTISER = ("market", "advertiser")


class Metric(Enum):
    IMPRESSIONS_TOTAL = Definition("counter", ("market", "status"), "Impressions decided.")
    UNMATCHED_TOTAL = Definition("counter", ("market", "reason"), "Impressions left unmatched.")
    VALUE_TOTAL = Definition("counter", _MARKET, "Value of matches, settled offers included.")
    LATE_IMPRESSIONS_TOTAL = Definition(
        "counter", _MARKET, "Impressions charged to a later period than their own."
    )
    DEDUPE_EVICTIONS_TOTAL = Definition(
        "counter", _MARKET, "Ids forgotten within the `dedupe` window, because of `dedupe_limit`."
    )
    COMPETITIVE_RATIO = Definition(
        "gauge",
        ("market", "benchmark"),
        "The current period's value over the `hindsight` optimum, or the scaled `lp` value.",
    )
    GUARANTEED_RATIO = Definition("gauge", _MARKET, "The plan's floor, if it has one.")
    COMPLETED_PERIODS_TOTAL = Definition("counter", _MARKET, "Periods that have ended.")
    COMPLETED_VALUE_TOTAL = Definition("counter", _MARKET, "Value of the periods that have ended.")
    COMPLETED_LP_VALUE_TOTAL = Definition(
        "counter", _MARKET, "The LP's value for those periods, scaled down where traffic was short."
    )
    CAPACITY_USED_RATIO = Definition(
        "gauge", _MARKET, "Share of the period's capacity that is spent or held."
    )
    ADVERTISER_VALUE_TOTAL = Definition("counter", _ADVERTISER, "Value of an advertiser's matches.")
    ADVERTISER_USED_RATIO = Definition(
        "gauge", _ADVERTISER, "Share of an advertiser's tightest limit that is spent."
    )
    ADVERTISER_PACE_RATIO = Definition(
        "gauge", _ADVERTISER, "1 for a flight on schedule; below 1, its spend over what was due."
    )
    VOLUME_DRIFT_RATIO = Definition(
        "gauge", _MARKET, "Impressions over those forecast; 1 is on plan."
    )
    MIX_DRIFT_RATIO = Definition(
        "gauge", _MARKET, "Share of the period's traffic off the forecast mix, beyond chance."
    )
    PLAN_AGE_SECONDS = Definition("gauge", _MARKET, "Time since the active plan was published.")
    PLANS_REFUSED_TOTAL = Definition("counter", (), "Plans that were corrupt or of a newer format.")
    PENDING_OFFERS = Definition("gauge", _MARKET, "Offers that wait for their outcome.")
    SETTLEMENTS_TOTAL = Definition(
        "counter", ("market", "result"), "Offers settled: `matched`, `missed` or `timeout`."
    )
    IGNORED_OUTCOMES_TOTAL = Definition(
        "counter", _MARKET, "Outcomes that were late, repeated or unknown."
    )
    DEAD_LETTERS_TOTAL = Definition("counter", (), "Records written to the dead-letter topic.")
    LAG_RECORDS = Definition(
        "gauge",
        ("stage",),
        "Work that waits: input records for the `router`, packs of them for the `matcher`.",
    )
    LAG_SECONDS = Definition("gauge", (), "How far deciding is behind the input, in time.")
    STALLED_SECONDS = Definition(
        "gauge", ("stage",), "Time without progress of the `group`, `router` or `matcher`."
    )
    DECISION_LATENCY_SECONDS = Definition(
        "histogram", (), "From a record's timestamp to the commit of its decision."
    )
    RECOVERIES_TOTAL = Definition("counter", (), "Times that a shard's state was read back.")
    STATE_LOSSES_TOTAL = Definition(
        "counter", (), "Times that a shard found records of its two internal topics gone."
    )
    SINK_MISSED_DECISIONS_TOTAL = Definition(
        "counter", (), "Decisions that a Faust sink raised on, or was too far behind to get."
    )

    @property
    def exported_name(self) -> str:
        return PREFIX + self.name.lower()


Sample = tuple[Metric, tuple[str, ...], float | None]


class Scrape(Collector):
    """Takes its numbers on the event loop, at one instant. `render` may then run in a thread."""

    def __init__(
        self, table: Table, counters: Counters, scores: dict[str, LiveScore], health: Health
    ) -> None:
        counters.forget_lost(table)
        self._samples = list(_worker_samples(counters, health))
        for name in sorted(table.keys() | counters.markets.keys()):
            if name in table:
                counters.markets[name].watch(table[name].watched)
            self._samples += _counter_samples(name, counters.markets[name])
            if name in table:
                self._samples += _gauge_samples(table[name], scores.get(name))
        self._latency = counters.latency_counts.cumsum().tolist(), counters.latency_sum_ms / 1000

    def render(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        return generate_latest(registry)

    def collect(self) -> Iterable[Family]:
        kinds = {"counter": CounterMetricFamily, "gauge": GaugeMetricFamily}
        families = {
            metric: kinds[kind](metric.exported_name, help_text, labels=labels)
            for metric in Metric
            for kind, labels, help_text in [metric.value]
            if kind in kinds
        }
        for metric, labels, value in self._samples:
            if value is not None:
                families[metric].add_metric(labels, value)
        yield from families.values()
        latency, (counts, sum_s) = Metric.DECISION_LATENCY_SECONDS, self._latency
        bounds = [*(str(bound_ms / 1000) for bound_ms in LATENCY_BOUNDS_MS), "+Inf"]
        buckets = list(zip(bounds, counts, strict=True))
        yield HistogramMetricFamily(latency.exported_name, latency.value.help, buckets, sum_s)


def _worker_samples(counters: Counters, health: Health) -> Iterator[Sample]:
    yield Metric.IMPRESSIONS_TOTAL, ("", "unmatched"), counters.without_plan
    yield Metric.UNMATCHED_TOTAL, ("", "no_plan"), counters.without_plan
    yield Metric.IGNORED_OUTCOMES_TOTAL, ("",), counters.outcomes_without_plan
    yield Metric.DEAD_LETTERS_TOTAL, (), counters.dead_letters
    yield Metric.PLANS_REFUSED_TOTAL, (), counters.refused_plans
    yield Metric.RECOVERIES_TOTAL, (), counters.recoveries
    yield Metric.STATE_LOSSES_TOTAL, (), counters.state_losses
    yield Metric.SINK_MISSED_DECISIONS_TOTAL, (), counters.missed_by_sinks
    for stage in get_args(Stage):
        yield Metric.STALLED_SECONDS, (stage,), health.stalled_s(stage)
    shards = health.shards.values()
    yield Metric.LAG_RECORDS, ("router",), health.router.backlog if health.router else 0
    yield Metric.LAG_RECORDS, ("matcher",), sum(shard.backlog for shard in shards)
    yield Metric.LAG_SECONDS, (), max((shard.lag_s for shard in shards), default=0)


def _counter_samples(name: str, counts: MarketCounts) -> Iterator[Sample]:
    counters = counts.counters.tolist()
    by_status: Counter[str] = Counter()
    for result, (status, reason) in STATUS_AND_REASON.items():
        if result != TOO_FAR_AHEAD:
            by_status[status] += counters[COUNT_RESULTS + result]
        if reason is not None:
            yield Metric.UNMATCHED_TOTAL, (name, reason), counters[COUNT_RESULTS + result]
    for status_name, total in by_status.items():
        yield Metric.IMPRESSIONS_TOTAL, (name, status_name), total
    yield Metric.VALUE_TOTAL, (name,), counters[COUNT_VALUE]
    yield Metric.LATE_IMPRESSIONS_TOTAL, (name,), counters[COUNT_LATE]
    yield Metric.DEDUPE_EVICTIONS_TOTAL, (name,), counters[COUNT_EVICTED_IDS]
    yield Metric.COMPLETED_PERIODS_TOTAL, (name,), counters[COUNT_CLOSED_PERIODS]
    yield Metric.COMPLETED_VALUE_TOTAL, (name,), counters[COUNT_CLOSED_VALUE]
    yield Metric.COMPLETED_LP_VALUE_TOTAL, (name,), counters[COUNT_CLOSED_LP_VALUE]
    yield Metric.IGNORED_OUTCOMES_TOTAL, (name,), counts.ignored_outcomes
    for advertiser, value in counts.advertiser_values.items():
        yield Metric.ADVERTISER_VALUE_TOTAL, (name, advertiser), value
    for settled_as in "matched", "missed", "timeout":
        yield Metric.SETTLEMENTS_TOTAL, (name, settled_as), counts.settlements[settled_as]


def _gauge_samples(market: LiveMarket, score: LiveScore | None) -> Iterator[Sample]:
    if market.allocator is None:
        return
    name, plan, ledger = market.name, market.allocator.plan, market.allocator.engine.ledger
    yield Metric.GUARANTEED_RATIO, (name,), plan.floor
    yield Metric.PLAN_AGE_SECONDS, (name,), max(0, now_ms() - market.saved.active_since_ms) / 1000
    yield Metric.PENDING_OFFERS, (name,), len(market.allocator.offers)
    yield Metric.CAPACITY_USED_RATIO, (name,), taken_share(plan.market, ledger)
    by_advertiser = {
        Metric.ADVERTISER_USED_RATIO: used_share(ledger),
        Metric.ADVERTISER_PACE_RATIO: pace(market.allocator.engine),
    }
    for metric, shares in by_advertiser.items():
        for advertiser, index in market.watched.items():
            yield metric, (name, advertiser), None if math.isnan(shares[index]) else shares[index]
    lp_value, position = market.allocator.engine.stage.lp_value, int(ledger.clock[POSITION])
    if scaled_lp_value := lp_value * position / plan.market.horizon:
        yield Metric.COMPETITIVE_RATIO, (name, "lp"), float(ledger.value[0]) / scaled_lp_value
    if score is not None:
        yield Metric.COMPETITIVE_RATIO, (name, "hindsight"), score.hindsight_ratio
        yield Metric.VOLUME_DRIFT_RATIO, (name,), score.volume_drift
        yield Metric.MIX_DRIFT_RATIO, (name,), score.mix_drift
