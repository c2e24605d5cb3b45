"""Several policies on the same drawn periods, against each period's hindsight optimum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.evaluation.optimum import Hindsight
from stream_matcher.evaluation.parallel import map_in_order
from stream_matcher.market.model import Market
from stream_matcher.matching.plan.model import Plan
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.planning.planner import POLICIES, Planner, warn_of_no_forecast
from stream_matcher.planning.playing import Player, half_width
from stream_matcher.planning.stages import typical_period
from stream_matcher.planning.traffic import draw_traffic, type_indices

_STREAM = 3  # keeps these draws apart from those that `auto` chose by


@dataclass(frozen=True)
class PolicyResult:
    """Means for a period."""

    policy: str  # as it was asked for
    chosen: str  # the one that decided
    value: float
    optimum: float
    ratio: float | None  # None where there was nothing to earn
    ci95: float | None  # half-width of the ratio's interval; one trial gives none
    lp_value: float
    guarantee: float | None
    floor: float | None
    value_curve: Floats  # at each checkpoint
    delivered: Floats  # a row of matches and one of value, by advertiser


@dataclass(frozen=True)
class Simulation:
    market: Market
    trials: int
    seed: int
    positions: Ints  # the arrivals before each checkpoint; the last is the period's end
    optimum_curve: Floats
    results: list[PolicyResult]


def simulate(
    market: Market,
    policies: Sequence[str],
    *,
    trials: int = 200,
    seed: int = 0,
    backfill: bool = False,
    checkpoints: int = 1,
    processes: int = 1,
    on_trial: Callable[[], object] = lambda: None,
) -> Simulation:
    """Run several policies on the same periods, drawn from the market's forecast.

    The paper's policies are rounded afresh for each period. Prices are learned once, and `auto`
    chooses once.

    Args:
        market: The market, whose forecast is taken to be right. One with flights is simulated in
            a typical period.
        policies: Names that `plan` takes.
        trials: The number of periods.
        seed: Fixes the plans and the periods.
        backfill: As for `plan`.
        checkpoints: At how many evenly spaced points of a period value and optimum are taken.
        processes: The most processes to use. Their number changes no result.
        on_trial: Called after each period, to show progress.

    Returns:
        The mean optimum, and a result for each policy in the order given.

    Raises:
        InputError: There is no trial or no policy, or `plan` refuses a policy.
    """
    if trials < 1 or not policies:
        raise InputError("a simulation needs at least one trial and one policy")
    warn_of_no_forecast(market)
    market = typical_period(market)
    planner = Planner(market)
    for policy in policies:
        if policy != "auto":
            planner.resolve(policy)  # a misfit fails before the others take their time
    plans = [planner.plan(policy, seed, backfill) for policy in policies]
    ends = np.ceil(np.arange(1, checkpoints + 1) / checkpoints * market.horizon)
    experiment = _Experiment(planner, plans, Hindsight(market), np.unique(ends).astype(np.int64))

    optima = np.zeros((trials, len(experiment.positions)))
    values = np.zeros((len(plans), *optima.shape))
    delivered = np.zeros((len(plans), 2, len(market.advertisers)))
    for number, trial in enumerate(map_in_order(experiment.run, trials, processes)):
        optima[number], values[:, number] = trial.optima, trial.values
        delivered += trial.delivered
        on_trial()
    results = [
        _summarize(*each, optima[:, -1])
        for each in zip(policies, plans, values, delivered / trials, strict=True)
    ]
    return Simulation(market, trials, seed, experiment.positions, optima.mean(axis=0), results)


@dataclass(frozen=True)
class _TrialResult:
    optima: Floats  # by checkpoint
    values: Floats  # by policy and checkpoint
    delivered: Floats  # by policy


@dataclass(frozen=True)
class _Experiment:
    planner: Planner
    plans: list[Plan]
    hindsight: Hindsight
    positions: Ints

    def run(self, number: int) -> _TrialResult:
        """One trial. It depends on nothing but the seed and its number."""
        market, checkpoints = self.planner.market, len(self.positions)
        rng = np.random.default_rng([self.plans[0].seed, _STREAM, number])
        seed = int(rng.integers(2**63))
        player = Player.of_trials([self._redrawn(plan, seed) for plan in self.plans])
        arrived = np.zeros((checkpoints, len(market.types)), dtype=np.int64)
        values, position = np.zeros((len(self.plans), checkpoints)), 0
        for batch in draw_traffic(market, range(1), rng):
            stretch = self.positions.searchsorted(position + np.arange(len(batch)), side="right")
            position += len(batch)
            np.add.at(arrived, (stretch, type_indices(batch)), 1)
            for earned, decided in zip(values, player.play(batch), strict=True):
                earned += np.bincount(stretch, decided.value, checkpoints)
        optima = [self.hindsight.optimum(counts) for counts in arrived.cumsum(axis=0)]
        return _TrialResult(np.array(optima), values.cumsum(axis=1), player.delivered)

    def _redrawn(self, plan: Plan, seed: int) -> Plan:
        if POLICIES[plan.policy].whole_rates:  # these are the policies that round
            return self.planner.plan(plan.policy, seed, plan.backfill)
        return replace(plan, seed=seed)


def _summarize(
    policy: str, plan: Plan, curves: Floats, delivered: Floats, optima: Floats
) -> PolicyResult:
    values = curves[:, -1]
    value, optimum = float(values.mean()), float(optima.mean())
    ratio = value / optimum if optimum else None
    # The delta method: the interval of a ratio of means is that of these residuals.
    residuals = (values - (ratio or 0) * optima) / (optimum or 1.0)
    ci95 = half_width(residuals) if len(values) > 1 else None
    return PolicyResult(
        policy=policy,
        chosen=plan.policy,
        value=value,
        optimum=optimum,
        ratio=ratio,
        ci95=ci95,
        lp_value=plan.lp_value,
        guarantee=plan.guarantee,
        floor=plan.floor,
        value_curve=curves.mean(axis=0),
        delivered=delivered,
    )
