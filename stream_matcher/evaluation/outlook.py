"""What to expect of a plan: each advertiser's delivery, and the value on the market's history."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from stream_matcher.evaluation.delivery import Delivery, allowed_in
from stream_matcher.evaluation.optimum import Hindsight
from stream_matcher.market.contracts import UNLIMITED
from stream_matcher.market.flights import Calendar
from stream_matcher.market.model import Market
from stream_matcher.market.money import UNITS_PER_CURRENCY
from stream_matcher.matching.plan import Plan
from stream_matcher.matching.rules.greedy import GreedyRule
from stream_matcher.numerics.arrays import Floats
from stream_matcher.planning.lp.sm import solve_sm_lp
from stream_matcher.planning.past import Past
from stream_matcher.planning.policies.auto import MAX_HORIZON, past_arrivals, value_on_history
from stream_matcher.planning.stages import SteadyStage, cut_into_stages, with_limits
from stream_matcher.planning.trials import Trial, draw_arrivals, in_stage

ENOUGH = 0.9  # of a campaign's tightest limit

_ARRIVALS, _MAX_PERIODS = 200_000, 200  # to simulate, over all stages
_OPTIMUM_EDGES = 1_000_000  # in all the LPs of a backtest
_MAX_WARNINGS = 20
_STREAM = 4  # keeps these draws apart from those that made the plan

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Expectation:
    """Over the periods from the first flight's start to the last one's end, or else over one."""

    periods: int
    delivery: Delivery
    reach: Delivery  # if an advertiser won all the traffic that it takes

    def shortfalls(self) -> list[str | None]:
        """For each advertiser that cannot deliver, the cause: `traffic` or `outbid`."""
        causes = np.where(self.reach.used < 1, "traffic", "outbid").tolist()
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
    """By simulation, stage by stage. What a total falls short by is carried into the next."""
    market, rng = plan.market, np.random.default_rng([plan.seed, _STREAM])
    stages = [stage for stage in cut_into_stages(market) if stage.share]
    got = np.zeros((2, len(market.advertisers)))
    for stage in stages:
        steady = stage.market if market.contracts is None else _with_what_is_due(market, stage, got)
        own = replace(in_stage(plan, stage), market=steady)
        got += len(stage.periods) * _mean_delivery(own, _ARRIVALS // len(stages), rng)
    runs, calendar = [stage.periods for stage in stages], Calendar(market)
    allowed = allowed_in(market, runs)
    active = calendar.periods_active(range(runs[0].start, runs[-1].stop))
    reach = _by_advertiser(market, market.rate[market.edge_type]) * active
    return Expectation(sum(map(len, runs)), Delivery(got, allowed), Delivery(reach, allowed))


def _with_what_is_due(market: Market, stage: SteadyStage, got: Floats) -> Market:
    calendar, periods = Calendar(market), stage.periods
    active = calendar.periods_active(periods)
    due = calendar.paced_totals(periods[-1])
    left = (due - got * np.array([[1], [UNITS_PER_CURRENCY]])).clip(0) / active.clip(1)
    totals = np.where(due == UNLIMITED, UNLIMITED, left.astype(np.int64))
    limits = np.vstack([market.capacity, calendar.contracts.budget, totals])
    return with_limits(market, limits, active / len(periods))


def _mean_delivery(plan: Plan, arrivals: int, rng: np.random.Generator) -> Floats:
    market = plan.market
    if market.horizon > MAX_HORIZON:  # too long to simulate, and so long that the LP is near
        return _by_advertiser(market, solve_sm_lp(market).f)
    periods, trial = int(np.clip(arrivals // market.horizon, 1, _MAX_PERIODS)), Trial(plan)
    past = Past(market).arrivals(periods, rng) if market.history else None
    got, played = np.zeros((2, len(market.advertisers))), set[int]()
    for batch in past or draw_arrivals(market, periods, rng):
        got += trial.decide(batch).by_advertiser()
        played.update(np.unique(batch.period).tolist())
    return got / max(1, len(played))


def _by_advertiser(market: Market, offers: Floats) -> Floats:
    matches, count = offers * market.probability, len(market.advertisers)
    return np.stack(
        [np.bincount(market.edge_advertiser, matches * w, count) for w in (1, market.weight)]
    )


def warn_of_shortfalls(market: Market, expected: Expectation) -> None:
    if market.targeting and market.targeting.is_sampled:
        return  # a sample says too little about a single campaign
    short = [(index, cause) for index, cause in enumerate(expected.shortfalls()) if cause]
    for index, cause in short[:_MAX_WARNINGS]:
        reach = f"all of it would make {expected.reach.used[index]:.0%}"
        logger.warning(
            "campaign %r cannot deliver: it is expected to reach %.0f%% of its limit, because %s",
            market.advertisers[index],
            100 * expected.delivery.used[index],
            f"too little traffic fits its rules ({reach})"
            if cause == "traffic"
            else "others outbid it",
        )
    if len(short) > _MAX_WARNINGS:
        logger.warning("nor can %d more, which --json lists", len(short) - _MAX_WARNINGS)


def backtest(plan: Plan) -> Backtest | None:
    """None if the market has no history, or periods that are too long to play."""
    market = plan.market
    if not market.history or market.horizon > MAX_HORIZON:
        return None
    stages = [stage for stage in cut_into_stages(market) if stage.share]
    count = max(1, _OPTIMUM_EDGES // (len(stages) * len(market.weight)))
    periods = past_arrivals(plan, stages)[-count:]
    greedy = replace(plan, rule=GreedyRule(), backfill=False, flight_stages=())
    value, greedy_value = value_on_history([plan, greedy], stages, periods).tolist()
    optimum = 0.0
    for stage in stages:
        hindsight = Hindsight(stage.market)
        arrived = (np.bincount(each.types, minlength=len(market.types)) for each in periods)
        optimum += stage.share * sum(map(hindsight.optimum, arrived)) / len(periods)
    in_sample = plan.policy == "price" or bool(plan.comparison)
    return Backtest(len(periods), value, greedy_value, optimum, in_sample)
