import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from stream_matcher import InputError
from stream_matcher.cli.simulate import command
from stream_matcher.evaluation import parallel
from stream_matcher.evaluation.generate import advertising, demo
from stream_matcher.evaluation.simulate import simulate
from stream_matcher.market.model import build_market
from stream_matcher.planning import traffic
from stream_matcher.planning.planner import Planner
from stream_matcher.sheets.writing import write_market


def figures(simulation):
    return [(r.value, r.optimum, r.ci95, r.delivered.tolist()) for r in simulation.results]


@pytest.mark.slow
def test_the_interval_covers_the_true_ratio_19_times_in_20():
    # Greedy sells to the first of two arrivals, which earns 2 on average against 2.5.
    market = build_market("m", "a", "xy", [0, 0], [0, 1], weight=[1, 3])
    results = [simulate(market, ["greedy"], trials=50, seed=n).results[0] for n in range(100)]
    assert 88 <= sum(abs(r.ratio - 0.8) <= r.ci95 for r in results) <= 99


def test_a_policys_result_depends_on_the_seed_and_not_on_its_company():
    market = demo(200)
    together = figures(simulate(market, ["greedy", "ew"], trials=10))
    assert together[1:] == figures(simulate(market, ["ew"], trials=10))
    assert together[1:] != figures(simulate(market, ["ew"], trials=10, seed=1))


@pytest.mark.slow
def test_processes_change_no_result(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_PROCESSES_S", 0)
    one, two = (simulate(demo(200), ["ew", "sm"], trials=20, processes=n) for n in (1, 2))
    assert figures(one) == figures(two)


def test_each_trial_has_a_rounding_of_its_own(monkeypatch):
    roundings, plan = set(), Planner.plan

    def spy(*arguments):
        made = plan(*arguments)
        roundings.add(replace(made, seed=0).hash)
        return made

    monkeypatch.setattr(Planner, "plan", spy)
    simulate(demo(400), ["vw"], trials=5)
    assert len(roundings) == 6  # and one for the seed itself


def test_curves_end_at_the_means_also_when_a_period_takes_several_batches(monkeypatch):
    monkeypatch.setattr(traffic, "_BATCH_ARRIVALS", 100)
    market = advertising(200, impressions=750, daily=True)
    simulation = simulate(market, ["greedy"], trials=5, checkpoints=3)
    (result,) = simulation.results
    assert simulation.positions.tolist() == [250, 500, 750]
    assert (np.diff(result.value_curve) > 0).all()
    assert (result.value_curve <= simulation.optimum_curve).all()
    assert result.value_curve[-1] == pytest.approx(result.value)
    assert (result.delivered[0] <= market.capacity).all()


def test_a_policy_that_does_not_fit_is_an_error():
    with pytest.raises(InputError, match="vw does not fit"):
        simulate(advertising(200), ["auto", "vw"])


def test_the_command_prints_json_and_writes_a_report(tmp_path):
    write_market(demo(100), tmp_path / "demo")
    options = ["--policy", "paper", "--policy", "greedy", "--trials", "1", "--json"]
    report = tmp_path / "report.html"
    run = CliRunner().invoke(command, [str(tmp_path / "demo"), *options, "--report", str(report)])
    paper, greedy = json.loads(run.stdout)["results"]
    assert (paper["policy"], paper["chosen"], paper["ci95"]) == ("paper", "vw", None)
    assert greedy["ratio"] == greedy["value"] / paper["optimum"]
    assert paper["lp_value"] <= greedy["lp_value"]
    assert "paper (vw)" in report.read_text()
