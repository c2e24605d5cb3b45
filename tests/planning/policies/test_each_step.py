"""Each step of an algorithm, seen from the policy that must take it.

A ratio can stay above its guarantee without a step, and a step that is tested alone may never be
called. So each test here goes through the policy, on a market where that one step shows.
"""

import math
from collections import Counter
from itertools import permutations

import numpy as np
import pytest

from stream_matcher import plan
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.rule import NO_EDGE
from stream_matcher.matching.rules.copies import ADVERTISER, DUMMY, EDGE
from stream_matcher.planning.planner import POLICIES
from stream_matcher.planning.policies import ew
from tests.deciding import play
from tests.planning.graphs import market_of

PERIODS = 20_000
THREE_SMALL = [(0, 0, 1 / 3), (1, 0, 1 / 3), (2, 0, 1 / 3)]
FOUR_QUARTERS = [(u, 0, 1 / 4) for u in range(4)]


def guided(policy, edges, options=None, **values):
    """A plan for a given LP solution: (advertiser, type, f), by type and then by advertiser."""
    u, v, f = map(np.array, zip(*edges, strict=True))
    market = market_of(u, v, **values)
    rule = POLICIES[policy].guide(market, f, np.random.default_rng(0), **options or {})
    return Plan(market, policy, 0, rule, 0.0)


def outcomes(made, types):
    """How often the same arrivals lead to each sequence of edges, as a share of many periods."""
    periods = np.repeat(np.arange(PERIODS), len(types))
    edges = play(Engine(made), np.tile(types, PERIODS), periods=periods).edge
    counts = Counter(map(tuple, edges.reshape(PERIODS, -1).tolist()))
    return {sequence: count / PERIODS for sequence, count in counts.items()}


def about(shares):
    return pytest.approx(shares, abs=0.012)


def units_by_edge(made):
    edges = made.rule.slots[:, :, EDGE]
    return np.bincount(edges[edges != DUMMY], minlength=len(made.market.weight)).tolist()


@pytest.mark.parametrize("policy", ["ew0", "ew-eta", "ew", "vw", "sm-uniform"])
@pytest.mark.parametrize("types", [1, 2])
def test_the_lp_limits_one_edge_and_a_pair_of_edges(policy, types):
    made = plan(market_of([0] * types, range(types)), policy)
    assert made.lp_value == pytest.approx(1 - math.exp(-types))


def test_sm_uniforms_lp_limits_sets_of_uncertain_edges():
    made = plan(market_of([0, 0, 0], [0, 1, 2], probability=0.5), "sm-uniform")
    assert made.lp_value == pytest.approx(1 - math.exp(-1.5))


@pytest.mark.parametrize(("policy", "k"), [("ew0", 2), ("ew-eta", 2), ("ew", 3), ("vw", 3)])
def test_rounding_is_dependent_and_keeps_the_mean(policy, k):
    made = guided(
        policy, [(2 * v + u, v, f) for v in range(2000) for u, f in enumerate((0.1, 0.4))]
    )
    units = np.reshape(units_by_edge(made), (-1, 2))
    assert units.mean(axis=0) == pytest.approx([0.1 * k, 0.4 * k], abs=0.04)
    assert set(units.sum(axis=1)) == {math.floor(k / 2), math.ceil(k / 2)}


def test_a_large_edge_takes_eta_from_its_neighbours_at_both_ends(monkeypatch):
    monkeypatch.setattr(ew, "ew0", lambda market, f, rng: f)
    shifted = guided("ew-eta", [(0, 0, 0.6), (1, 0, 0.4), (0, 1, 0.4), (2, 2, 0.4)]).rule
    assert shifted == pytest.approx([0.6142, 0.3858, 0.3858, 0.4])


@pytest.mark.parametrize(("policy", "k"), [("ew0", 2), ("ew-eta", 2), ("ew", 3)])
def test_the_rounded_graph_is_split_into_matchings(policy, k):
    made = guided(policy, [(u, v, 1 / k) for v in range(k) for u in range(k)])
    for matching in made.rule.slots[:, :, ADVERTISER].T:
        assert sorted(matching) == list(range(k))


@pytest.mark.parametrize(
    ("before", "afters"),
    [
        ([2, 1, 1, 1], [[1, 2, 2, 0]]),
        ([1, 1, 1, 1], [[0, 2, 2, 0], [2, 0, 0, 2]]),
        ([2, 1, 1, 2], [[2, 1, 1, 2]]),
    ],
    ids=["C2", "C3", "but not C1"],
)
def test_vw_breaks_cycles(before, afters):
    made = guided("vw", [(edge % 2, edge // 2, units / 3) for edge, units in enumerate(before)])
    assert units_by_edge(made) in afters


def test_ew0_tries_two_matchings_in_random_order_and_then_stops():
    made = guided("ew0", [(0, 0, 1 / 2), (1, 0, 1 / 2)])
    assert outcomes(made, [0] * 3) == about({(0, 1, NO_EDGE): 1 / 2, (1, 0, NO_EDGE): 1 / 2})


def test_ew1_tries_three_matchings_in_any_order():
    made = guided("ew", THREE_SMALL, {"q": 0.0})
    assert outcomes(made, [0] * 3) == about(dict.fromkeys(permutations(range(3)), 1 / 6))


def test_ew1_tries_a_gamma_2_edge_third_with_probability_h_and_never_a_fourth_time():
    made = guided("ew", [*THREE_SMALL, (0, 1, 2 / 3)], {"q": 0.0})
    found = outcomes(made, [0] * 4)
    assert found[1, 2, 0, NO_EDGE] == about(0.537815 / 6)
    assert found[1, 2, NO_EDGE, NO_EDGE] == about(0.462185 / 6)
    assert found[0, 1, 2, NO_EDGE] == about(1 / 6)


def test_ew2_tries_the_large_edge_and_then_the_small_one():
    made = guided("ew", [(0, 0, 1 / 3), (1, 0, 2 / 3)], {"q": 1.0})
    assert outcomes(made, [0] * 3) == {(1, 0, NO_EDGE): 1}


def test_ew2_tries_two_of_three_small_edges_and_the_first_with_probability_y1():
    both = {(*pair, NO_EDGE): 0.687 / 6 for pair in permutations(range(3), 2)}
    second_only = {(NO_EDGE, edge, NO_EDGE): 0.313 / 3 for edge in range(3)}
    assert outcomes(guided("ew", THREE_SMALL, {"q": 1.0}), [0] * 3) == about(both | second_only)


def test_each_component_runs_ew2_with_probability_q_on_its_own():
    made = guided("ew", THREE_SMALL + [(u + 3, 1, f) for u, _, f in THREE_SMALL])
    runs_ew2 = Counter()
    for edges, share in outcomes(made, [0, 0, 0, 1, 1, 1]).items():
        runs_ew2[(edges[2], edges[5]).count(NO_EDGE)] += share  # only EW1 takes a third arrival
    q = 0.149251
    assert dict(runs_ew2) == about({0: (1 - q) ** 2, 1: 2 * q * (1 - q), 2: q**2})


@pytest.mark.parametrize(("policy", "k"), [("ew0", 2), ("vw", 3)])
def test_an_arrival_is_one_of_its_types_copies_at_random(policy, k):
    made = guided(policy, [(u, 0, 1 / k) for u in range(2 * k)], rate=2)
    assert outcomes(made, [0]) == about({(edge,): 1 / (2 * k) for edge in range(2 * k)})


@pytest.mark.parametrize(("policy", "k"), [("ew0", 2), ("vw", 3)])
def test_an_advertisers_copy_is_matched_once_though_the_advertiser_has_room(policy, k):
    made = guided(policy, [(0, v, 1 / k) for v in range(3)], limits=2)  # types 0 and 2 share one
    assert all(set(edges) == {0, NO_EDGE} for edges in outcomes(made, [0, 0, 2, 2]))


def test_rla_goes_down_a_random_list_to_its_first_free_entry():
    found = outcomes(guided("vw", THREE_SMALL), [0] * 4)
    assert found == about({(*order, NO_EDGE): 1 / 6 for order in permutations(range(3))})


@pytest.mark.parametrize("policy", ["sm", "sm-uniform"])
def test_only_sm_uniform_has_a_second_choice_which_is_half_a_turn_away(policy):
    expected = Counter()
    for first in range(4):
        stand_in = (first + 2) % 4 if policy == "sm-uniform" else NO_EDGE
        for second in range(4):
            expected[first, stand_in if second == first else second] += 1 / 16
    assert outcomes(guided(policy, FOUR_QUARTERS), [0, 0]) == about(dict(expected))


def test_greedy_takes_the_best_with_room_and_draws_among_ties():
    made = plan(market_of([0, 1, 2], [0] * 3, weight=[2, 2, 1]), "greedy")
    assert outcomes(made, [0] * 3) == about({(0, 1, 2): 1 / 2, (1, 0, 2): 1 / 2})


def test_ranking_passes_over_a_full_advertiser():
    made = plan(market_of([0, 1], [0, 0]), "ranking")
    assert outcomes(made, [0, 0]) == about({(0, 1): 1 / 2, (1, 0): 1 / 2})
