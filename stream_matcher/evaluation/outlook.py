"""What to expect of a plan: each advertiser's delivery, and the value on the market's history."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from stream_matcher.evaluation.causes import ENOUGH, OUTBID, TRAFFIC
from stream_matcher.evaluation.delivery import Delivery, allowed_in
from stream_matcher.evaluation.optimum import Hindsight
from stream_matcher.market.amounts import spend_amounts
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.limits import UNLIMITED
from stream_matcher.market.model import Market
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.progress import reach
from stream_matcher.matching.rules.greedy import GreedyRule
from stream_matcher.numerics.arrays import Flags, Floats
from stream_matcher.planning.lp.delivery import best_over_flights
from stream_matcher.planning.playing import Rehearsal
from stream_matcher.planning.policies.auto import MAX_HORIZON
from stream_matcher.planning.stages import SteadyStage, cut_into_stages
from stream_matcher.planning.traffic import type_indices

_MAX_PERIODS = 50  # to draw
_OPTIMUM_EDGES = 1_000_000  # in all the LPs of a backtest
_MAX_WARNINGS = 20
_STREAM = 4  # keeps these draws apart from those that made the plan

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Expectation:
    """From the outset or the first flight's start to the last one's end, or else over a period."""

    periods: int
    delivery: Delivery
    reach: Delivery  # if an advertiser won all the traffic that it takes

    def after(self, spent: Floats, has_ended: Flags) -> "Expectation":
        """What is still to come, once this much of it is spent and those flights are over."""

        def rest(whole: Delivery) -> Delivery:
            got, allowed = np.where(has_ended, 0.0, [(whole.got - spent).clip(0), whole.allowed])
            return Delivery(got, allowed, whole.before + spent)

        return Expectation(self.periods, rest(self.delivery), rest(self.reach))

    def shortfalls(self) -> list[str | None]:
        """For each advertiser that cannot deliver, the cause: `traffic` or `outbid`."""
        causes = np.where(self.reach.used < ENOUGH, TRAFFIC.word, OUTBID.word).tolist()
        return [
            cause if used < ENOUGH else None
            for cause, used in zip(causes, self.delivery.used, strict=True)
        ]


@dataclass(frozen=True)
class Backtest:
    """Means for a period of the history."""

    periods: int
    value: float
    greedy: float
    optimum: float
    in_sample: bool  # the plan was learned or chosen on these periods


def expect_delivery(plan: Plan) -> Expectation:
    """A flight whose spend is unknown is allowed nothing."""
    market, calendar, stages = plan.market, Calendar(plan.market), cut_into_stages(plan.market)
    rehearsal = _rehearsal(plan, stages)
    spent = np.where(market.limits.totals == UNLIMITED, 0, spend_amounts(calendar.outset.spent))
    before = np.nan_to_num(spent)
    allowed = np.where(np.isnan(spent), 0, allowed_in(market, rehearsal.spans, before))
    active = np.sum(list(map(calendar.periods_active, rehearsal.spans)), axis=0)
    in_reach = reach(market, market.rate) * active
    delivery = Delivery(rehearse(plan, stages), allowed, before)
    return Expectation(rehearsal.periods, delivery, replace(delivery, got=in_reach))


def rehearse(plan: Plan, stages: Sequence[SteadyStage]) -> Floats:
    """Each advertiser's matches and value, on the history or else on drawn traffic.

    Plans with the same seed and forecast get the same traffic.
    """
    market, rehearsal = plan.market, _rehearsal(plan, stages)
    if _is_too_long(market, rehearsal):  # and so long that the LP is near
        got = best_over_flights(market, rehearsal.spans, repeat(market.rate))
    elif market.history:
        got = rehearsal.deliver([plan], rehearsal.past_periods())
    else:
        got = rehearsal.deliver([plan], rehearsal.drawn_periods(_MAX_PERIODS))
    return np.asarray(got.sum(axis=0))


def _rehearsal(plan: Plan, stages: Sequence[SteadyStage]) -> Rehearsal:
    return Rehearsal(plan.market, stages, np.random.default_rng([plan.seed, _STREAM]))


def _is_too_long(market: Market, rehearsal: Rehearsal) -> bool:
    return market.horizon * len(rehearsal.spans) > MAX_HORIZON


def warn_of_shortfalls(market: Market, expected: Expectation) -> None:
    if market.targeting and market.targeting.is_sampled:
        return  # a sample says too little about a single campaign
    short = [(index, cause) for index, cause in enumerate(expected.shortfalls()) if cause]
    for index, cause in short[:_MAX_WARNINGS]:
        most = max(expected.reach.used[index], expected.delivery.used[index])  # that is a sample
        too_little = f"{TRAFFIC.detail} (all of it would make {most:.0%})"
        logger.warning(
            "campaign %r cannot deliver: it is expected to reach %.0f%% of its limit, because %s",
            market.advertisers[index],
            100 * expected.delivery.used[index],
            too_little if cause == TRAFFIC.word else OUTBID.detail,
        )
    if len(short) > _MAX_WARNINGS:
        logger.warning("nor can %d more, which --json lists", len(short) - _MAX_WARNINGS)


def backtest(plan: Plan) -> Backtest | None:
    """None if the market has no history, or periods that are too long to play."""
    market = plan.market
    if not market.history:
        return None
    if _is_too_long(market, rehearsal := _rehearsal(plan, cut_into_stages(market))):
        return None
    past = rehearsal.past_periods()
    if not rehearsal.has_flights:
        past = past[-max(1, _OPTIMUM_EDGES // len(market.weight)) :]
    greedy = replace(plan, rule=GreedyRule(), backfill=False, flight_stages=())
    value, greedy_value = rehearsal.deliver([plan, greedy], past)[:, 1].sum(axis=1).tolist()
    arrived = [np.bincount(type_indices(batch), minlength=len(market.types)) for (batch,) in past]
    if rehearsal.has_flights:
        optimum = float(best_over_flights(market, rehearsal.spans, arrived)[:, 1].sum())
    else:
        optimum = float(np.mean(list(map(Hindsight(market).optimum, arrived))))
    return Backtest(
        periods=min(len(past), market.history.periods),
        value=value / rehearsal.periods,
        greedy=greedy_value / rehearsal.periods,
        optimum=optimum / rehearsal.periods,
        in_sample=plan.policy == "price" or bool(plan.comparison),
    )
