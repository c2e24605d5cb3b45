"""No id can steer the terminal, and `--help` loads nothing heavy."""

import json
import logging
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from stream_matcher.cli.output import TerminalLog, progress_bar, visible
from stream_matcher.service.client import live, status
from tests.support import ROOT

ID = "a\x1b[2J\x07\x7f\x9b\u202e\u2028\nz[red]:smile:"
SHOWN = r"a\x1b[2J\x07\x7f\x9b\u202e\u2028\nz[red]:smile:"


def assert_shown(text):
    assert SHOWN in text
    assert text.replace("\n", "").isprintable()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    Path(ID).mkdir()  # which names the market
    Path(ID, "edges.csv").write_text(f'advertiser,type,budget\n"{ID}",t,5\n', "utf-8")
    Path("log.csv").write_text("type\nt\n")


@pytest.mark.parametrize(
    ("line", "times"),
    [
        ("plan ID --policy greedy", 2),
        ("replay ID log.csv --policy greedy", 2),
        ("simulate ID --policy greedy --trials 2 --jobs 1", 1),
        ("estimate ID log.csv --out next", 1),
    ],
)
def test_tables_and_sentences_show_an_id_as_text(run_main, line, times):
    result = run_main(*[word.replace("ID", ID) for word in line.split()])
    assert (result.returncode, result.stdout.count(SHOWN)) == (0, times)
    assert_shown(result.stdout)


def test_status_shows_an_id_as_text(run_main, monkeypatch):
    figures = "capacity budget total_matches total_capacity total_value total_budget pace"
    row = dict.fromkeys(figures.split()) | {"advertiser": ID, "matches": 1, "value": 1.0}
    market = {"market": ID, "plan": "p", "policy": ID, "published": "now", "period": None}
    row |= {"cause": "outbid", "detail": "others outbid it"}
    monkeypatch.setattr(live, "read_live_markets", lambda *_: [SimpleNamespace(name=ID)])
    monkeypatch.setattr(status, "describe", lambda _: market | {"advertisers": [row]})
    text = run_main("status", "--broker", "127.0.0.1:1").stdout
    assert text.count(SHOWN) == 4
    assert_shown(text)


def test_json_keeps_the_true_value(run_main):
    text = run_main("replay", ID, "log.csv", "--policy", "greedy", "--json").stdout
    result = json.loads(text)
    assert result["market"] == result["advertisers"][0]["advertiser"] == ID
    assert text.rstrip().isprintable()


def test_a_warning_and_an_error_take_one_line_each(run_main):
    Path(ID, "market.toml").write_text("colour = 1")
    Path(ID, "edges.csv").write_text(f'advertiser,type,weight\na,t,"{ID}"\n', "utf-8")
    warning, error = run_main("plan", ID).stderr.splitlines()
    assert warning.startswith(f"warning: {SHOWN}") and error.startswith(f"error: {SHOWN}")
    assert_shown(warning + error)


def test_a_mistake_of_usage_shows_a_column_as_text(run_main):
    assert_shown(run_main("plan", ID, f"--column={ID}=a", f"--column={ID}=b").stderr)


def test_a_progress_bar_shows_an_id_as_text(capsys):
    with progress_bar(f"Recording {ID}", 1) as advance:
        advance(1)
    assert_shown(capsys.readouterr().err)


def test_under_the_worker_s_formatter_only_a_traceback_takes_more_lines():
    handler = TerminalLog()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    failure = ValueError, ValueError("\x1b[2J"), None
    record = logging.makeLogRecord({"msg": "of %s", "args": (ID,), "exc_info": failure})
    message, traceback = handler.format(record).split("\n")
    assert message.endswith(f" of {SHOWN}")
    assert traceback == r"ValueError: \x1b[2J"


def test_an_honest_name_stays_as_it_is():
    name = "Café\u00a0東京 می\u200cخواهم 👩\u200d💻 C:\\ads"
    assert visible(name) == name


def test_what_the_terminal_cannot_encode_is_shown_as_an_escape():
    Path("edges.csv").write_text("advertiser,type,budget\n東京,t,5\n", "utf-8")
    only_ascii = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "stream_matcher", "plan", "edges.csv"]
    text = subprocess.check_output(command, env=os.environ | only_ascii, encoding="ascii")
    assert r"\xb1" in text and r"\u6771\u4eac" in text


def test_no_command_prints_past_the_output_module():
    sources = (ROOT / "stream_matcher/cli").glob("*.py")
    printing = re.compile(r"\b(s?echo|print|std(out|err)\.write)\(")
    assert [path.name for path in sources if printing.search(path.read_text())] == ["output.py"]


@pytest.mark.parametrize("line", ["replay --help", "--help"])
def test_the_help_loads_nothing_heavy(line):
    command = [sys.executable, "-X", "importtime", "-m", "stream_matcher", *line.split()]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert {"click", "numpy", "rich", "aiokafka"} & {*result.stderr.split()} == {"click"}
