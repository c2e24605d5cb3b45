"""From a sheet and a raw log to a plan, its warnings and its replay."""

import json
import logging

import pytest
from click.testing import CliRunner

from stream_matcher import InputError
from stream_matcher.cli.main import cli
from tests.campaign_sheets import SETTINGS, SHEET, write_folder

LOG = "Time,Country,device\n" + "".join(
    f"2026-03-{day}T{hour:02}:00Z,{country},{device}\n"
    for day in (27, 28)
    for hour in range(22)
    for country, device in (("US", "mobile"), ("US", "desktop"), ("JP", "tv"), ("NA", "mobile"))
)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_folder(tmp_path / "site", campaigns_csv=SHEET, market_toml=SETTINGS, log_csv=LOG)

    def run(*arguments):
        result = CliRunner().invoke(cli, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) if "--json" in arguments else result.stdout

    return run


def test_a_new_row_needs_no_new_log_and_a_campaign_that_cannot_deliver_is_named(
    run, tmp_path, caplog
):
    run("estimate", "site", "site/log.csv", "--out", "next", "--whole-periods")
    assert (tmp_path / "next/campaigns.csv").read_text() == SHEET
    flight = "2026-03-27,2026-03-31"
    rows = [
        f"tv,JP,,3,,50,,{flight}",
        f"rare,JP,,1,,5000,,{flight}",
        f"cheap,JP,,0.2,,100,,{flight}",
    ]
    (tmp_path / "next/campaigns.csv").write_text(SHEET + "\n".join(rows))
    with caplog.at_level(logging.WARNING):
        planned = run("plan", "next", "--policy", "greedy", "--json")
    rows = {row["advertiser"]: row for row in planned["advertisers"]}
    assert [rows[name]["shortfall"] for name in ("tv", "rare", "cheap")] == [
        None,
        "traffic",
        "outbid",
    ]
    assert (rows["tv"]["matches"], rows["tv"]["used"]) == (50, 1)
    assert (
        "'cheap' cannot deliver: it is expected to reach 0% of its limit, because others outbid"
        in caplog.text
    )
    assert (
        planned["history"]["value"] == planned["history"]["greedy"] < planned["history"]["optimum"]
    )
    assert "Expected delivery in the flights'" in run("plan", "next", "--policy", "sm")


@pytest.mark.slow  # a report plans every policy
def test_replay_gives_each_advertiser_s_delivery(run, tmp_path):
    command = "replay", "site", "site/log.csv", "--policy", "greedy"
    result = run(*command, "--json", "--report", "report.html")
    assert sum(row["value"] for row in result["advertisers"]) == pytest.approx(result["value"])
    assert result["advertisers"][0]["value"] == pytest.approx(1.1 * 2 / 5, abs=0.012)
    assert "Delivery by advertiser" in (tmp_path / "report.html").read_text()
    assert "shoes" in run(*command)


@pytest.mark.slow
def test_where_nothing_could_be_earned_there_is_no_ratio(run, tmp_path):
    (tmp_path / "early.csv").write_text("time,type\n2026-01-01,US/mobile\n")
    result = run("replay", "site", "early.csv", "--policy", "greedy", "--json", "--report", "r")
    assert (result["optimum"], result["ratio"], result["by_period"][0]["ratio"]) == (0, None, None)


def test_a_rule_on_an_attribute_that_the_log_lacks(run, tmp_path):
    (tmp_path / "other.csv").write_text(LOG.replace("device", "gadget"))
    command = "estimate", "site", "other.csv", "--out", "next", "--json", "--whole-periods"
    with pytest.raises(
        InputError, match=r"line 2: the log has no 'device', but the campaign 'air'"
    ):
        run(*command)
    assert run(*command, "--column", "device=gadget")["rate"] == 88


def test_generate_publisher_makes_a_sheet_and_a_raw_log(run, tmp_path):
    made = run(
        "generate",
        "publisher",
        "--out",
        "p",
        "--impressions=300",
        "--periods=3",
        "--visits",
        "--json",
    )
    assert (tmp_path / "p/arrivals.csv").read_text().startswith("id,time,country,device,section\n")
    result = run("replay", "p", "p/arrivals.csv", "--policy", "sm", "--json")
    assert (result["impressions"], result["unknown"]) == (made["impressions"], 0)
    assert result["impressions"] != 900 and len(result["advertisers"]) == 30
    assert (
        run("simulate", "p", "--policy", "greedy", "--trials=2", "--json")["results"][0]["ratio"]
        <= 1
    )
