"""SM's LP (section 5 of the paper), which takes any market that has no flights."""

from dataclasses import replace

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Floats, Indices, Ints
from stream_matcher.planning.lp.flow import max_value_flow
from stream_matcher.planning.lp.problem import Problem, Solution
from stream_matcher.planning.stages import has_real_budget


def solve_sm_lp(market: Market, rate: Floats | Ints | None = None) -> Solution:
    """SM's LP, for the market's rates or for others, such as the counts that really came.

    maximize    Σ w·p·f
    subject to  Σ p·f ≤ b at each advertiser
                Σ w·p·f ≤ its budget, if it has one
                Σ f ≤ r at each type
    """
    lp = Problem.of(market, market.rate if rate is None else rate)
    if not len(lp.edges):
        return lp.solution(np.zeros(0))
    if (spenders := has_real_budget(market)).any():
        from stream_matcher.planning.lp.linear import max_value_offers

        return lp.solution(max_value_offers(lp, spenders))
    # It is a flow where p depends on one side only: of offers, or else of successes.
    sure, no_limits = replace(lp, probability=np.ones(len(lp.edges))), np.zeros(len(lp.edges), bool)
    if (p := _shared_by(lp.advertiser, len(lp.capacity), lp.probability)) is not None:
        return lp.solution(max_value_flow(replace(sure, capacity=lp.capacity / p), no_limits))
    if (p := _shared_by(lp.type, len(lp.rate), lp.probability)) is not None:
        successes = replace(sure, rate=lp.rate * p, gain=lp.gain / lp.probability)
        return lp.solution(max_value_flow(successes, no_limits) / lp.probability)
    from stream_matcher.planning.lp.linear import max_value_offers  # SciPy is slow to import

    return lp.solution(max_value_offers(lp))


def _shared_by(vertex: Indices, vertices: int, probability: Floats) -> Floats | None:
    """Each vertex's p, if all of its edges agree on it."""
    shared = np.ones(vertices)
    shared[vertex] = probability
    return shared if (shared[vertex] == probability).all() else None
