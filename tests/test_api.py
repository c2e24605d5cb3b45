"""With no files, the API gives what the commands give from the same data in files."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from stream_matcher import InputError, Market, Matcher, Plan, estimate, plan, replay
from stream_matcher.cli.main import cli

EDGES = [
    {"advertiser": "acme", "type": "news", "weight": 2, "capacity": 30},
    {"advertiser": "acme", "type": "shop", "weight": 5, "capacity": 30},
    {"advertiser": "bolt", "type": "news", "weight": 1, "capacity": 40},
    {"advertiser": "bolt", "type": "never", "weight": 1, "capacity": 40},
]
SHEET = [
    {"advertiser": "air", "country": "US|a/b", "device": None, "cpm": 12, "budget": 0.3},
    {"advertiser": "bank", "country": "!US", "device": "tv", "cpm": 9, "budget": 0.1},
    {"advertiser": "cola", "country": None, "device": None, "cpm": 1.1, "budget": 0.05},
]
TYPES = {"type": ["news", "shop", "new"]}
ATTRIBUTES = {"country": ["US", "DE", "a/b", None], "device": ["tv", "app"]}
DAILY = {"period": "1d", "timezone": "Europe/Berlin"}
CASES = {
    "numbered periods": (EDGES, {}, TYPES),
    "days": (EDGES, DAILY, TYPES),
    "attributes": (SHEET, DAILY | {"attributes": ["country", "device"]}, ATTRIBUTES),
    "one attribute with gaps": (SHEET, DAILY | {"attributes": ["country"]}, ATTRIBUTES),
}


def draw_log(values, is_timed):
    """Three days and a part of a fourth, over a change of the clocks."""
    rng = np.random.default_rng(1)
    seconds = np.sort(rng.integers(0, 80 * 3600, 500)).tolist()
    return [
        ({"time": 1_774_566_000 + second} if is_timed else {"period": second // 86_400})
        | {name: choices[rng.integers(len(choices))] for name, choices in values.items()}
        for second in seconds
    ]


def write_csv(path, rows):
    with Path(path).open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def run(line):
    result = CliRunner().invoke(cli, f"{line} --json", catch_exceptions=False)
    return json.loads(result.stdout)


@pytest.fixture(params=CASES)
def case(request, tmp_path, monkeypatch):
    """A market and its log, which are also in the folder `site` and in `log.csv`."""
    rows, settings, values = CASES[request.param]
    log = draw_log(values, "period" in settings)
    monkeypatch.chdir(tmp_path)
    Path("site").mkdir()
    write_csv("site/campaigns.csv", rows)
    write_csv("log.csv", log)
    lines = [f"{key} = {json.dumps(value)}\n" for key, value in settings.items()]
    Path("site/market.toml").write_text("".join(lines))
    return Market.from_rows(rows, name="site", **settings), log


def test_an_estimate_plans_as_the_folder_that_the_command_writes(case):
    market, log = case
    run("estimate site log.csv --out next")
    written = Market.read("next")
    expected = run("plan next --policy sm")["plan"]
    for source, impressions in [
        (market, iter(log)),
        (market, pd.DataFrame(log)),
        (Market.read("site"), "log.csv"),
        (written, Path("log.csv")),
    ]:
        estimated = estimate(source, impressions)
        assert (type(estimated), estimated.name, estimated.history.periods) == (Market, "site", 3)
        np.testing.assert_equal(vars(estimated.history), vars(written.history))
        assert plan(estimated, "sm").hash == expected


@pytest.mark.slow
def test_so_does_the_default_policy_which_learns_on_the_history(case):
    run("estimate site log.csv --out next")
    assert plan(estimate(*case)).hash == run("plan next")["plan"]


def test_a_replay_has_the_figures_of_the_command_and_of_a_matcher(case):
    market, log = case
    made = plan(estimate(market, log), "sm")
    made.write("site.plan")
    printed = run("replay site.plan log.csv")
    for impressions in log, pd.DataFrame(log), "log.csv":
        figures = replay(made, impressions)
        assert {key: getattr(figures, key) for key in printed} == printed
    matcher = Matcher(Plan.read("site.plan"))
    decisions = [matcher.decide(**row) for row in pd.DataFrame(log).to_dict("records")]
    assert 0 < figures.value == pytest.approx(sum(decision.value for decision in decisions))


def test_rows_and_rates_make_a_market():
    market = Market.from_rows(pd.DataFrame(EDGES), rates={"news": 9, "shop": 2.5, "never": 0})
    assert (type(market), market.name, market.advertisers) == (Market, "market", ("acme", "bolt"))
    assert (market.capacity.tolist(), market.rate.tolist()) == ([30, 40], [0, 9, 2.5])


def test_a_log_takes_the_options_of_the_commands():
    market = Market.from_rows(EDGES, period="1d")
    log = [{"page": "news", "at": f"01/03/2026 09:{minute:02}"} for minute in range(60)]
    options = {"columns": {"type": "page", "time": "at"}, "dates": "dmy"}
    assert estimate(market, log, **options).rate.sum() > 1000
    estimated = estimate(market, log, whole_periods=True, **options)
    assert estimated.rate.sum() == 60
    (day,) = replay(plan(estimated, "greedy"), log, **options).by_period
    assert (day["period"], day["value"]) == ("2026-03-01T00:00:00Z", 90)


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ([], "^the log: it has no rows"),
        (pd.DataFrame({"type": []}), "^the log has no impressions"),
        ([{"type": "news"}, {"type": "news", "period": "soon"}], "row 2: the period 'soon'"),
        ("missing.csv", "missing.csv: No such file"),
    ],
)
def test_a_bad_log_is_named(log, cause):
    market = Market.from_rows(EDGES)
    with pytest.raises(InputError, match=cause):
        estimate(market, log)
    with pytest.raises(InputError, match=cause):
        replay(plan(market, "greedy"), log)


def test_a_market_is_not_taken_for_a_plan_nor_a_path_for_a_market():
    with pytest.raises(TypeError, match=r"replay takes a Plan, such as plan\(market\)"):
        replay(Market.from_rows(EDGES), [])
    with pytest.raises(TypeError, match="estimate takes a Market"):
        estimate("site", [])


def test_only_planning_warns_of_a_missing_forecast(caplog):
    market = Market.from_rows(SHEET, **CASES["attributes"][1])
    plan(estimate(market, draw_log(ATTRIBUTES, is_timed=True)), "greedy")
    assert "has no forecast" not in caplog.text
    plan(market, "greedy")
    assert caplog.text.count("has no forecast") == 1


@pytest.mark.parametrize(
    ("line", "times"),
    [
        ("plan site", 1),
        ("replay site log.csv --policy greedy --report page.html", 1),
        ("simulate site --policy greedy --policy sm --trials 2", 1),
        ("estimate site log.csv --out next", 0),
    ],
)
def test_a_command_that_plans_warns_once_of_a_missing_forecast(
    tmp_path, monkeypatch, caplog, line, times
):
    monkeypatch.chdir(tmp_path)
    Path("site").mkdir()
    Path("site/market.toml").write_text('attributes = ["country", "device"]')
    write_csv("site/campaigns.csv", SHEET)
    write_csv("log.csv", draw_log(ATTRIBUTES, is_timed=False))
    run(line)
    assert caplog.text.count("has no forecast") == times


def test_a_type_that_is_only_a_space_does_not_cost_an_estimate_its_history(tmp_path):
    log = tmp_path / "log.jsonl"
    log.write_text('{"type": "news"}\n{"type": " "}\n')
    assert estimate(Market.from_rows(EDGES), log).history.count.tolist() == [1, 1]
