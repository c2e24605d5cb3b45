"""How much of a period's traffic is due by now, and how the real volume compares with that."""

import math

import numpy as np

from stream_matcher.matching.rule import Arrival
from stream_matcher.numerics.arrays import Floats
from stream_matcher.numerics.compiled import inlined

# The forecast counts as this many impressions, so that the first few do not swing the estimate.
_PRIOR_IMPRESSIONS = 20

# The cells of what a rule remembers. Their order is part of the changelog's format.
SEEN, DUE = 0, 1  # impressions that came and that were forecast, the older ones counting less
PERIOD_MARK = 2  # tells the period that the next two are for from any other
COUNTED, GONE = 3, 4  # that period's impressions so far, and the share of its traffic that was due
MEMORY_CELLS = 5

_FADING_SHARE = 0.5  # of a period's traffic, over which the weight of the past falls to 1/e
_KEPT_WITH_A_PROFILE, _KEPT_WITHOUT = 0.5, 0.7  # of that weight, at a period's end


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


@inlined
def judge_by_count(
    due: Floats, swing: float, horizon: int, usual: float, arrival: Arrival
) -> tuple[float, float]:
    """The share of the traffic that is gone, and the volume, from this period alone.

    The volume is taken to be the `usual` one, while the count stays within `swing` of the clock.
    """
    counted = (arrival.position + 0.5) / (horizon * usual)
    if arrival.elapsed < 0:
        return counted, usual
    gone = share_due(due, arrival.elapsed)
    slack = swing * 4 * gone * (1 - gone)
    gone = min(max(counted, gone - slack), gone + slack)
    return gone, usual * volume_ratio(arrival.position, horizon * usual * gone)


@inlined
def follow(
    memory: Floats, due: Floats, swing: float, horizon: int, arrival: Arrival
) -> tuple[float, float]:
    """The same, with what earlier periods have shown. It updates `memory`.

    A profile says what is due at each moment, so the latest traffic counts most. Without one, only
    whole periods can be judged.
    """
    has_profile = swing == 0 and arrival.elapsed >= 0
    gone = share_due(due, arrival.elapsed) if arrival.elapsed >= 0 else 0.0
    if memory[PERIOD_MARK] != mark_of(arrival.key):
        is_first = memory[PERIOD_MARK] == 0
        if not is_first:
            _end_period(memory, horizon, has_profile)
        memory[PERIOD_MARK], memory[COUNTED] = mark_of(arrival.key), 0
        # A market or a plan can start in mid-period. The traffic before that is not missing.
        memory[GONE] = gone if is_first and (has_profile or not arrival.position) else 0.0
        if is_first and has_profile:
            memory[COUNTED] = arrival.position
    newly_seen, memory[COUNTED] = arrival.position + 1 - memory[COUNTED], arrival.position + 1
    if not has_profile:
        return judge_by_count(due, swing, horizon, volume_ratio(memory[SEEN], memory[DUE]), arrival)
    _advance(memory, horizon, gone)
    memory[SEEN] += newly_seen
    return memory[GONE], volume_ratio(memory[SEEN], memory[DUE])


@inlined
def mark_of(key: np.uint64) -> float:
    return float(key >> np.uint64(12)) + 1


@inlined
def _advance(memory: Floats, horizon: int, gone: float) -> None:
    if gone > memory[GONE]:
        kept = math.exp((memory[GONE] - gone) / _FADING_SHARE)
        memory[SEEN] *= kept
        memory[DUE] = memory[DUE] * kept + horizon * _FADING_SHARE * (1 - kept)
        memory[GONE] = gone


@inlined
def _end_period(memory: Floats, horizon: int, has_profile: bool) -> None:
    if has_profile:
        _advance(memory, horizon, 1.0)
        memory[SEEN] *= _KEPT_WITH_A_PROFILE
        memory[DUE] *= _KEPT_WITH_A_PROFILE
    else:
        memory[SEEN] = memory[SEEN] * _KEPT_WITHOUT + memory[COUNTED]
        memory[DUE] = memory[DUE] * _KEPT_WITHOUT + horizon * (1 - memory[GONE])
