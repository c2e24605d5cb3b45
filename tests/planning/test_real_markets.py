from functools import cache

import numpy as np
import pytest

from stream_matcher import Market
from stream_matcher.evaluation.simulate import simulate
from stream_matcher.planning.lp.paper import solve_main_lp, solve_sm_lp
from stream_matcher.planning.planner import Planner
from tests.planning.graphs import matches_by_edge


@cache
def planner_for(folder):
    return Planner(Market.read(folder))


@pytest.mark.parametrize(
    ("name", "sm_value", "main_value"),
    [
        ("hi-tech", 30, 27.716471),
        ("caltech36", 659, 639.499746),
        ("ce-gn", 1530, 1488.733133),
        ("beause", 459, 450.525914),
        ("gmission", 5290.7622, 5290.334027),
        ("gmission-stochastic", 6022.9036, None),
        ("zozo-men", 1596.3298, None),
    ],
)
def test_the_lps_have_the_values_that_highs_gives(data_folder, name, sm_value, main_value):
    planner = planner_for(data_folder / name)
    assert planner.solve(solve_sm_lp).value == pytest.approx(sm_value, rel=1e-6)
    if main_value:
        assert planner.solve(solve_main_lp).value == pytest.approx(main_value, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "policy"),
    [
        ("caltech36", "vw"),
        ("caltech36", "ew"),
        ("caltech36", "sm"),
        ("gmission", "ew"),
        ("gmission-stochastic", "sm"),
    ],
)
def test_one_plan_earns_its_guarantee_over_200_periods(data_folder, name, policy):
    plan = planner_for(data_folder / name).plan(policy)
    value = np.sum(matches_by_edge(plan, 200) * plan.market.weight)
    assert value / plan.lp_value >= plan.guarantee - 0.015


@pytest.mark.parametrize(
    ("name", "published", "trials"),
    [
        ("hi-tech", 0.893, 4000),
        ("caltech36", 0.859, 200),
        ("ce-gn", 0.934, 100),
        ("beause", 0.936, 200),
    ],
)
def test_ranking_has_the_ratio_that_huang_et_al_publish(data_folder, name, published, trials):
    simulation = simulate(planner_for(data_folder / name).market, ["ranking"], trials=trials)
    assert simulation.results[0].ratio == pytest.approx(published, abs=0.004)
