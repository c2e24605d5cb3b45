from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from stream_matcher import InputError, Matcher, plan
from stream_matcher.evaluation.generate import WORST_CASES, advertising, demo
from stream_matcher.limits import MAX_COPIES
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.plan.file import decode_plan, encode_plan
from stream_matcher.matching.results import MATCHED
from stream_matcher.planning.planner import POLICIES, Planner
from tests.deciding import play
from tests.planning.graphs import at_advertisers, market_of, markets, matches_by_edge, seeded

ON_COPIES = ["ew0", "ew-eta", "ew", "vw"]
ALL = [*ON_COPIES, "sm", "sm-uniform", "greedy", "ranking"]


def star(**values):
    """One advertiser and two types."""
    return market_of([0, 0], [0, 1], **values)


@pytest.mark.parametrize(
    ("market", "policy"),
    [
        (star(), "vw"),
        (star(limits=3, rate=2), "vw"),
        (star(weight=[1, 2]), "ew"),
        (star(probability=0.5), "sm-uniform"),
        (star(probability=0.5, limits=2), "sm"),
        (star(probability=[0.5, 1]), "sm"),
        (star(rate=1.5), "sm"),
        (star(rate=MAX_COPIES, weight=[1, 2]), "sm"),
    ],
)
def test_paper_is_the_best_guarantee_that_the_market_allows(market, policy):
    made = plan(market, "paper")
    assert (made.policy, made.guarantee) == (policy, POLICIES[policy].guarantee)


@pytest.mark.parametrize(
    ("market", "policy", "message"),
    [
        (star(weight=[1, 2]), "vw", "'u-0' has both 1.0 and 2.0. Policy ew fits"),
        (star(probability=[1, 0.5]), "ew", "from 'v-1' to 'u-0' has 0.5. Policy sm fits"),
        (star(limits=2), "sm-uniform", "'u-0' has 2. Policy vw fits"),
        (star(weight=[1, 2]), "sm-uniform", "one weight for all edges.*Policy ew fits"),
        (star(probability=[1, 0.5]), "sm-uniform", "one probability.*Policy sm fits"),
        (star(rate=1e15, limits=10**12), "ew", "at most 5,000,000 in all.*Policy sm fits"),
        (star(), "best", "no policy 'best'.*sm-uniform"),
    ],
)
def test_a_misfit_says_why_and_names_a_policy_that_fits(market, policy, message):
    with pytest.raises(InputError, match=message):
        plan(market, policy)


@pytest.mark.parametrize("policy", [*ON_COPIES, "sm-uniform"])
def test_fractional_rates_are_rounded_with_a_warning_and_no_guarantee(policy, caplog):
    market = market_of([0, 1], [0, 1], rate=[0.2, 2.6])
    made = plan(market, policy)
    assert "fractional rates (2 of 2)" in caplog.text
    assert (made.guarantee, made.floor) == (None, None)
    assert made.market.rate.tolist() == [0.2, 2.6]
    assert made.lp_value == pytest.approx(1.2)
    assert (matches_by_edge(made, 200) > 0).all()


@pytest.mark.parametrize(
    ("market", "policy", "stands"),
    [
        (star(), "ew", True),
        (star(rate=0.5, limits=2), "sm", True),
        (star(weight=[1, 2]), "ew", False),
        (star(probability=0.5), "sm", False),
    ],
)
def test_backfill_keeps_the_guarantee_only_where_that_is_proved(market, policy, stands):
    made = plan(market, policy, backfill=True)
    assert made.guarantee == made.floor == (POLICIES[policy].guarantee if stands else None)


@pytest.mark.parametrize("policy", ALL)
def test_a_plan_depends_on_the_seed_and_not_on_the_name_or_earlier_plans(policy):
    market = WORST_CASES["coin-flips"](200) if policy == "sm-uniform" else demo(300)
    used = Planner(market)
    other_seed, made = used.plan(policy, seed=1), plan(market, policy, seed=2)
    assert encode_plan(used.plan(policy, seed=2)) == encode_plan(made)
    assert plan(replace(market, name="other"), policy, seed=2).hash == made.hash != other_seed.hash
    stored = decode_plan(encode_plan(made))
    assert (matches_by_edge(stored, 3) == matches_by_edge(made, 3)).all()


def test_policies_that_share_an_lp_share_one_solve():
    planner = Planner(star())
    assert planner.solve(POLICIES["ew"].lp) is planner.solve(POLICIES["sm-uniform"].lp)


@pytest.mark.parametrize("policy", ALL)
def test_a_market_of_one_edge_works(policy):
    matcher = Matcher(plan(market_of([0], [0], weight=2.5), policy))
    assert sum(matcher.decide("v-0").value for _ in range(5)) == 2.5


@pytest.mark.parametrize("policy", ALL)
@pytest.mark.parametrize("zero", ["rate", "limits", "weight"])
def test_a_market_that_can_earn_nothing_works(policy, zero):
    made = plan(star(types=3, **{zero: 0}), policy)
    assert made.lp_value == 0
    takes_surprises = zero == "rate" and policy in ("greedy", "ranking")
    assert play(Engine(made), [0, 1, 2]).value.sum() == takes_surprises


def test_a_market_with_no_edges_is_an_error():
    with pytest.raises(InputError, match="has no edges"):
        market_of([], [], advertisers=1, types=1)


@settings(seeded, max_examples=50)
@given(markets())
def test_rules_match_only_on_the_arriving_types_edges_and_within_capacity(market):
    planner = Planner(market)
    types = np.random.default_rng(0).integers(len(market.types), size=60)
    for policy in set(planner.fitting()) & set(ALL):
        decided = play(Engine(planner.plan(policy)), types)
        matched = decided.result == MATCHED
        assert (market.edge_type[decided.edge[matched]] == types[matched]).all()
        matches = np.bincount(decided.edge[matched], minlength=len(market.weight))
        assert (at_advertisers(market, matches) <= market.capacity).all()


@pytest.mark.parametrize("policy", ["ew", "vw"])
def test_copies_cost_their_sum_not_their_product(policy):
    made = plan(market_of([0], [0], rate=200_000, limits=200_000), policy)
    assert len(encode_plan(made)) < 50 * 400_000
    assert matches_by_edge(made, 1)[0] / made.lp_value >= made.guarantee


@pytest.mark.parametrize("policy", ["ew", "vw"])
def test_a_spend_from_another_plan_fills_as_many_copies(policy):
    made = plan(market_of([0, 1], [0, 0], rate=9, limits=[4, 5]), policy)
    rule_state = np.zeros(made.rule.state_size(), dtype=np.uint8)
    made.rule.resume(rule_state, np.array([4, 2]))
    assert rule_state[:9].tolist() == [1, 1, 1, 1, 1, 1, 0, 0, 0]
    assert not rule_state[9:].any()


def test_sm_offers_each_edge_in_proportion_to_its_f():
    market = advertising(200, clicks=True)
    planner = Planner(market)
    types = np.repeat(np.arange(len(market.types)), 10_000)
    edges = play(Engine(planner.plan("sm")), types, periods=np.arange(len(types))).edge
    offers = np.bincount(edges[edges >= 0], minlength=len(market.weight)) / 10_000
    f = planner.solve(POLICIES["sm"].lp).f
    assert offers == pytest.approx(f / market.rate[market.edge_type], abs=0.02)


def test_ranking_keeps_one_order_through_a_period_and_draws_another_for_the_next():
    engine = Engine(plan(market_of([0, 1, 2] * 2, [0] * 3 + [1] * 3, limits=2), "ranking"))
    edges = play(engine, [0, 1] * 3000, periods=np.arange(6000) // 2).edge.reshape(-1, 2)
    assert (edges[:, 0] == edges[:, 1] - 3).all()
    assert np.bincount(edges[:, 0]) / 3000 == pytest.approx([1 / 3] * 3, abs=0.03)


def test_ranking_weighs_each_rank():
    engine = Engine(plan(market_of([0, 1], [0, 0], weight=[2, 1]), "ranking"))
    light = play(engine, [0] * 40_000, periods=np.arange(40_000)).edge.mean()
    factor = 1 - np.exp(np.linspace(-1, 0, 1000))
    assert light == pytest.approx((factor[:, None] > 2 * factor).mean(), abs=0.01)


@pytest.mark.parametrize("seed", [-1, 2**63, 1.5, "7", None])
def test_a_bad_seed_is_named(seed):
    with pytest.raises(InputError, match=f"whole number .* not {seed!r}"):
        plan(demo(100), "greedy", seed)


def test_a_path_in_place_of_a_market_is_told_how_to_read_one():
    with pytest.raises(TypeError, match=r"Market\.read.*examples/news"):
        plan("examples/news")
