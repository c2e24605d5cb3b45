"""The LPs that are no flows, solved by SciPy's HiGHS."""

import warnings
from typing import Any

import numpy as np
import scipy  # which loads a part only when it is used

from stream_matcher.market.money import in_currency
from stream_matcher.numerics.arrays import Flags, Floats
from stream_matcher.planning.lp.problem import Problem


def max_value_offers(lp: Problem, spenders: Flags | None = None) -> Floats:
    """The best f of SM's LP, in which `spenders` are also held to their budgets."""
    matrix, limits = vertex_constraints(lp)
    # HiGHS's tolerances are absolute, so a typical gain must be about 1.
    scale = lp.least_mean_gain()
    if spenders is not None:
        budgets = in_currency(lp.market.limits.budget[spenders])
        shape = len(spenders), len(lp.edges)
        spend = scipy.sparse.csr_array(
            (lp.gain / scale, (lp.advertiser, np.arange(shape[1]))), shape
        )
        matrix = scipy.sparse.vstack([matrix, spend[np.flatnonzero(spenders)]])
        limits = np.append(limits, budgets / scale)
    return maximize(lp.gain / scale, matrix, limits)


def vertex_constraints(lp: Problem) -> tuple[Any, Floats]:
    """The rows Σ f ≤ r for each type and Σ p·f ≤ b for each advertiser."""
    limits = np.concatenate([lp.rate, lp.capacity])
    rows = np.concatenate([lp.type, len(lp.rate) + lp.advertiser])
    columns = np.tile(np.arange(len(lp.edges)), 2)
    entries = np.concatenate([np.ones(len(lp.edges)), lp.probability])
    return scipy.sparse.csc_array((entries, (rows, columns)), (len(limits), len(lp.edges))), limits


def central_optimum(matrix: Any, limits: Floats, highest: Floats) -> Floats:
    """Maximize Σ f, with f in the middle of all optima.

    Unlike a corner, that breaks few of the rows that are yet to be added.
    """
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", scipy.optimize.OptimizeWarning
        )  # that it passes on HiGHS's own option
        return maximize(
            gain=np.ones(len(highest)),
            matrix=matrix,
            limits=limits,
            bounds=np.column_stack([np.zeros(len(highest)), highest]),
            options={"run_crossover": "off", "presolve": False},
        )


def maximize(gain: Floats, matrix: Any, limits: Floats, **details: Any) -> Floats:
    result = scipy.optimize.linprog(-gain, A_ub=matrix, b_ub=limits, method="highs-ipm", **details)
    if not result.success:
        raise RuntimeError(f"the LP was not solved: {result.message}")
    f: Floats = np.maximum(result.x, 0.0)
    return f
