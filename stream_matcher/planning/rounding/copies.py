"""The paper's graph G_F: the rounded solution, dealt out to unit copies of both sides."""

import math
from dataclasses import dataclass

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.matching.rules.copies import ADVERTISER, DUMMY, EDGE, Copies
from stream_matcher.numerics.arrays import Flags, Floats, Indices, Ints
from stream_matcher.numerics.compiled import kernel
from stream_matcher.planning.rounding.dependent import dependent_rounding


@dataclass(frozen=True)
class Neighbours:
    """What the paper's cases ask about each slot. A dummy is an advertiser with one small edge."""

    units: Ints  # F of the slot's edge: 1 is small, 2 is large
    total: Ints  # F of its advertiser's copy
    has_large: Flags  # whether that copy has a large edge, this one or another

    @classmethod
    def of(cls, copies: Copies) -> "Neighbours":
        advertiser = copies.slots[:, :, ADVERTISER]
        is_real = advertiser != DUMMY
        repeats = sum(advertiser == column[:, None] for column in advertiser.T)
        units = np.where(is_real, repeats, 1)
        # DUMMY is -1, which picks the extra last entry.
        total = np.bincount(advertiser[is_real], minlength=copies.advertiser_start[-1] + 1)
        total[DUMMY] = 1
        has_large = np.zeros(len(total), dtype=np.bool_)
        has_large[advertiser[units > 1]] = True
        return cls(units, total[advertiser], has_large[advertiser])


def round_to_copies(market: Market, f: Floats, k: int, rng: np.random.Generator) -> Copies:
    return deal(market, dependent_rounding(market, f, k, rng), k)


def deal(market: Market, units: Ints, k: int) -> Copies:
    """Give each copy at most k units, and a pair of copies a second only if each pair has one."""
    type_start = np.append(0, np.cumsum(market.rate.astype(np.int64)))
    advertiser_start = np.append(0, np.cumsum(market.capacity))
    slots = np.full((type_start[-1], k, 2), DUMMY, dtype=np.int32)
    copies = Copies(type_start, advertiser_start, slots)
    dealt = np.zeros_like(market.capacity), np.zeros(len(market.types), dtype=np.int64)
    _deal(copies, market.edge_advertiser, market.edge_type, units, *dealt)
    return copies


@kernel
def _deal(
    copies: Copies,
    edge_advertiser: Indices,
    edge_type: Indices,
    units: Ints,
    dealt_to_advertiser: Ints,
    dealt_to_type: Ints,
) -> None:
    """Each vertex deals to its copies in turn, going on where its previous edge stopped."""
    for edge in range(len(units)):
        if not units[edge]:
            continue
        u, v = edge_advertiser[edge], edge_type[edge]
        capacity = copies.advertiser_start[u + 1] - copies.advertiser_start[u]
        rate = copies.type_start[v + 1] - copies.type_start[v]
        lap = capacity * rate // math.gcd(capacity, rate)
        for unit in range(units[edge]):
            # After a lap the same pairs would meet again, so each whole lap is turned by one more.
            turn = units[edge] // lap - unit // lap
            row = copies.type_start[v] + (dealt_to_type[v] + unit + turn) % rate
            copy = copies.advertiser_start[u] + (dealt_to_advertiser[u] + unit) % capacity
            for slot in range(copies.slots.shape[1]):
                if copies.slots[row, slot, EDGE] == DUMMY:
                    copies.slots[row, slot, EDGE], copies.slots[row, slot, ADVERTISER] = edge, copy
                    break
        dealt_to_advertiser[u] += units[edge]
        dealt_to_type[v] += units[edge]
