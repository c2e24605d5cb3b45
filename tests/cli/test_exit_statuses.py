"""What a script sees of a failure: the status, the cause, and nothing on standard output."""

from pathlib import Path

import pytest

from stream_matcher.local import free_port


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STREAM_MATCHER_BROKER", f"127.0.0.1:{free_port()}")
    Path("edges.csv").write_text("advertiser,type\na,t\n")
    Path("log.csv").write_text("type\n")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("plan missing --json", "missing: No such file"),
        ("plan edges.csv --out log.csv/plan", "log.csv/plan: Not a directory"),
        ("plan edges.csv --tls-key log.csv", "--tls-key needs --tls-cert"),
        ("replay edges.csv log.csv --policy greedy --broker=", "the log has no impressions"),
        ("replay edges.csv log.csv --column colour=x", "--column colour=x"),
        ("replay edges.csv log.csv --encoding hex", "--encoding 'hex'"),
        ("replay edges.csv log.csv --speed nan", "--speed"),
        ("worker --max-time-ahead nan", "--max-time-ahead"),
        ("retire ", "NAME is empty"),
    ],
)
def test_bad_input_or_usage_is_status_2(run_main, line, cause):
    result = run_main(*line.split(" "))
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr
