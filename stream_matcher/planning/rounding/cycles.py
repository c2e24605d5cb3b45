"""VW's first modification (section 4.2.1): break the cycles of length 4, but for C1.

A cycle has two types and two advertisers. C1 has two large edges, C2 one and C3 none.
"""

import numpy as np

from stream_matcher.matching.rules.copies import ADVERTISER, DUMMY, EDGE, Copies
from stream_matcher.numerics.arrays import Indices
from stream_matcher.numerics.compiled import inlined, kernel

_C2, _C3 = 2, 1  # the units on a cycle's heaviest edge


def break_cycles(copies: Copies) -> Copies:
    """Leave no C2 or C3, make no new C1, and keep each vertex's total."""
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
