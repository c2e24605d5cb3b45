"""The shape of a table of prices."""

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.matching.rules.price import PriceRule
from stream_matcher.matching.rules.traffic import cumulative_shares
from stream_matcher.numerics.arrays import Floats, Ints

_MAX_CELLS = 8_000_000  # 32 MB

_MIN_SLICES = 8
# Without a profile, this is how far the traffic may be from the clock at mid-period.
_UNKNOWN_SWING = 0.15


def zero_prices(
    market: Market,
    units: Floats | Ints,
    levels: Floats,
    volumes: int,
    slices: int,
    size: float = 1.0,
) -> PriceRule:
    """A table that cuts each advertiser's units into about so many levels.

    No level is less than a unit. Slices give way first, and then levels, to keep within
    `size` times the most cells that a table may have.
    """
    max_cells = size * _MAX_CELLS
    counts = np.clip(units, 1, levels.astype(np.int64)).astype(np.int64)
    while (counts.sum() + 1) * volumes * _MIN_SLICES > max_cells and counts.max() > 1:
        counts = np.minimum(counts, counts.max() - 1)
    affordable = max(_MIN_SLICES, int(max_cells // ((counts.sum() + 1) * volumes)))
    ends = np.cumsum(counts)
    return PriceRule(
        table=np.zeros((volumes, min(affordable, slices), ends[-1] + 1), dtype=np.float32),
        levels=np.column_stack([ends - counts, ends - 1, counts / np.maximum(units, 1)]),
        due=cumulative_shares(market.profile),
        swing=0.0 if len(market.profile) else _UNKNOWN_SWING,
        horizon=market.horizon,
    )
