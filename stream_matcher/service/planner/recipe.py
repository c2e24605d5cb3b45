"""How a sheet becomes a plan, alike for one run of `plan` and for the job."""

import logging
from dataclasses import dataclass

from stream_matcher.evaluation.revision import StatusQuo, from_live
from stream_matcher.market.model import Market
from stream_matcher.matching.plan.model import Plan
from stream_matcher.planning import planner
from stream_matcher.service.connection import Connection
from stream_matcher.service.planner.learning import learn


@dataclass(frozen=True)
class Recipe:
    policy: str | None
    seed: int
    backfill: bool
    learns: bool

    def prepare(self, connection: Connection, market: Market, status_quo: StatusQuo) -> Market:
        """The market with the forecast and the spend to plan from."""
        if self.learns:
            market = learn(connection, market, status_quo.live)
        return from_live(market, status_quo.live, status_quo.now_ms)

    def plan(self, market: Market) -> Plan:
        policy = self.policy or planner.DEFAULT_POLICY
        if market.has_forecast or not self.learns:
            return planner.plan(market, policy, self.seed, self.backfill)
        logging.getLogger(__name__).warning(
            "market %r has no forecast, and too little traffic to learn one from yet", market.name
        )
        # With nothing to compare policies on, only greedy is sure to serve whatever comes.
        policy = "greedy" if policy == "auto" else policy
        return planner.Planner(market).plan(policy, self.seed, self.backfill)
