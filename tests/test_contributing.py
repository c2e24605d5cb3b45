"""CONTRIBUTING.md must be true. Its recipes are followed on a copy of the project."""

import json
import re
import shutil
import subprocess

import pytest

from stream_matcher import InputError, Market, Plan
from tests.support import ROOT, users_environment

PAGE = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
RECIPE = PAGE.partition("## Adding a policy")[2]
MODULE_PATH, MODULE = re.search(r"Save this as `(.+)`:\s+```python\n((?s:.*?))```", RECIPE).groups()
REGISTRY_PATH, ENTRY = re.search(r"`REGISTERED`, in `(.+)`:\s+```text\n(.+\n)```", RECIPE).groups()
COMMANDS = re.search(r"```sh\n((?s:.*?))```", RECIPE)[1]
ERROR = re.search(r"the field or the line:\s+```text\n(.+)", RECIPE)[1]
FIELD_RECIPE = PAGE.partition("## Adding a field")[2]
FIELD_PATH = re.search(r"Both lines go in `(.+?)`", FIELD_RECIPE)[1]
IN_EVENT, IN_TABLE, IN_RULE = re.findall(r"```python\n(.+\n)```", FIELD_RECIPE)


@pytest.fixture
def project(tmp_path):
    for folder in ("stream_matcher", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / MODULE_PATH).write_text(MODULE)
    registry = tmp_path / REGISTRY_PATH
    registry.write_text(registry.read_text().replace("\n}\n", f"\n{ENTRY}}}\n", 1))
    return tmp_path


def run(commands, project):
    return subprocess.run(
        ["bash", "-ec", commands],
        cwd=project,
        env=users_environment() | {"PYTHONPATH": str(project)},
        capture_output=True,
        text=True,
        timeout=300,
    )


@pytest.mark.slow
def test_the_pages_policy_is_planned_stored_and_replayed(project):
    done = run(f"{COMMANDS.rstrip()} --decisions decisions.jsonl", project)
    assert done.returncode == 0, done.stderr
    assert re.search(r"^Policy +reserve$", done.stdout, re.MULTILINE)

    lines = (project / "decisions.jsonl").read_text().splitlines()
    decisions = [json.loads(line) for line in lines]
    assert {decision["plan"] for decision in decisions} == {
        re.search(r"^Plan +(\w+)$", done.stdout, re.MULTILINE)[1]
    }
    matched = {decision["advertiser"] for decision in decisions} - {None}
    assert matched == set(Market.read(project / "examples/news").advertisers)
    assert any(decision["reason"] == "declined" for decision in decisions)  # as greedy never does

    with pytest.raises(InputError, match="policy 'reserve', which this release lacks") as refusal:
        Plan.read(project / "reserve.plan")
    assert "corrupt" not in str(refusal.value)


@pytest.mark.slow
def test_a_typo_gives_the_pages_message_and_no_plan(project):
    (project / MODULE_PATH).write_text(MODULE.replace("graph.weight", "graph.wieght"))
    done = run(COMMANDS, project)
    assert done.returncode == 2
    assert ERROR in done.stderr
    assert len(done.stderr.splitlines()) <= 3
    assert not (project / "reserve.plan").exists()


@pytest.mark.slow
def test_the_pages_field_reaches_the_rule_from_every_source_and_is_recorded(project):
    model = project / FIELD_PATH
    text = re.sub(r"(?s)(class Impression\(.*?\n)(?=\n\n)", rf"\1{IN_EVENT}", model.read_text())
    model.write_text(re.sub(r"(?s)(\nOPTIONAL_NUMBERS.*?\n)(?=})", rf"\1{IN_TABLE}", text))
    the_if = "            if is_worth_it"
    (project / MODULE_PATH).write_text(MODULE.replace(the_if, IN_RULE + the_if))
    (project / "tests").symlink_to(ROOT / "tests")

    done = run("python -m tests.field_journey", project)
    assert done.returncode == 0, done.stderr
    paths = ["python", "worker", "--field", "recorded.csv", "recorded.jsonl"]
    assert json.loads(done.stdout) == {path: ["a", "a", None] for path in paths}


def test_the_paths_and_targets_on_the_page_exist():
    quoted = re.findall(r"`((?:stream_matcher|tests|benchmarks|\.ci)/[\w/.]*)`", PAGE)
    linked = re.findall(r"\]\(([^)#]+)", PAGE)
    assert {path for path in quoted + linked if not (ROOT / path).exists()} == {MODULE_PATH}
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert set(re.findall(r"`make (\w+)", PAGE)) <= set(targets)
