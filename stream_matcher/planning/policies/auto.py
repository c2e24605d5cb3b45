"""The policy `auto`: try plans on the same arrivals, and keep the one that earns the most."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_matcher.market.amounts import amount
from stream_matcher.market.model import Market
from stream_matcher.matching.plan import Candidate, Plan
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.planning.trials import Trial, draw_arrivals, half_width

MAX_HORIZON = 5_000_000  # a longer period is tried in miniature

_MINIATURE_HORIZON = 1_000_000
_ARRIVALS = 500_000  # for each plan, where the limits on the trials allow it
_MIN_TRIALS, _MAX_TRIALS = 4, 2_000
_STREAM = 2  # keeps these draws apart from those that made the plans


def best_of(plans: Sequence[Plan]) -> Plan:
    """The one of a market's plans that earns most, with the best of their guarantees as floor."""
    comparison = _compare(plans)
    winner = max(comparison, key=lambda entry: (entry.value, entry.guarantee or 0.0))
    safest = max(plans, key=lambda plan: plan.guarantee or 0.0)
    best = plans[comparison.index(winner)]
    return replace(best, lp_value=safest.lp_value, floor=safest.guarantee, comparison=comparison)


def check_floor(plan: Plan) -> None:
    """Log a warning if the whole interval of the winner's simulated value lies below its floor."""
    winner = next(entry for entry in plan.comparison if entry.policy == plan.policy)
    if plan.floor and winner.value + winner.ci95 < plan.floor * plan.lp_value:
        logging.getLogger(__name__).warning(
            f"auto chose {plan.policy} for market {plan.market.name!r}, but in simulation it "
            f"earned {amount(winner.value)} ± {amount(winner.ci95)} a period, which is below the "
            f"floor of {amount(plan.floor * plan.lp_value)} ({plan.floor:.4g} of the LP value). "
            "Do not rely on that floor. This can happen where much of the value lies in very rare "
            "impressions or successes."
        )


def _compare(plans: Sequence[Plan]) -> tuple[Candidate, ...]:
    """The market's size fixes the number of trials, so the choice can be reproduced."""
    market, seed = plans[0].market, plans[0].seed
    count = int(np.clip(_ARRIVALS // market.horizon, _MIN_TRIALS, _MAX_TRIALS))
    trials, values = [Trial(plan) for plan in plans], np.zeros((len(plans), count))
    for arrivals in draw_arrivals(market, count, np.random.default_rng([seed, _STREAM])):
        for trial, earned in zip(trials, values, strict=True):
            earned += np.bincount(arrivals.period, trial.decide(arrivals).value, count)
    return tuple(
        Candidate(plan.policy, float(earned.mean()), half_width(earned), count, plan.guarantee)
        for plan, earned in zip(plans, values, strict=True)
    )


def miniature(market: Market) -> Market:
    """A market with less traffic that poses nearly the same problem.

    Fewer offers that succeed more often change next to nothing, so that is done as far as it goes.
    Only then do capacities shrink.
    """
    factor = market.horizon / _MINIATURE_HORIZON
    boost = 1 / max(market.probability.max(), 1 / factor)
    return replace(
        market,
        rate=market.rate / factor,
        probability=np.minimum(1.0, market.probability * boost),
        capacity=_round_keeping_total(market.capacity * boost / factor),
    )


def enlarged(small: Plan, full: Plan) -> Plan:
    """The full market's plan, with the miniature's floor and its comparison scaled by the LPs."""
    scale = full.lp_value / (small.lp_value or 1.0)
    scaled = (replace(c, value=c.value * scale, ci95=c.ci95 * scale) for c in small.comparison)
    return replace(full, floor=small.floor, comparison=tuple(scaled))


def _round_keeping_total(amounts: Floats) -> Ints:
    fractions, wholes = np.modf(amounts)
    return np.asarray(wholes + np.diff(np.rint(np.cumsum(fractions)), prepend=0), dtype=np.int64)
