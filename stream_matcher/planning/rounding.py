"""From a fractional solution to whole edges between unit copies, in the paper's steps.

`dependent_rounding` makes whole numbers, and `deal` gives them out to the copies of both sides.
That is the paper's graph G_F. EW then needs `split_into_matchings`, and VW `break_cycles`.
"""

import math
from dataclasses import dataclass

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.matching.rules.copies import ADVERTISER, DUMMY, EDGE, Copies
from stream_matcher.numerics.arrays import Flags, Floats, Indices, Ints
from stream_matcher.numerics.compiled import inlined, kernel

_FRACTION_BITS = 28
_NONE = -1
_C2, _C3 = 2, 1  # the units on a cycle's heaviest edge


def round_to_copies(market: Market, f: Floats, k: int, rng: np.random.Generator) -> Copies:
    return deal(market, dependent_rounding(market, f, k, rng), k)


def dependent_rounding(market: Market, f: Floats, k: int, rng: np.random.Generator) -> Ints:
    """DR[k] (section 2.6): Gandhi, Khuller, Parthasarathy and Srinivasan's rounding of k · f.

    F is whole, has the mean k · f, and at each vertex sums to the floor or ceiling of k · f's sum.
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


def split_into_matchings(copies: Copies, rng: np.random.Generator) -> Copies:
    """PM[F, k] (section 3.3.2), but for its random order: G_F split into k matchings.

    It reorders each row's slots, so that no column names an advertiser's copy twice. This is
    König's edge colouring. Taking the edges in random order keeps its alternating paths short on
    any graph: the expected time is O(m log m).
    """
    k = copies.slots.shape[1]
    order = rng.permutation(np.flatnonzero(copies.slots[:, :, EDGE] != DUMMY))
    slots = np.full_like(copies.slots, DUMMY)
    row_of = np.full((copies.advertiser_start[-1], k), DUMMY, dtype=np.int32)
    _colour(copies.slots, order, slots, row_of)
    return copies._replace(slots=slots)


@kernel
def _colour(given: Indices, order: Ints, slots: Indices, row_of: Indices) -> None:
    for index in order:
        row, slot = divmod(index, given.shape[1])
        advertiser = given[row, slot, ADVERTISER]
        colour = spare = 0
        while slots[row, colour, EDGE] != DUMMY:
            colour += 1
        if row_of[advertiser, colour] != DUMMY:
            while row_of[advertiser, spare] != DUMMY:
                spare += 1
            _swap_along_path(slots, row_of, advertiser, colour, spare)
        slots[row, colour, EDGE] = given[row, slot, EDGE]
        slots[row, colour, ADVERTISER] = advertiser
        row_of[advertiser, colour] = row


@inlined
def _swap_along_path(slots: Indices, row_of: Indices, advertiser: int, a: int, b: int) -> None:
    """Exchange two colours on the path that leaves the advertiser by colour a."""
    while advertiser != DUMMY:
        row = row_of[advertiser, a]
        row_of[advertiser, a], row_of[advertiser, b] = row_of[advertiser, b], row
        if row == DUMMY:
            return
        advertiser = slots[row, b, ADVERTISER]
        for field in range(2):
            slots[row, a, field], slots[row, b, field] = slots[row, b, field], slots[row, a, field]


def break_cycles(copies: Copies) -> Copies:
    """VW's first modification (section 4.2.1): break the cycles of length 4, but for C1.

    A cycle has two types and two advertisers. C1 has two large edges, C2 one and C3 none. This
    leaves no C2 or C3, makes no new C1, and keeps each vertex's total.
    """
    slots = copies.slots.copy()
    rows_of = np.full((copies.advertiser_start[-1], slots.shape[1]), DUMMY, dtype=np.int32)
    _break_all(slots, rows_of)
    return copies._replace(slots=slots)


@kernel
def _break_all(slots: Indices, rows_of: Indices) -> None:
    _list_rows(slots, rows_of)  # breaking adds no edge, so no neighbour is ever missing from these
    for row in range(len(slots)):
        _break_one(slots, rows_of, row, _C2)
    for row in range(len(slots)):
        other = _break_one(slots, rows_of, row, _C3)
        if other != DUMMY:
            # Its two new large edges may each lie on a C2, which the next C3 could turn into a C1.
            _break_one(slots, rows_of, row, _C2)
            _break_one(slots, rows_of, other, _C2)


@inlined
def _list_rows(slots: Indices, rows_of: Indices) -> None:
    for row in range(len(slots)):
        for advertiser in slots[row, :, ADVERTISER]:
            if advertiser != DUMMY:
                free = 0
                while rows_of[advertiser, free] != DUMMY:
                    free += 1
                rows_of[advertiser, free] = row


@kernel
def _break_one(slots: Indices, rows_of: Indices, v1: int, heaviest: int) -> int:
    """Break a cycle whose edge (u1, v1) has that many units and the rest one. Returns its v2."""
    for u1 in slots[v1, :, ADVERTISER]:
        if u1 == DUMMY or _units(slots, u1, v1) != heaviest:
            continue
        for v2 in rows_of[u1]:
            if v2 == DUMMY or _units(slots, u1, v2) != 1:
                continue
            for u2 in slots[v2, :, ADVERTISER]:
                is_cycle = u2 != DUMMY and u2 != u1 and v2 != v1
                if is_cycle and _units(slots, u2, v1) == _units(slots, u2, v2) == 1:
                    _move_unit(slots, v1, u1, u2)
                    _move_unit(slots, v2, u2, u1)
                    return int(v2)
    return DUMMY


@inlined
def _units(slots: Indices, advertiser: int, row: int) -> int:
    units = 0
    for slot in range(slots.shape[1]):
        units += slots[row, slot, ADVERTISER] == advertiser
    return units


@inlined
def _move_unit(slots: Indices, row: int, giver: int, taker: int) -> None:
    source = target = 0
    while slots[row, source, ADVERTISER] != giver:
        source += 1
    while slots[row, target, ADVERTISER] != taker:
        target += 1
    slots[row, source, ADVERTISER], slots[row, source, EDGE] = taker, slots[row, target, EDGE]
