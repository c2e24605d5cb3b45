"""How much of a period's traffic is due by now, and how the real volume compares."""

import numpy as np

from stream_matcher.numerics.arrays import Floats
from stream_matcher.numerics.compiled import inlined

# The forecast counts as this many impressions, so that the first few do not swing the estimate.
_PRIOR_IMPRESSIONS = 20


def cumulative_shares(profile: Floats) -> Floats:
    """The share of the traffic before each edge of a profile's slices. No profile is a flat one."""
    return np.concatenate(([0.0], np.cumsum(profile[:-1]), [1.0]))


def elapsed_when_due(profile: Floats, shares: Floats) -> Floats:
    """The part of a period by which each share of its traffic has come."""
    cumulative = cumulative_shares(profile)
    return np.asarray(np.interp(shares, cumulative, np.linspace(0, 1, len(cumulative))))


@inlined
def share_due(cumulative: Floats, elapsed: float) -> float:
    """The share of the traffic that is forecast in the first `elapsed` of the period."""
    slices = len(cumulative) - 1
    index = min(int(elapsed * slices), slices - 1)
    within = elapsed * slices - index
    return float(cumulative[index] + within * (cumulative[index + 1] - cumulative[index]))


@inlined
def volume_ratio(seen: float, due: float) -> float:
    """The real volume over the forecast, judged from the impressions seen and those due."""
    return (seen + _PRIOR_IMPRESSIONS) / (due + _PRIOR_IMPRESSIONS)
