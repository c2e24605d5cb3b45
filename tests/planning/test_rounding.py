"""DR[k], the dealing to copies, the matchings and cycle breaking, on random graphs."""

from collections import Counter
from itertools import combinations

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_matcher.matching.rules.copies import ADVERTISER, DUMMY, EDGE
from stream_matcher.planning.lp.paper import solve_main_lp
from stream_matcher.planning.rounding import (
    break_cycles,
    deal,
    dependent_rounding,
    round_to_copies,
    split_into_matchings,
)
from tests.planning.graphs import at_advertisers, at_types, market_of, markets, seeded

KS = st.sampled_from([2, 3])
RNGS = st.integers(0, 2**32).map(np.random.default_rng)
UP_TO_NINE = st.integers(1, 9)


def units_by_pair(market, copies):
    """F of each (advertiser's copy, type's copy). Every unit must lie on the edge it names."""
    rows, slots = np.nonzero(copies.slots[:, :, EDGE] != DUMMY)
    edge, advertiser = copies.slots[rows, slots, EDGE], copies.slots[rows, slots, ADVERTISER]
    owner = copies.advertiser_start.searchsorted(advertiser, side="right") - 1
    assert (owner == market.edge_advertiser[edge]).all()
    assert (copies.type_start.searchsorted(rows, side="right") - 1 == market.edge_type[edge]).all()
    return Counter(zip(advertiser.tolist(), rows.tolist(), strict=True))


def totals(pairs, side):
    return Counter(pair[side] for pair in pairs.elements())


def four_cycles(pairs):
    """The number of large edges on each cycle of length 4."""
    return {
        (us, vs): sum(pairs[u, v] == 2 for u in us for v in vs)
        for us in combinations(sorted(totals(pairs, 0)), 2)
        for vs in combinations(sorted(totals(pairs, 1)), 2)
        if all(pairs[u, v] for u in us for v in vs)
    }


def dense_rounded_graph(rng, size):
    """Three random matchings with a few gaps. On so few vertices they make many short cycles."""
    units = sum(np.eye(size, dtype=int)[rng.permutation(size)] for _ in range(3))
    units = np.minimum(units, 2) - (rng.random(units.shape) < 0.1)
    market = market_of(*np.divmod(np.arange(size * size), size))
    return market, deal(market, units.clip(0)[market.edge_advertiser, market.edge_type], 3)


@seeded
@given(markets(size=9), KS, RNGS)
def test_dr_keeps_every_edge_and_degree_at_its_floor_or_ceiling(market, k, rng):
    for f in (rng.random(len(market.weight)) * 2, solve_main_lp(market).f):
        units = dependent_rounding(market, f, k, rng)
        for total in (lambda _, values: values, at_advertisers, at_types):
            assert (np.abs(total(market, units) - total(market, k * f)) < 1 - 1e-6).all()


@settings(seeded, max_examples=20)
@given(markets(size=5), KS, RNGS)
def test_dr_keeps_each_edges_mean(market, k, rng):
    repeats, f = 4000, rng.random(len(market.weight))
    block = np.arange(repeats)[:, None]
    order = np.lexsort((market.edge_advertiser, market.edge_type))
    u, v = market.edge_advertiser[order], market.edge_type[order]
    many = market_of((5 * block + u).ravel(), (5 * block + v).ravel())
    units = dependent_rounding(many, np.tile(f, repeats), k, rng).reshape(repeats, -1)
    assert np.abs(units.mean(axis=0) - k * f).max() < 4.5 * 0.5 / np.sqrt(repeats)


@seeded
@given(markets() | markets(size=4, rates=UP_TO_NINE, capacities=UP_TO_NINE), KS, RNGS)
def test_dealing_doubles_a_pair_of_copies_only_where_it_must(market, k, rng):
    units = dependent_rounding(market, solve_main_lp(market).f, k, rng)
    copies = deal(market, units, k)
    edges, pairs = copies.slots[:, :, EDGE], units_by_pair(market, copies)
    assert (np.bincount(edges[edges != DUMMY], minlength=len(units)) == units).all()
    assert max(totals(pairs, 0).values(), default=0) <= k
    assert max(pairs.values(), default=0) <= 2
    room = market.capacity[market.edge_advertiser] * market.rate[market.edge_type]
    assert sum(count == 2 for count in pairs.values()) == np.maximum(units - room, 0).sum()


@seeded
@given(markets(size=9), KS, RNGS)
def test_the_matchings_add_up_to_the_rounded_graph(market, k, rng):
    solved = market, round_to_copies(market, solve_main_lp(market).f, k, rng)
    for market, copies in (solved, dense_rounded_graph(rng, 30)):
        split = split_into_matchings(copies, rng)
        assert units_by_pair(market, split) == units_by_pair(market, copies)
        for matching in split.slots[:, :, ADVERTISER].T:
            real = matching[matching != DUMMY]
            assert len(set(real)) == len(real)


def test_cycle_breaking_keeps_totals_leaves_only_c1_and_adds_none():
    rng, seen = np.random.default_rng(0), Counter()
    for size in [2, 3, 4, 5, 6, 8] * 150:
        market, copies = dense_rounded_graph(rng, size)
        before, after = units_by_pair(market, copies), units_by_pair(market, break_cycles(copies))
        assert totals(after, 0) == totals(before, 0)
        assert totals(after, 1) == totals(before, 1)
        assert max(after.values(), default=0) <= 2
        cycles = four_cycles(before)
        assert four_cycles(after) == {cycle: 2 for cycle, large in cycles.items() if large == 2}
        seen.update(cycles.values())
    assert min(seen[large] for large in (0, 1, 2)) > 50
