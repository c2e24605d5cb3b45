"""The catalogue of metrics. Dashboards, alerts and docs are tested against it."""

from enum import Enum
from typing import Literal, NamedTuple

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
        "gauge", _ADVERTISER, "A flight's spend over what was due when the period began."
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
