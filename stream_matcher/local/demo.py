"""The demo: one generated stream, decided by several policies through a broker of its own."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial

from stream_matcher.errors import ServiceError
from stream_matcher.evaluation import generate
from stream_matcher.evaluation.replay import replay
from stream_matcher.local import Broker
from stream_matcher.local.worker import LocalWorker
from stream_matcher.market.events import Decision
from stream_matcher.market.impressions import Impressions
from stream_matcher.matching.plan.model import Plan
from stream_matcher.planning.planner import Planner
from stream_matcher.service.client.replay import decide_through_broker
from stream_matcher.service.connection import Connection

POLICIES = ("ew", "vw", "sm", "greedy", "auto")

_BATCH_IMPRESSIONS = 5_000  # small enough for the progress bar to move


@dataclass(frozen=True)
class Result:
    """One policy's totals over the stream."""

    policy: str
    value: float
    optimum: float
    ratio: float
    lp_ratio: float
    guarantee: float | None
    floor: float | None


class Demo:
    """Its steps are separate, so that the caller can show each."""

    def __init__(self, periods: int, seed: int) -> None:
        self.market = generate.demo(seed=seed)
        self.impressions = periods * self.market.horizon
        self._periods = periods
        self._seed = seed
        self._log = [
            drawn[start : start + _BATCH_IMPRESSIONS]
            for drawn in generate.draw_log(self.market, periods, seed)
            for start in range(0, len(drawn), _BATCH_IMPRESSIONS)
        ]
        self._plans: dict[str, Plan] = {}
        self._worker: LocalWorker | None = None
        self.connection: Connection | None = None  # stays so where Kafka cannot be had

    def start_service(self, stack: ExitStack) -> None:
        """Start a broker and a worker, which end when `stack` closes."""
        try:
            broker = stack.enter_context(Broker())
        except ServiceError as error:
            logging.getLogger(__name__).warning("running in-process, without Kafka: %s", error)
            return
        self._worker = LocalWorker(broker.address, broker.data)
        stack.callback(self._worker.kill)
        self.connection = Connection(broker.address)

    def plan(self) -> None:
        planner = Planner(self.market)
        self._plans = {policy: planner.plan(policy, self._seed) for policy in POLICIES}

    def wait_for_worker(self) -> None:
        if self._worker:
            self._worker.wait_until_ready()

    def stream(self, policy: str, on_decided: Callable[[int], None]) -> Result:
        plan = self._plans[policy]
        # Closing the stream retires its market, which after Ctrl-C must come before Kafka stops.
        with ExitStack() as streams:
            total = replay(
                plan,
                self._log,
                decider=partial(self._open_stream, streams, plan) if self.connection else None,
                on_decisions=lambda decisions: on_decided(len(decisions)),
            ).score.total
        value = float(total.values[0])
        return Result(
            policy=policy,
            value=value,
            optimum=total.optimum,
            ratio=value / total.optimum,
            lp_ratio=value / (plan.lp_value * self._periods),
            guarantee=plan.guarantee,
            floor=plan.floor,
        )

    def _open_stream(
        self, streams: ExitStack, plan: Plan, batches: Iterable[Impressions]
    ) -> Iterator[list[Decision]]:
        assert self.connection
        return streams.enter_context(closing(decide_through_broker(self.connection, plan, batches)))
