"""Limits and spend as users know them: in currency, and with no number for what has none.

Each array here has a row of matches and one of money, and a column for each advertiser.
"""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from stream_matcher.limits import MAX_CAPACITY
from stream_matcher.market.limits import UNKNOWN_SPEND, UNLIMITED
from stream_matcher.market.money import UNITS_PER_CURRENCY, as_decimal
from stream_matcher.numerics.arrays import Flags, Floats, Ints

UNITS = np.array([[1], [UNITS_PER_CURRENCY]])  # in one match, and in one of the currency


def is_limit(limits: Ints) -> Flags:
    """It also takes a plain market's single row."""
    return np.asarray(limits < np.array([[MAX_CAPACITY], [UNLIMITED]])[: len(limits)])


def limit_amounts(limits: Ints) -> Floats:
    """No limit is infinite."""
    return np.where(is_limit(limits), limits / UNITS, np.inf)


def spend_amounts(spent: Ints) -> Floats:
    """Unknown spend is NaN."""
    return np.where(spent < UNKNOWN_SPEND, spent / UNITS, np.nan)


def exact_spend(spent: Sequence[int]) -> tuple[int | None, Decimal | None]:
    """One advertiser's matches and value, each None if it is unknown."""
    matches, money = spent
    return (
        matches if matches < UNKNOWN_SPEND else None,
        as_decimal(money) if money < UNKNOWN_SPEND else None,
    )


def spend_as_json(spent: Sequence[int], prefix: str = "") -> dict[str, int | float | None]:
    count, value = exact_spend(spent)
    return {f"{prefix}matches": count, f"{prefix}value": None if value is None else float(value)}
