import enum
import re
import subprocess
import sys
import typing

import pytest
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models import dashboard

from stream_matcher.service.planner.metrics import JobMetric
from stream_matcher.service.worker.monitoring.metrics import Metric
from tests.deploy.files import DASHBOARD, DEPLOY, QUERIES, RULES, read_yaml
from tests.support import ROOT, find_tool

ALERTS = [rule for rule in RULES if "alert" in rule]


def check_against_model(written, model, where="dashboard"):
    """Grafana's models come from its schema. They drop unknown keys, but check no value."""
    if isinstance(written, list):
        for index, pair in enumerate(zip(written, model, strict=True)):
            check_against_model(*pair, f"{where}[{index}]")
    elif hasattr(model, "to_json"):
        scope = vars(sys.modules[type(model).__module__])
        for name, hint in typing.get_type_hints(type(model), scope).items():
            value = getattr(model, name)
            assert value is None or has_type(value, hint), f"{where}.{name} is {value!r}"
        known = model.to_json()
        for key, value in written.items():
            assert key in known or value is None, f"{where} has no key {key}"
            check_against_model(value, known.get(key), f"{where}.{key}")


def has_type(value, hint):
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Union:
        return any(has_type(value, argument) for argument in arguments)
    if origin is typing.Literal:
        return value in arguments
    if origin is list:
        return isinstance(value, list) and all(has_type(item, *arguments) for item in value)
    if isinstance(hint, enum.EnumType):
        return value in list(hint)
    return isinstance(value, (int, float) if hint is float else origin or hint)


def check_dashboard(written):
    register_default_plugins()
    check_against_model(written, dashboard.Dashboard.from_json(written))


def test_the_dashboard_fits_grafanas_schema():
    check_dashboard(DASHBOARD)
    ids = [panel["id"] for panel in DASHBOARD["panels"]]
    assert len(ids) == len(set(ids))


@pytest.mark.parametrize(
    "mistake",
    [
        {"gridPos": {"h": "4", "w": 4, "x": 0, "y": 0}},
        {"options": {"colorMode": "rainbow"}},
        {"fieldConfig": {"defaults": {"units": "s"}}},
        {"targets": [{"refId": "A", "expression": "up"}]},
    ],
)
def test_the_schema_check_finds_a_mistake(mistake):
    with pytest.raises(AssertionError):
        check_dashboard(DASHBOARD | {"panels": [DASHBOARD["panels"][1] | mistake]})


@pytest.mark.parametrize("query", [*QUERIES, *(rule["expr"] for rule in RULES)])
def test_queries_name_only_metrics_and_labels_of_the_catalogue(query):
    labels = {metric.exported_name: metric.value.labels for metric in (*Metric, *JobMetric)}
    for name, selector in re.findall(r"(?<!:)\b(stream_matcher_\w+)({.*?})?", query):
        assert {*re.findall(r"(\w+)[=!]", selector)} <= {*labels[name.removesuffix("_bucket")]}


def test_each_alert_fires_and_healthy_traffic_is_quiet():
    tests_file = DEPLOY / "prometheus/alerts_test.yml"
    subprocess.run([find_tool("promtool"), "test", "rules", tests_file], check=True)
    cases = [
        case for test in read_yaml(tests_file)["tests"] for case in test.get("alert_rule_test", [])
    ]
    assert {c["alertname"] for c in cases if c["exp_alerts"]} == {a["alert"] for a in ALERTS}


def test_each_alert_says_what_to_do_and_is_in_the_manual():
    manual = (ROOT / "docs/guides/operations.md").read_text()
    for alert in ALERTS:
        assert alert["annotations"]["action"]
        assert alert["alert"].removeprefix("StreamMatcher") in manual
