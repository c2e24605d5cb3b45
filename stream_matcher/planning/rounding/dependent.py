"""DR[k] (section 2.6): Gandhi, Khuller, Parthasarathy and Srinivasan's rounding of k · f."""

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.numerics.compiled import kernel

_FRACTION_BITS = 28
_NONE = -1


def dependent_rounding(market: Market, f: Floats, k: int, rng: np.random.Generator) -> Ints:
    """Whole numbers F with mean k · f, whose sum at each vertex is the floor or ceiling of k · f's.

    Each step moves alternate edges of a path or cycle up and down. Doerr's choice of steps clears
    one binary digit of all edges at a time, from the last, so the time is linear in the edges.
    """
    edges = np.flatnonzero(f)
    fixed = (k * f[edges] * 2.0**_FRACTION_BITS).astype(np.int64)
    first_type = len(market.advertisers)
    ends = np.column_stack([market.edge_advertiser[edges], first_type + market.edge_type[edges]])
    waiting = np.full(first_type + len(market.types), _NONE)
    for bit in range(_FRACTION_BITS):
        odd = np.flatnonzero(fixed & (1 << bit))
        partner, steps = np.full((len(odd), 2), _NONE), np.zeros(len(odd), dtype=np.int64)
        _pair_up(ends[odd], waiting, partner)
        _alternate(partner, rng.random(len(odd)), steps)
        fixed[odd] += steps << bit
    units = np.zeros(len(f), dtype=np.int64)
    units[edges] = fixed >> _FRACTION_BITS
    return units


@kernel
def _pair_up(ends: Ints, waiting: Ints, partner: Ints) -> None:
    """Pair the edges at each vertex, but for at most one. That links them into paths and cycles."""
    for edge in range(len(ends)):
        for side in range(2):
            other = waiting[ends[edge, side]]
            waiting[ends[edge, side]] = edge if other == _NONE else _NONE
            if other != _NONE:
                partner[edge, side], partner[other, side] = other, edge
    for edge in range(len(ends)):
        waiting[ends[edge, 0]] = waiting[ends[edge, 1]] = _NONE


@kernel
def _alternate(partner: Ints, coins: Floats, steps: Ints) -> None:
    """Give partners opposite steps, with one fair coin for each path or cycle."""
    for first in range(len(steps)):
        if steps[first]:
            continue
        steps[first] = 1 if coins[first] < 0.5 else -1
        for direction in range(2):
            edge, side = first, direction
            while partner[edge, side] != _NONE and not steps[partner[edge, side]]:
                steps[partner[edge, side]] = -steps[edge]
                edge, side = partner[edge, side], 1 - side
