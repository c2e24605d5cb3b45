"""VW, the vertex-weighted algorithm of the paper's section 4. `RlaRule` is its online phase."""

from functools import cache
from itertools import product

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.matching.rules.copies import Copies
from stream_matcher.matching.rules.rla import RlaRule
from stream_matcher.numerics.arrays import Floats
from stream_matcher.planning.lp.paper import solve_main_lp
from stream_matcher.planning.policy import (
    Policy,
    few_copies,
    no_real_budgets,
    sure_edges,
    vertex_weights,
)
from stream_matcher.planning.rounding import Neighbours, break_cycles, round_to_copies

X1, X2 = 0.2744, 0.15877

# A neighbour u of a type: H of the edge and H of u, in thirds, and whether u has a large edge.
Neighbour = tuple[int, int, bool]

# The figure of the second modification: the two H of a type's neighbours, and each edge's H'.
_CASES: dict[tuple[tuple[int, int], ...], tuple[float, ...]] = {
    ((1, 1), (2, 3)): (0.1, 0.9),  # 1
    ((1, 2), (2, 3)): (0.15, 0.85),  # 2
    ((1, 3), (2, 2)): (0.4, 0.6),  # 3
    ((1, 1), (1, 3), (1, 3)): (0.1, 0.45, 0.45),  # 4
    ((1, 2), (1, 3), (1, 3)): (0.2, 0.4, 0.4),  # 5
    ((1, 1), (1, 2), (1, 3)): (0.15, 0.2, 0.65),  # 6
    ((1, 1), (1, 1), (1, 3)): (0.1, 0.1, 0.8),  # 7
    ((1, 1), (2, 2)): (0.25, 0.75),  # 8
    ((1, 2), (2, 2)): (0.3, 0.7),  # 9
    ((1, 2), (1, 2), (1, 3)): (0.25, 0.25, 0.5),  # 10
}
_CASES_11_AND_12 = ((1, 3), (2, 3))  # 11 if the small edge's advertiser has a large edge


def vw(market: Market, f: Floats, rng: np.random.Generator) -> RlaRule:
    """VW (section 4.3), which earns 0.7299 of the benchmark LP where advertisers have one weight.

    DR[3] rounds f to H. Two modifications turn H into H', from which RLA draws its lists.
    """
    copies = break_cycles(round_to_copies(market, f, 3, rng))
    return RlaRule(*copies, second_modification(copies))


VW = Policy(
    guide=vw,
    rule=RlaRule,
    lp=solve_main_lp,
    guarantee=0.7299,
    requires=(no_real_budgets, sure_edges, few_copies, vertex_weights),
    whole_rates=True,
)


def second_modification(copies: Copies) -> Floats:
    """H' for each slot (section 4.2.2). The two slots of a large edge share its H'."""
    neighbours = Neighbours.of(copies)
    kind = ((neighbours.units - 1) * 3 + neighbours.total - 1) * 2 + neighbours.has_large
    shares: Floats = _shares_by_kinds()[kind[:, 0], kind[:, 1], kind[:, 2]]
    return shares


@cache
def _shares_by_kinds() -> Floats:
    kinds: list[Neighbour] = list(product((1, 2), (1, 2, 3), (False, True)))
    table = np.array([_shares(row) for row in product(kinds, repeat=3)])
    return table.reshape(len(kinds), len(kinds), len(kinds), 3)


def _shares(row: tuple[Neighbour, ...]) -> list[float]:
    edges = sorted(row)
    if edges[-1][0] == 2:
        edges.pop()  # a large edge fills two slots
    case = tuple(neighbour[:2] for neighbour in edges)
    if case == _CASES_11_AND_12:
        x = X1 if edges[0][2] else X2
        values: tuple[float, ...] = (x, 1 - x)
    else:
        values = _CASES.get(case, tuple(units / 3 for units, _ in case))
    value_of = dict(zip(case, values, strict=True))
    return [value_of.get((units, total), 0.0) / units for units, total, _ in row]
