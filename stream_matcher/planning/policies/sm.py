"""SM (the paper's section 5): any rates, weights and probabilities."""

import math
from dataclasses import replace

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.matching.rules.sm import SmRule
from stream_matcher.numerics.arrays import Floats, Indices, Ints
from stream_matcher.planning.lp.flow import max_value_flow
from stream_matcher.planning.lp.problem import Problem, Solution

SM_GUARANTEE = 1 - math.exp(-1)


def solve_sm_lp(market: Market, rate: Floats | Ints | None = None) -> Solution:
    """SM's LP, for the market's rates or for others, such as the counts that really came.

    maximize    Σ w·p·f
    subject to  Σ p·f ≤ b at each advertiser
                Σ f ≤ r at each type
    """
    lp = Problem.of(market, market.rate if rate is None else rate)
    if not len(lp.edges):
        return lp.solution(np.zeros(0))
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


def sm(market: Market, f: Floats, rng: np.random.Generator) -> SmRule:
    """Offer an arrival on edge e with probability f / r."""
    return lay_out_line(market, f, choices=1)


def lay_out_line(market: Market, f: Floats, choices: int) -> SmRule:
    edges = np.flatnonzero(f)
    types = market.edge_type[edges]
    start = np.searchsorted(types, np.arange(len(market.types) + 1))
    ends = np.cumsum(np.append(0.0, f[edges] / market.rate[types]))
    return SmRule(start, edges.astype(np.int32), ends[1:] - ends[start[types]], choices)
