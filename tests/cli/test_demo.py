import json
import signal
import subprocess
import sys

import psutil
import pytest

from stream_matcher.local import free_port
from tests.service.harness import eventually
from tests.support import has_ended

DEMO = [sys.executable, "-m", "stream_matcher", "demo"]

pytestmark = pytest.mark.kafka


def run_demo(*options):
    run = subprocess.run([*DEMO, "--periods=10", *options], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run


@pytest.fixture
def no_kafka(tmp_path, monkeypatch):
    """Call it to leave the jars nowhere to come from."""

    def cut_off():
        monkeypatch.setenv("STREAM_MATCHER_CACHE_DIR", str(tmp_path))
        monkeypatch.setenv("STREAM_MATCHER_MAVEN_MIRROR", f"http://127.0.0.1:{free_port()}")
        settings = tmp_path / "conf" / "settings.xml"
        settings.parent.mkdir()
        settings.write_text(f"<settings><localRepository>{tmp_path}</localRepository></settings>")
        monkeypatch.setenv("MAVEN_HOME", str(tmp_path))

    return cut_off


@pytest.fixture
def ctrl_c_reaches_children():
    """A shell's background job ignores SIGINT, and its children inherit that, but no handler."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_kafka_and_the_fallback_give_the_same_figures(no_kafka, monkeypatch):
    monkeypatch.setenv("STREAM_MATCHER_PREFIX", "meant-for-another-cluster.")
    streamed = json.loads(run_demo("--json").stdout)
    assert streamed["through"] == "kafka"
    by_policy = {result["policy"]: result for result in streamed["results"]}
    for policy in ("ew", "vw", "sm"):
        assert by_policy[policy]["guarantee"] - 0.015 < by_policy[policy]["lp_ratio"] < 1

    no_kafka()
    fallback = run_demo()
    assert "cannot download" in fallback.stderr
    assert "WITHOUT Kafka" in fallback.stdout
    rows = [line.split()[:4] for line in fallback.stdout.splitlines()]
    for policy, r in by_policy.items():
        assert [policy, f"{r['value']:,.0f}", f"{r['optimum']:,.0f}", f"{r['ratio']:.3f}"] in rows


def test_ctrl_c_leaves_nothing_behind(tmp_path, monkeypatch, ctrl_c_reaches_children):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with subprocess.Popen([*DEMO, "--periods=2000"], stderr=subprocess.PIPE, text=True) as run:
        try:
            assert any("Planning" in line for line in run.stderr)
            children = psutil.Process(run.pid).children(recursive=True)
            assert {"kafka.Kafka", "worker"} <= {word for c in children for word in c.cmdline()}
        finally:
            run.send_signal(signal.SIGINT)
        assert run.stderr.read().split()[-1] == "Aborted!"
    assert run.returncode == 1
    eventually(lambda: all(map(has_ended, children)), patience_s=5)
    assert not list(tmp_path.iterdir())
