"""What a planner job tells Prometheus, and its log."""

import logging
import time
from collections.abc import Iterator
from enum import Enum
from typing import Literal, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.metrics_core import Metric as Family
from prometheus_client.registry import Collector

from stream_matcher.errors import ServiceError
from stream_matcher.service.worker.monitoring.metrics import PREFIX, Definition

log = logging.getLogger(__name__)

Cause = Literal["sheet", "overruled", "waiting", "failure"]


class JobMetric(Enum):
    PLANNER_BLOCKED = Definition(
        "gauge", ("market", "cause"), "1 for what keeps the job from refreshing the plan."
    )
    PLANNER_FRESH_TIMESTAMP_SECONDS = Definition(
        "gauge", ("market",), "When the job last found the live plan up to date."
    )
    PLANNER_INTERVAL_SECONDS = Definition("gauge", ("market",), "The length of `--every`.")
    PLANNER_PUBLICATIONS_TOTAL = Definition("counter", ("market",), "Plans that it published.")

    @property
    def exported_name(self) -> str:
        return PREFIX + self.name.lower()


class JobStatus(Collector):
    def __init__(self, interval_s: float) -> None:
        self.market = ""  # until a sheet has been read
        self.publications = 0
        self._interval_s = interval_s
        self._fresh_s: float | None = None
        self._blocked: tuple[Cause, str] | None = None

    def serve(self, host: str, port: int, *, must: bool) -> None:
        """In a thread, so that it answers while the job plans."""
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        try:
            start_http_server(port, host, registry)
        except OSError as error:
            failure = f"cannot serve metrics on {host}:{port}: {error.strerror}"
            if must:
                raise ServiceError(failure) from None
            log.warning("%s. So no alert can see this job: give it a --port", failure)

    def block(self, cause: Cause, why: str, level: int = logging.ERROR) -> None:
        """A cause that lasts is logged once."""
        if self._blocked != (cause, why):
            log.log(level, "the live plan is left as it is: %s", why)
        self._blocked = cause, why

    def unblock(self, *, is_fresh: bool) -> None:
        if self._blocked:
            log.info("the job goes on")
        self._blocked = None
        self._fresh_s = time.time() if is_fresh else self._fresh_s

    def collect(self) -> Iterator[Family]:
        market, (cause, _) = self.market, self._blocked or (None, None)
        samples: dict[JobMetric, dict[tuple[str, ...], float | None]] = {
            JobMetric.PLANNER_BLOCKED: {(market, each): each == cause for each in get_args(Cause)},
            JobMetric.PLANNER_FRESH_TIMESTAMP_SECONDS: {(market,): self._fresh_s},
            JobMetric.PLANNER_INTERVAL_SECONDS: {(market,): self._interval_s},
            JobMetric.PLANNER_PUBLICATIONS_TOTAL: {(market,): self.publications},
        }
        for metric, values in samples.items():
            kind = CounterMetricFamily if metric.value.kind == "counter" else GaugeMetricFamily
            family = kind(metric.exported_name, metric.value.help, labels=metric.value.labels)
            for labels, value in values.items():
                if value is not None:
                    family.add_metric(labels, value)
            yield family
