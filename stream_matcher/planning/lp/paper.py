"""The paper's three LPs: the benchmark, SM's, and that for uniform rewards."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Floats, Indices, Ints
from stream_matcher.planning.budgets import has_real_budget
from stream_matcher.planning.lp.problem import (
    DELTAS,
    Problem,
    Solution,
    central_optimum,
    max_value_flow,
    max_value_offers,
    vertex_constraints,
)

_GAP = 2e-7
_MAX_ROUNDS = 200


def solve_main_lp(market: Market) -> Solution:
    """The paper's benchmark LP (section 2.1), for whole rates and p = 1.

        maximize    Σ w·f
        subject to  Σ f ≤ 1 at each type and each advertiser
                    f ≤ 1 − 1/e on each edge
                    f + f' ≤ 1 − 1/e² on any two edges of an advertiser

    That is over unit copies. An edge's f here is the sum over its b · r copies.
    """
    lp = Problem.of(market, market.rate)
    # With three copies at either end, the first constraint implies the other two.
    is_limited = np.maximum(market.capacity[lp.advertiser], market.rate[lp.type]) < len(DELTAS)
    return lp.solution(max_value_flow(lp, is_limited))


def solve_sm_lp(market: Market, rate: Floats | Ints | None = None) -> Solution:
    """SM's LP (section 5), for any market that has no flights.

        maximize    Σ w·p·f
        subject to  Σ p·f ≤ b at each advertiser
                    Σ w·p·f ≤ its budget, if it has one
                    Σ f ≤ r at each type

    `rate` stands in for the market's own, as do the counts that really came.
    """
    lp = Problem.of(market, market.rate if rate is None else rate)
    if not len(lp.edges):
        return lp.solution(np.zeros(0))
    if (spenders := has_real_budget(market)).any():
        return lp.solution(max_value_offers(lp, spenders))
    # It is a flow where p depends on one side only: of offers, or else of successes.
    sure, no_limits = replace(lp, probability=np.ones(len(lp.edges))), np.zeros(len(lp.edges), bool)
    if (p := _shared_by(lp.advertiser, len(lp.capacity), lp.probability)) is not None:
        return lp.solution(max_value_flow(replace(sure, capacity=lp.capacity / p), no_limits))
    if (p := _shared_by(lp.type, len(lp.rate), lp.probability)) is not None:
        successes = replace(sure, rate=lp.rate * p, gain=lp.gain / lp.probability)
        return lp.solution(max_value_flow(successes, no_limits) / lp.probability)
    return lp.solution(max_value_offers(lp))


def _shared_by(vertex: Indices, vertices: int, probability: Floats) -> Floats | None:
    """Each vertex's p, if all of its edges agree on it."""
    shared = np.ones(vertices)
    shared[vertex] = probability
    return shared if (shared[vertex] == probability).all() else None


def solve_uniform_lp(market: Market) -> Solution:
    """The LP of section 6, for equal weights, capacity 1, whole rates and one probability p.

    It is SM's LP, and for each set S of at most 2/p edges of an advertiser

        Σ p·f ≤ 1 − exp(−|S|·p)

    where a type of rate r counts as r edges of f / r. These rows are added as they are broken.
    """
    lp = Problem.of(market, market.rate)
    if not len(lp.edges):
        return lp.solution(np.zeros(0))
    p, rate = float(lp.probability[0]), market.rate[lp.type]
    size = np.minimum(rate, _largest_set(p))
    highest = rate / size * _most_offers(size, p)
    matrix, limits = vertex_constraints(lp)
    for _ in range(_MAX_ROUNDS):
        f = central_optimum(matrix, limits, highest)
        rows, row_limits, overload = _broken_rows(lp, f)
        feasible = f / overload[lp.advertiser]
        if feasible.sum() >= f.sum() * (1 - _GAP):
            break
        matrix, limits = scipy.sparse.vstack([matrix, rows]), np.append(limits, row_limits)
    else:
        gap = 1 - feasible.sum() / f.sum()
        logging.getLogger(__name__).warning("sm-uniform's LP is up to %.1e short of its best", gap)
    return lp.solution(feasible)


def _largest_set(p: float) -> float:
    return float(np.floor(2 / p + 1e-9))


def _most_offers(size: Floats, p: float) -> Floats:
    return -np.expm1(-size * p) / p


def _broken_rows(lp: Problem, f: Floats) -> tuple[Any, Floats, Floats]:
    """Each advertiser's most broken row, its limit, and the factor by which each is overloaded.

    The fullest set of a size is a prefix of the edges by falling f / r. Within one type's copies
    the load is linear and the limit concave, so only a prefix's end at a type's last copy matters.
    """
    p, rate = float(lp.probability[0]), lp.market.rate[lp.type]
    order = np.lexsort((-f / rate, lp.advertiser))
    advertiser, rate = lp.advertiser[order], rate[order]
    first = np.searchsorted(advertiser, advertiser)
    before = _running_sums(rate, first) - rate
    taken = np.clip(_largest_set(p) - before, 0, rate)
    limit = _most_offers(before + taken, p)
    load = np.where(taken > 0, _running_sums(f[order] * taken / rate, first) / limit, 0.0)
    overload = np.ones(len(lp.capacity))
    np.maximum.at(overload, advertiser, load)

    last = np.flatnonzero((load > 1 + _GAP / 2) & (load == overload[advertiser]))
    lengths = last - first[last] + 1
    starts = np.append(0, np.cumsum(lengths))
    members = np.arange(starts[-1]) + np.repeat(first[last] - starts[:-1], lengths)
    rows = scipy.sparse.csr_array(
        ((taken / rate)[members], order[members], starts), (len(last), len(f))
    )
    return rows, limit[last], overload


def _running_sums(values: Floats, first: Ints) -> Floats:
    """Sums that start again at each group's first entry."""
    sums = np.cumsum(values)
    return sums - (sums - values)[first]
