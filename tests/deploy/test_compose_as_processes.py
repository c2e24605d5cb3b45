"""Runs our compose services as plain processes, under a real Prometheus.

Only what a container would have of its own is replaced: host names, ports and mounted paths.
"""

import json
import re
import shutil
import subprocess
import time
from contextlib import ExitStack
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest
from confluent_kafka import Producer

from stream_matcher.local import Broker, free_port
from stream_matcher.local.tether import TetheredProcess
from stream_matcher.local.worker import answers_ok
from tests.deploy.files import DASHBOARD, DEPLOY, QUERIES, SERVICES
from tests.service.harness import eventually
from tests.support import ROOT, find_tool, users_environment

PORTS = {"worker-1": "6066", "worker-2": "6066", "planner": "6067"}
GRAFANA_VARIABLES = {"$market": "news", "$__range": "15m", "$__rate_interval": "1m"}


class Stack:
    def __init__(self, folder, broker, exits):
        self.folder, self.broker, self.exits = folder, broker, exits
        self.ports = {name: free_port() for name in (*PORTS, "prometheus")}
        self.processes = {}

    def localise(self, name, text):
        replacements = {"kafka:19092": self.broker, "0.0.0.0": "127.0.0.1"}
        if name in PORTS:
            replacements[PORTS[name]] = str(self.ports[name])
        for volume in SERVICES[name].get("volumes", []):
            source, target, _ = re.sub(r"\$\{\w+:-(.*)\}", r"\1", volume).split(":")
            replacements[target] = str(ROOT / source)
        return re.sub("|".join(map(re.escape, replacements)), lambda m: replacements[m[0]], text)

    def spawn(self, name, command, environment=None):
        self.processes[name] = TetheredProcess(command, self.folder / f"{name}.log", environment)
        self.exits.callback(self.processes[name].kill)
        return self.processes[name]

    def start(self, name):
        service = SERVICES[name]
        own = {key: self.localise(name, value) for key, value in service["environment"].items()}
        command = [self.localise(name, word) for word in service["command"]]
        return self.spawn(name, command, users_environment() | own)

    def is_healthy(self, name):
        assert self.processes[name].running, self.processes[name].output()
        check = [self.localise(name, word) for word in SERVICES[name]["healthcheck"]["test"][1:]]
        return subprocess.run(check, env=users_environment(), capture_output=True).returncode == 0

    def start_prometheus(self):
        config = (DEPLOY / "prometheus/prometheus.yml").read_text()
        for name, port in PORTS.items():
            config = config.replace(f"{name}:{port}", f"127.0.0.1:{self.ports[name]}")
        (self.folder / "prometheus.yml").write_text(
            re.sub(r"interval: \w+", "interval: 1s", config)
        )
        shutil.copy(DEPLOY / "prometheus/alerts.yml", self.folder)
        command = [find_tool("prometheus"), f"--config.file={self.folder / 'prometheus.yml'}"]
        command += [f"--storage.tsdb.path={self.folder / 'samples'}"]
        self.spawn(
            "prometheus", [*command, f"--web.listen-address=127.0.0.1:{self.ports['prometheus']}"]
        )

    def query(self, expression):
        """The series that have a number as their value."""
        for variable, value in GRAFANA_VARIABLES.items():
            expression = expression.replace(variable, value)
        url = f"http://127.0.0.1:{self.ports['prometheus']}/api/v1/query"
        with urlopen(f"{url}?{urlencode({'query': expression})}") as response:
            series = json.load(response)["data"]["result"]
        return [each for each in series if each["value"][1] != "NaN"]

    def send(self, *records):
        producer = Producer({"bootstrap.servers": self.broker})
        for record in records:
            producer.produce("impressions", json.dumps(record))
        assert producer.flush(30) == 0


def kafka_properties():
    """The compose broker's settings, but for its addresses and its place."""
    return {
        key.removeprefix("KAFKA_").lower().replace("_", "."): value
        for key, value in SERVICES["kafka"]["environment"].items()
        if not re.search("LISTENER|QUORUM|NODE_ID|LOG_DIRS", key)
    }


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    find_tool("prometheus")
    with ExitStack() as exits:
        broker = exits.enter_context(Broker(properties=kafka_properties()))
        stack = Stack(tmp_path_factory.mktemp("compose"), broker.address, exits)
        stack.start_prometheus()
        for name in PORTS:
            stack.start(name)
        eventually(lambda: all(map(stack.is_healthy, PORTS)), patience_s=180)
        eventually(lambda: answers_ok(stack.ports["prometheus"], "/-/ready"))
        # Some periods from the past, so that nobody waits a minute for one to end.
        for minutes_ago in (3, 2, 1):
            time_s = time.time() - 60 * minutes_ago
            stack.send(*[{"market": "news", "type": "front/mobile", "time": time_s}] * 100)
            decided = 100 * (4 - minutes_ago)
            query = f"sum(stream_matcher_impressions_total) == {decided}"
            eventually(lambda query=query: stack.query(query))
        stack.start("traffic")
        yield stack


def test_the_traffic_is_matched(stack):
    matched = 'sum(stream_matcher_impressions_total{market="news", status="matched"})'
    before = stack.query(matched)[0]["value"][1]
    eventually(lambda: stack.query(f"{matched} > {before}"))
    assert stack.query('count(up{job="stream-matcher"} == 1) == 2')


def test_the_planner_is_scraped_and_sets_how_long_a_plan_lasts(stack):
    eventually(lambda: stack.query("market:stream_matcher_plan_lifetime_seconds == 720"))
    assert stack.query('stream_matcher_planner_fresh_timestamp_seconds{market="news"}')


# The market `news` has no flight, so the tests of campaigns read the pace.
@pytest.mark.parametrize("query", [query for query in QUERIES if "pace_ratio" not in query])
def test_a_query_of_the_dashboard_returns_data(stack, query):
    eventually(lambda: stack.query(query), patience_s=30)


def test_the_selector_offers_the_market(stack):
    (variable,) = [each for each in DASHBOARD["templating"]["list"] if each["name"] == "market"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    assert {series["metric"][label] for series in stack.query(metric)} == {"news"}


def test_the_first_dead_letter_raises_the_only_alert(stack):
    assert not stack.query('ALERTS{alertstate="firing"}')
    stack.send(["no impression"])
    (alert,) = eventually(lambda: stack.query('ALERTS{alertstate="firing"}'))
    assert alert["metric"]["alertname"] == "StreamMatcherDeadLetters"


def test_the_services_stop_cleanly(stack):
    for name in ("traffic", *PORTS):
        stack.processes[name].stop(grace_s=30)
        assert stack.processes[name].wait() == 0, stack.processes[name].output()
