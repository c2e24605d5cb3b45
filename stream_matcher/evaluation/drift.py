"""How far a period's traffic has drifted from the plan's forecast."""

from typing import NamedTuple

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.matching.rules.traffic import cumulative_shares, share_due, volume_ratio
from stream_matcher.numerics.arrays import Floats, Ints

# Fewer impressions than this say nothing about the mix.
_MIN_IMPRESSIONS = 20


class Drift(NamedTuple):
    """Each is None while the period says nothing about it."""

    volume: float | None  # impressions over those forecast; 1 is on plan
    mix: float | None  # the share of the traffic that is off the forecast mix; 0 is on plan


def measure_drift(market: Market, arrived: Ints, position: int, elapsed: float) -> Drift:
    """Drift after `position` impressions, of which `arrived` counts the known ones by type.

    `elapsed` is the share of the period's length that is gone, or -1 if it has no length.
    """
    return Drift(_volume(market, position, elapsed), _mix(market.rate, arrived, position))


def _volume(market: Market, position: int, elapsed: float) -> float | None:
    if elapsed < 0:  # with no clock, a shortfall cannot be told from a period that is young
        return position / market.horizon if position >= market.horizon else None
    due = share_due(cumulative_shares(market.profile), min(elapsed, 1.0))
    return float(volume_ratio(position, market.horizon * due))


def _mix(rate: Floats, arrived: Ints, position: int) -> float | None:
    """The total variation distance from the forecast, less what sampling alone would give.

    It is scaled so that traffic which shares no type with the forecast still reads 1.
    """
    if position < _MIN_IMPRESSIONS:
        return None
    expected = rate * (position / (rate.sum() or 1.0))
    overlap = np.minimum(arrived, expected).sum()
    # A Poisson count of mean m falls short of it by m * P(count = floor(m)) on average. That is
    # exact below 1, and Stirling's formula is within 0.004 of it at whole m above.
    shortfall = np.where(
        expected < 1, expected * np.exp(-expected), expected / np.sqrt(2 * np.pi * expected + 1.1)
    )
    overlap_by_chance = position - shortfall.sum()
    return max(0.0, float(1 - overlap / overlap_by_chance))
