"""The period clock: when one period ends and the next begins.

A period is either a window of time or a number that impressions carry. These functions take an
impression's `period` and `end_ms`: its window's start and end, or else its number and 0. `clock`
is `Ledger.clock`, which describes the period that is open.
"""

import numpy as np

from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.matching.state.ledger import END_MS, PERIOD, POSITION, SERIAL
from stream_matcher.numerics.arrays import Ints
from stream_matcher.numerics.compiled import inlined


@inlined
def is_too_far_ahead(clock: Ints, period: int, end_ms: int, max_jump: int) -> bool:
    """Whether a period's number jumps so far that it is likely a mistake."""
    is_numbered = clock[SERIAL] > 0 and clock[END_MS] == 0 and end_ms == 0
    return is_numbered and period > clock[PERIOD] and period - max_jump > clock[PERIOD]


@inlined
def ends_period(clock: Ints, time_ms: int, period: int, end_ms: int) -> bool:
    """A period ends on its own terms, also after a new plan has changed the period length."""
    if clock[SERIAL] == 0:
        return True
    if clock[END_MS] > 0:
        return bool(time_ms >= clock[END_MS])
    if end_ms == 0:
        return bool(period > clock[PERIOD])
    # A numbered period under a plan with windows lasts until the next boundary.
    if clock[END_MS] == 0:
        clock[END_MS] = -end_ms
    return bool(time_ms >= -clock[END_MS])


@inlined
def is_late(clock: Ints, time_ms: int, period: int, end_ms: int) -> bool:
    """Whether the impression belongs to a period that has already ended."""
    if clock[END_MS] > 0:
        return bool(time_ms < clock[PERIOD])
    return end_ms == 0 and period != NO_PERIOD and period < clock[PERIOD]


@inlined
def begin_period(clock: Ints, period: int, end_ms: int) -> None:
    """Set the clock to the start of the impression's period."""
    if end_ms > 0:
        period = max(period, clock[END_MS])  # a longer window must not reach back
    clock[SERIAL] += 1
    clock[PERIOD] = 0 if period == NO_PERIOD else period
    clock[END_MS] = end_ms
    clock[POSITION] = 0


@inlined
def elapsed(clock: Ints, time_ms: int) -> float:
    """The share of the period's length that is gone, or -1 if it has no length."""
    if clock[END_MS] <= 0:
        return -1.0
    return max(0.0, float(np.float64(time_ms - clock[PERIOD]) / (clock[END_MS] - clock[PERIOD])))
