"""Money is counted exactly, in whole units so small that a CPM of 0.0001 is one of them."""

from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.limits import MAX_AMOUNT
from stream_matcher.numerics.arrays import Floats, Ints

UNITS_PER_CURRENCY = 10**7


def cost_in_units(weight: ArrayLike) -> Ints:
    """What matches cost. A part of a unit is rounded up, so their values never pass a budget."""
    units, nearest, is_whole = _in_units(weight)
    return np.where(is_whole, nearest, np.ceil(units)).astype(np.int64)


def budget_in_units(amount: ArrayLike) -> Ints:
    """A part of a unit is rounded down."""
    units, nearest, is_whole = _in_units(amount)
    return np.where(is_whole, nearest, np.floor(units)).astype(np.int64)


def in_currency(units: ArrayLike) -> Floats:
    return np.asarray(np.asarray(units) / UNITS_PER_CURRENCY, dtype=np.float64)


def as_decimal(units: int) -> Decimal:
    """Exact, where a float would round. Write it with the format `f`, which has no exponent."""
    return Decimal(units) / UNITS_PER_CURRENCY


def _in_units(amount: ArrayLike) -> tuple[Floats, Floats, ArrayLike]:
    """A float such as 0.1 is a hair off the decimal that it was read from."""
    units = np.minimum(np.asarray(amount, dtype=np.float64), MAX_AMOUNT) * UNITS_PER_CURRENCY
    nearest = np.rint(units)
    return units, nearest, np.abs(units - nearest) <= 4 * np.spacing(units)
