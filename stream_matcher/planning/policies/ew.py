"""The edge-weighted algorithms of the paper's section 3. `EwRule` is their online phase."""

from dataclasses import replace

import numpy as np
import scipy

from stream_matcher.market.model import Market
from stream_matcher.matching.rules.copies import ADVERTISER, DUMMY, Copies
from stream_matcher.matching.rules.ew import GAMMA_1, GAMMA_2, LARGE, EwRule
from stream_matcher.numerics.arrays import Floats, Indices
from stream_matcher.planning.lp.paper import solve_main_lp
from stream_matcher.planning.policy import Policy, few_copies, no_real_budgets, sure_edges
from stream_matcher.planning.rounding import Neighbours, round_to_copies, split_into_matchings

ETA = 0.0142
H = 0.537815
Y1, Y2 = 0.687, 1.0
Q = 0.149251  # the chance of EW2. The paper gives it to EW1, which would earn 0.49 on small edges.


def ew0(market: Market, f: Floats, rng: np.random.Generator) -> EwRule:
    """EW0 (section 3.1), which earns 0.688 of the benchmark LP.

    DR[2] rounds f to two matchings, for a type's first and second arrival.
    """
    return _on_matchings(round_to_copies(market, f, 2, rng), rng, q=0.0)


def ew_eta(market: Market, f: Floats, rng: np.random.Generator) -> EwRule:
    """The algorithm of section 3.2, which earns 0.7 of the benchmark LP.

    It is EW0, after each edge with f > ½ has taken η from its neighbours.
    """
    u, v = market.edge_advertiser, market.edge_type
    is_large = f > market.capacity[u] * market.rate[v] / 2
    shrink = 1 - ETA / (1 - f[is_large])
    at_advertiser, at_type = np.ones(len(market.advertisers)), np.ones(len(market.types))
    at_advertiser[u[is_large]] = at_type[v[is_large]] = shrink
    shifted = np.where(is_large, f + ETA, f * np.minimum(at_advertiser[u], at_type[v]))
    return ew0(market, shifted, rng)


def ew(market: Market, f: Floats, rng: np.random.Generator, q: float = Q) -> EwRule:
    """EW[q] (section 3.3), which earns 0.704 of the benchmark LP.

    DR[3] rounds f to three matchings. EW2[y1, y2], which favours large edges, runs on them with
    probability q, and otherwise EW1[h], which favours small ones. The paper prints 0.705, but its
    claim for a large edge under EW1 gives 0.704.
    """
    return _on_matchings(round_to_copies(market, f, 3, rng), rng, q)


EW0 = Policy(
    guide=ew0,
    rule=EwRule,
    lp=solve_main_lp,
    guarantee=0.688,
    requires=(no_real_budgets, sure_edges, few_copies),
    whole_rates=True,
)
EW_ETA = replace(EW0, guide=ew_eta, guarantee=0.7)
EW = replace(EW0, guide=ew, guarantee=0.704)


def _on_matchings(copies: Copies, rng: np.random.Generator, q: float) -> EwRule:
    copies = split_into_matchings(copies, rng)
    neighbours = Neighbours.of(copies)
    kind = np.where(neighbours.units > 1, LARGE, np.where(neighbours.has_large, GAMMA_2, GAMMA_1))
    return EwRule(*copies, kind.astype(np.uint8), _components(copies), q, H, Y1, Y2)


def _components(copies: Copies) -> Indices:
    """The connected component of each type's copy."""
    advertiser = copies.slots[:, :, ADVERTISER]
    rows, slots = np.nonzero(advertiser != DUMMY)
    size = len(advertiser) + int(copies.advertiser_start[-1])
    links = np.ones(len(rows)), (rows, len(advertiser) + advertiser[rows, slots])
    labels: Indices = scipy.sparse.csgraph.connected_components(
        scipy.sparse.coo_array(links, (size, size)), directed=False
    )[1]
    return labels[: len(advertiser)].astype(np.int32)
