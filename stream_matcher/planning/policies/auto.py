"""The policy `auto`: try plans on the same arrivals, and keep the one that earns the most."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_matcher.market.limits import CAPACITY, UNLIMITED
from stream_matcher.market.model import Market
from stream_matcher.matching.plan.model import Candidate, Plan
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.planning.playing import Rehearsal, half_width
from stream_matcher.planning.stages import SteadyStage
from stream_matcher.tables.text import amount

MAX_HORIZON = 5_000_000  # a longer period is tried in miniature

_MINIATURE_HORIZON = 1_000_000
_STREAM = 2  # keeps these draws apart from those that made the plans


def best_of(plans: Sequence[Plan], stages: Sequence[SteadyStage]) -> Plan:
    """The one of a market's plans that earns most, with the best of their guarantees as floor.

    They are compared on the market's history if it has one, and on drawn traffic otherwise. Only a
    plan that reaches the floor on drawn traffic can win on the history.
    """
    market = plans[0].market
    rehearsal = Rehearsal(market, stages, np.random.default_rng([plans[0].seed, _STREAM]))
    comparison = tuple(
        Candidate(
            plan.policy, float(values.mean()), half_width(values), len(values), plan.guarantee
        )
        for plan, values in zip(plans, rehearsal.on_drawn_traffic(plans), strict=True)
    )
    safest = max(plans, key=lambda plan: plan.guarantee or 0.0)
    merits = [(entry.value, entry.guarantee or 0.0) for entry in comparison]
    if market.history:
        floor = (safest.guarantee or 0.0) * safest.lp_value
        reaches = [entry.value + entry.ci95 >= floor for entry in comparison]
        earned = rehearsal.deliver(plans, rehearsal.past_periods())[:, 1].sum(axis=1)
        merits = list(zip(reaches, earned.tolist(), strict=True))
    best = plans[merits.index(max(merits))]
    stages_of_safest = zip(best.flight_stages, safest.flight_stages, strict=True)
    return replace(
        best,
        lp_value=safest.lp_value,
        floor=safest.guarantee,
        comparison=comparison,
        flight_stages=tuple(own._replace(lp_value=safe.lp_value) for own, safe in stages_of_safest),
    )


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


def miniature(market: Market, stages: int = 1) -> Market:
    """A market with less traffic that poses nearly the same problem.

    Fewer offers that succeed more often change next to nothing, so that is done as far as it goes.
    Only then do capacities shrink.
    """
    factor = market.horizon * stages / _MINIATURE_HORIZON
    boost = 1 / max(market.probability.max(), 1 / factor)
    table = market.limits.table
    table = np.where(table == UNLIMITED, table, np.ceil(table * boost / factor).astype(np.int64))
    table[CAPACITY] = _round_keeping_total(market.capacity * boost / factor)
    if outset := market.outset:
        outset = outset._replace(spent=np.ceil(outset.spent * boost / factor).astype(np.int64))
    return replace(
        market,
        limits=replace(market.limits, table=table),
        outset=outset,
        rate=market.rate / factor,
        probability=np.minimum(1.0, market.probability * boost),
    )


def enlarged(small: Plan, full: Plan) -> Plan:
    """The full market's plan, with the miniature's floor and its comparison scaled by the LPs."""
    scale = full.lp_value / (small.lp_value or 1.0)
    scaled = (replace(c, value=c.value * scale, ci95=c.ci95 * scale) for c in small.comparison)
    return replace(full, floor=small.floor, comparison=tuple(scaled))


def _round_keeping_total(amounts: Floats) -> Ints:
    fractions, wholes = np.modf(amounts)
    return np.asarray(wholes + np.diff(np.rint(np.cumsum(fractions)), prepend=0), dtype=np.int64)
