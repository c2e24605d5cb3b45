import json
import uuid
from pathlib import Path

import pytest
from click.testing import CliRunner

from stream_matcher import InputError, Market, Plan
from stream_matcher.cli.generate import KINDS
from stream_matcher.cli.main import cli
from stream_matcher.evaluation.generate import WORST_CASES
from stream_matcher.logs.reading import read_log
from stream_matcher.planning.planner import POLICIES
from tests.service.harness import run_command


@pytest.fixture(autouse=True)
def ads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("generate advertising --out ads --edges 60")


def run(line):
    result = CliRunner().invoke(cli, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize("kind", [*KINDS, "advertising --daily --clicks --impressions 99"])
def test_each_kind_reads_back_with_its_log_and_can_be_planned(kind):
    written = json.loads(run(f"generate {kind} --out made --edges 50 --periods 3 --json"))
    market = Market.read("made")
    assert (market.name, len(market.weight)) == ("made", written["edges"])
    assert sum(map(len, read_log(written["log"], market))) == 3 * market.horizon
    assert json.loads(run("plan made --policy paper --json"))["guarantee"] > 0.63


def test_the_help_names_every_kind_and_policy():
    assert set(WORST_CASES) < set(KINDS) <= set(run("generate --help").replace(",", " ").split())
    text = "".join(run("plan --help").split())
    assert all(policy in text for policy in POLICIES)


def test_generate_repeats_itself_and_replaces_nothing_unasked():
    log = Path("ads/arrivals.csv").read_bytes()
    with pytest.raises(InputError, match="--force"):
        run("generate demo --out ads")
    run("generate advertising --out ads --edges 60 --force")
    assert Path("ads/arrivals.csv").read_bytes() == log


def test_a_plan_file_stands_in_for_its_market_under_any_name():
    made = json.loads(run("plan ads --policy ew --seed 3 --out ads.plan --json"))
    assert (made["market"], made["policy"], made["guarantee"]) == ("ads", "ew", 0.704)
    assert made["plan"] == Plan.read("ads.plan").hash
    assert json.loads(run("plan ads.plan --name eu --json")) == made | {"market": "eu"}
    assert made["plan"] in run("plan ads.plan --policy ew --seed 3")
    for option in ("--policy sm", "--seed 0", "--backfill"):
        with pytest.raises(InputError, match="finished plan"):
            run(f"plan ads.plan {option}")


@pytest.mark.slow
def test_another_process_writes_the_same_bytes():
    run("plan ads --policy ew --out here.plan")
    assert run_command("plan", "ads", "--policy", "ew", "--out", "there.plan").returncode == 0
    assert Path("here.plan").read_bytes() == Path("there.plan").read_bytes()


def test_a_misfit_is_one_message_and_leaves_the_old_plan(run_main):
    Path("ads.plan").write_text("old")
    result = run_main("plan", "ads", "--policy", "vw", "--out", "ads.plan")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert "Policy ew fits" in result.stderr
    assert Path("ads.plan").read_text() == "old"


def test_auto_prints_what_it_chose_by():
    text, made = run("plan ads --out ads.plan"), Plan.read("ads.plan")
    chosen = next(entry for entry in made.comparison if entry.policy == made.policy)
    assert f"{chosen.value / made.lp_value:.4f} ± {chosen.ci95 / made.lp_value:.4f}" in text
    assert f"{made.policy} (chosen)" in text
    assert all(f"{entry.value:,.2f}" in text for entry in made.comparison)


def test_publishing_warns_of_a_market_without_a_period_length(broker, caplog):
    options = f"--policy sm --broker {broker} --prefix {uuid.uuid4().hex}. --partitions 1"
    run("generate advertising --out daily --edges 60 --daily")
    assert "Published" in run(f"plan daily {options}")
    assert "period length" not in caplog.text
    run(f"plan ads {options}")
    assert "market 'ads' has no period length" in caplog.text
