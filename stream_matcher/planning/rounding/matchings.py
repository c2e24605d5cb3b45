"""The paper's PM[F, k] (section 3.3.2), but for its random order: G_F split into k matchings."""

import numpy as np

from stream_matcher.matching.rules.copies import ADVERTISER, DUMMY, EDGE, Copies
from stream_matcher.numerics.arrays import Indices, Ints
from stream_matcher.numerics.compiled import inlined, kernel


def split_into_matchings(copies: Copies, rng: np.random.Generator) -> Copies:
    """Reorder each row's slots, so that no column names an advertiser's copy twice.

    This is König's edge colouring. Taking the edges in random order keeps its alternating paths
    short on any graph: the expected time is O(m log m).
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
