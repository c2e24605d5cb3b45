"""SM and its variant for uniform rewards. `SmRule` is their online phase."""

import math

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.matching.rules.sm import SmRule
from stream_matcher.numerics.arrays import Floats
from stream_matcher.planning.lp.paper import solve_uniform_lp
from stream_matcher.planning.policy import (
    Policy,
    no_real_budgets,
    one_probability,
    one_weight,
    unit_capacities,
)


def sm(market: Market, f: Floats, rng: np.random.Generator) -> SmRule:
    """SM (section 5), which earns 1 − 1/e of its LP for any rates, weights and probabilities.

    An arrival is offered on edge e with probability f / r.
    """
    return _lay_out_segments(market, f, choices=1)


def sm_uniform(market: Market, f: Floats, rng: np.random.Generator) -> SmRule:
    """The algorithm of section 6, which earns 0.702 of its LP where all rewards are alike.

    An arrival has two choices, half a turn apart on its type's segments, and takes the first that
    is free.
    """
    return _lay_out_segments(market, f, choices=2)


SM = Policy(guide=sm, rule=SmRule, guarantee=1 - math.exp(-1))
SM_UNIFORM = Policy(
    guide=sm_uniform,
    rule=SmRule,
    lp=solve_uniform_lp,
    guarantee=0.702,
    requires=(no_real_budgets, unit_capacities, one_weight, one_probability),
    whole_rates=True,
)


def _lay_out_segments(market: Market, f: Floats, choices: int) -> SmRule:
    edges = np.flatnonzero(f)
    types = market.edge_type[edges]
    start = np.searchsorted(types, np.arange(len(market.types) + 1))
    ends = np.cumsum(np.append(0.0, f[edges] / market.rate[types]))
    return SmRule(start, edges.astype(np.int32), ends[1:] - ends[start[types]], choices)
