import gzip
import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from stream_matcher import InputError, Market
from stream_matcher.cli.main import cli

EDGES = "advertiser,type,weight,note\nacme,news/tv,2,keep me\nbolt,news/tv,1,\nacme,shop/tv,5,\n"
LOG = "type,time\nnews/tv,2026-03-01 09:00\nshop/tv,2026-03-01 10:00\nnews/tv,2026-03-02 09:00\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("news").mkdir()
    Path("news/edges.csv").write_text(EDGES)
    Path("news/market.toml").write_text('period = "1d"\n')
    Path("log.csv").write_text(LOG)


def run(line):
    return CliRunner().invoke(cli, line.split(), catch_exceptions=False)


def test_replay_prints_its_score_and_writes_its_files():
    line = "replay news log.csv --policy greedy --json --decisions d.jsonl.gz --report out/r.html"
    result = json.loads(run(line).stdout)
    expected = {
        "impressions": 3,
        "matched": 2,
        "periods": 2,
        "value": 4,
        "optimum": 8,
        "ratio": 0.5,
    }
    assert result.items() >= expected.items()
    assert result["by_period"][1]["period"] == "2026-03-02T00:00:00Z"
    decisions = map(json.loads, gzip.decompress(Path("d.jsonl.gz").read_bytes()).splitlines())
    assert [(d["id"], d["advertiser"]) for d in decisions] == [
        ("1", "acme"),
        ("2", None),
        ("3", "acme"),
    ]
    assert "0.5000" in Path("out/r.html").read_text()
    assert "0.5000" in run("replay news log.csv --policy greedy --speed 1e9").stdout


def test_decisions_can_go_to_standard_output(capfd):
    print("earlier", flush=True)
    run("replay news log.csv --policy greedy --decisions /dev/stdout")
    earlier, *decisions = capfd.readouterr().out.splitlines()
    assert (earlier, len(decisions)) == ("earlier", 3)


def test_a_plan_file_replays_as_its_market_does():
    run("plan news --policy sm --seed 4 --out news.plan")
    from_plan = run("replay news.plan log.csv --json").stdout
    assert from_plan == run("replay news log.csv --policy sm --seed 4 --json").stdout
    assert json.loads(from_plan)["policy"] == "sm"


def test_options_map_a_logs_columns():
    Path("own.csv").write_text("Site;Device;When\nshop;tv;01/03/2026 09:00\n")
    options = "--column type=site+device --column time=when --dates dmy"
    result = json.loads(run(f"replay news own.csv --policy greedy --json {options}").stdout)
    assert (result["value"], result["by_period"][0]["period"]) == (5, "2026-03-01T00:00:00Z")


@pytest.mark.parametrize("line", ["plan news", "replay news log.csv", "simulate news --trials 2"])
def test_a_variable_stands_in_for_an_option(line, monkeypatch):
    monkeypatch.setenv("STREAM_MATCHER_POLICY", "greedy")
    assert '"policy": "greedy"' in run(f"{line} --json").stdout
    assert '"policy": "greedy"' not in run(f"{line} --policy sm --json").stdout


def test_a_bad_row_far_down_leaves_the_outputs_as_they_were(caplog):
    Path("log.csv").write_text(LOG + "news/tv,2026-03-02 09:00\n" * 30_000 + "news/tv,soon\n")
    Path("old.jsonl").write_text("yesterday")
    with pytest.raises(InputError, match="line 30005"):
        run("replay news log.csv --policy greedy --decisions old.jsonl --report new.html")
    assert Path("old.jsonl").read_text() == "yesterday"
    assert "old.jsonl is left as it was" in caplog.text
    assert {path.name for path in Path().iterdir()} == {"news", "log.csv", "old.jsonl"}


@pytest.mark.parametrize(
    "line",
    [
        "replay news log.csv --decisions ./log.csv",
        "replay news log.csv --report news/edges.csv",
        "replay news log.csv --report x --decisions x",
        "estimate news log.csv --out news",
        "estimate news/edges.csv log.csv --out news",
        "estimate next/campaigns.csv log.csv --out next --force",
        "estimate news next/history.csv.gz --out next",
    ],
)
def test_no_command_writes_over_its_input(line):
    with pytest.raises(InputError, match="already in use"):
        run(line)


def test_estimate_copies_the_market_with_a_new_forecast():
    assert json.loads(run("estimate news log.csv --out next --json").stdout)["periods"] == 2
    market = Market.read("next")
    assert (market.name, market.rate.tolist()) == ("news", [1, 0.5])
    assert market.profile[9:11] == pytest.approx([2 / 3, 1 / 3])
    assert Path("next/edges.csv").read_text() == EDGES


def test_estimate_replaces_its_own_copy_but_no_other_market():
    assert [run("estimate news log.csv --out next").exit_code for _ in range(2)] == [0, 0]
    Path("next/market.toml").write_text('name = "shop"')
    with pytest.raises(InputError, match="holds the market 'shop'"):
        run("estimate news log.csv --out next")
    run("estimate news log.csv --out next --force")
    assert Market.read("next").name == "news"


def test_estimate_can_set_the_period():
    Path("news/market.toml").unlink()
    assert "2 slices" in run("estimate news log.csv --out next --period 1d --slices 2").stdout
    market = Market.read("next")
    assert (market.settings.period_ms, market.profile.tolist()) == (86_400_000, [1, 0])
