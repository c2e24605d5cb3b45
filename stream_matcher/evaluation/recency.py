"""Moves an estimate's rates toward its latest periods.

A mean that fades fast enough to follow a doubling in two periods would also follow every weekend.
So the past fades slowly, unless the traffic has *shifted*: two or more periods in a row lie well
outside all that came just before them. Then those periods count almost alone.
"""

from dataclasses import replace

import numpy as np

from stream_matcher.evaluation.estimate import Estimate, with_forecast
from stream_matcher.logs.history import HistoryRows, periods_of
from stream_matcher.numerics.arrays import Floats, Ints

_HALF_LIFE_PERIODS = 7
_COMPARED_PERIODS = 7  # before a shift. With daily periods, they show how much a week swings
_SHIFT_FACTOR = 1.3
_SHARE_BEFORE_SHIFT = 0.03  # so that a rare type stays in the forecast
_SURPRISING_SIGMAS = 3
_LEAST_CHANGE = 0.04


def favour_recent(estimate: Estimate) -> Estimate:
    """The history loses the periods before a shift.

    The planner scales it to the rates as a whole. With two levels in it, no period would lie at the
    forecast's own, and the prices for that level would hardly be learned.
    """
    if (history := estimate.history) is None:
        return estimate
    periods = [rows for rows, _, _ in periods_of(history.moments, estimate.market)]
    volumes = np.array([history.counts[rows].sum() for rows in periods], float)
    weights = period_weights(volumes)
    row_weights = np.repeat(weights * len(periods), [rows.stop - rows.start for rows in periods])
    index = {name: place for place, name in enumerate(estimate.rates)}
    types = np.array([index[name] for name in history.types])
    counted = np.bincount(types, history.counts, len(index)).astype(np.float64)
    # A long history lacks the oldest periods. A complete one lacks those that were idle by chance.
    is_complete = counted.sum() == round(sum(estimate.rates.values()) * estimate.periods)
    means = counted / (estimate.periods if is_complete else len(periods))
    recent = means * _factors(types, history.counts, row_weights, counted)
    rates = dict(zip(index, recent.round(9).tolist(), strict=True))
    market = with_forecast(estimate.market, rates, estimate.market.profile)
    kept = slice(periods[_first_after_shift(volumes)].start, None)
    history = HistoryRows(history.moments[kept], history.types[kept], history.counts[kept])
    return replace(estimate, market=market, rates=rates, history=history)


def _factors(types: Ints, counts: Ints, weights: Floats, counted: Floats) -> Floats:
    """Each type's weighted mean over its plain one, where they differ by more than chance.

    A rate that is scaled for nothing blurs the history that the planner learns on.
    """
    overall = float(np.average(weights, weights=counts))
    weighted = np.bincount(types, counts * weights, len(counted))
    variance = counted * np.average((weights - overall) ** 2, weights=counts)
    has_own = (weighted - overall * counted) ** 2 > _SURPRISING_SIGMAS**2 * variance + 1e-9
    others = weighted[~has_own].sum() / counted[~has_own].sum() if counted[~has_own].any() else 1
    usual = others if abs(others - 1) > _LEAST_CHANGE else 1.0
    return np.asarray(np.divide(weighted, counted, out=np.full(len(counted), usual), where=has_own))


def period_weights(volumes: Floats) -> Floats:
    """A share for each period, given their impressions from the oldest to the latest."""
    weights = 0.5 ** (np.arange(len(volumes))[::-1] / _HALF_LIFE_PERIODS)
    if first := _first_after_shift(volumes):
        before, since = slice(first), slice(first, None)
        # After a fall, the larger periods of the past would weigh on the level all the more.
        share = _SHARE_BEFORE_SHIFT * min(1, volumes[since].mean() / volumes[before].mean())
        weights[before] *= share * weights[since].sum() / weights[before].sum()
    return np.asarray(weights / weights.sum())


def _first_after_shift(volumes: Floats) -> int:
    """Of the latest shift, or 0 if there is none."""
    for first in range(len(volumes) - 2, 0, -1):
        before, since = volumes[max(0, first - _COMPARED_PERIODS) : first], volumes[first:]
        for low, high in (before, since), (since, before):
            if high.min() > low.max() and high.mean() > _SHIFT_FACTOR * low.mean():
                return first
    return 0
