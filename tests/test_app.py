"""The service as a Faust user meets it: the command, sinks, sensors, pages and the table."""

import json
import os
import subprocess

import pytest

from stream_matcher.local import free_port
from tests.service.harness import FAUST, PATIENCE_S, Site, eventually
from tests.small_markets import tiny_plan
from tests.support import ROOT

UNRULY_APP = """
import time

import faust

from examples.faust_app import app, decide, markets


def raise_always(decisions):
    decisions.clear()
    raise RuntimeError("the database is down")


def never_return(decisions):
    time.sleep(3600)


class RaisingSensor(faust.Sensor):
    def on_stream_event_in(self, *arguments):
        raise RuntimeError("the dashboard is down")

    on_commit_initiated = on_stream_event_in


decide.add_sink(raise_always)
decide.add_sink(never_return)
app.sensors.add(RaisingSensor())


@app.page("/forget/")
async def forget(view, request):
    try:
        del markets["tiny"]
    except TypeError as error:
        return view.text(str(error))
"""


def run_faust(*arguments, app="stream_matcher.app", **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("STREAM_MATCHER_")}
    return subprocess.run(
        [*FAUST, "-A", app, *arguments],
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
        env=environment | variables,
    )


@pytest.mark.slow
def test_faust_lists_the_agents_with_their_topics_and_the_table():
    listed = run_faust(
        "--json", "agents", STREAM_MATCHER_BROKER="kafka:1", STREAM_MATCHER_PREFIX="a."
    )
    assert {agent["name"]: agent["topic"] for agent in json.loads(listed.stdout)} == {
        "@route": "a.impressions, a.outcomes",
        "@decide": "a.stream-matcher-routed",
    }
    assert [table["name"] for table in json.loads(run_faust("--json", "tables").stdout)] == [
        "markets"
    ]


@pytest.mark.slow
def test_faust_worker_names_a_missing_or_bad_variable():
    failed = run_faust("worker", STREAM_MATCHER_PORT=str(free_port()))
    assert failed.returncode != 0
    assert "set STREAM_MATCHER_BROKER" in failed.stdout + failed.stderr
    failed = run_faust("worker", STREAM_MATCHER_PORT="many")
    assert failed.returncode != 0
    assert "STREAM_MATCHER_PORT" in failed.stderr


@pytest.mark.slow
def test_an_agent_that_would_never_get_a_record_is_refused(tmp_path):
    (tmp_path / "clicks.py").write_text(
        "from stream_matcher.app import app\n"
        "@app.agent(app.topic('clicks'))\n"
        "async def count(clicks):\n"
        "    async for _ in clicks: pass\n"
    )
    failed = run_faust(
        "worker",
        app="clicks",
        PYTHONPATH=os.pathsep.join([str(tmp_path), str(ROOT)]),
        STREAM_MATCHER_BROKER=f"127.0.0.1:{free_port()}",
        STREAM_MATCHER_PORT=str(free_port()),
    )
    assert failed.returncode != 0
    assert "clicks.count needs Faust's own consumer" in failed.stdout + failed.stderr


def test_the_examples_additions_work_beside_sinks_and_sensors_that_fail(broker, tmp_path):
    (tmp_path / "unruly.py").write_text(UNRULY_APP)
    sunk = tmp_path / "decisions.jsonl"
    with Site(broker, tmp_path) as site:
        site.publish(tiny_plan({"a": 3}))
        worker = site.start_faust_worker(
            "unruly",
            PYTHONPATH=os.pathsep.join([str(tmp_path), str(ROOT)]),
            DECISIONS_FILE=str(sunk),
        )
        for count in range(1, 6):
            site.send([{"market": "tiny", "type": "t"}], partition=0)
            decisions = site.decisions(count)
        assert [decision["advertiser"] for decision in decisions] == ["a", "a", "a", None, None]

        eventually(lambda: sunk.exists() and sunk.read_text().count("\n") == 5, "five lines")
        assert list(map(json.loads, sunk.read_text().splitlines())) == decisions
        eventually(lambda: worker.metric("sink_missed_decisions_total") == 5)
        assert "the database is down" in worker.log
        assert worker.log.count("RaisingSensor.on_stream_event_in raised") == 2

        assert "read-only" in worker.get("/forget/")[1]
        assert json.loads(worker.get("/spend/tiny/")[1])["spent"] == {"a": 3}
        assert worker.get("/spend/other/")[0] == 404
        assert json.loads(worker.get("/commits/")[1])["commits"] >= 5
        assert worker.get("/healthz")[0] == 200
        assert worker.stop() == 0
