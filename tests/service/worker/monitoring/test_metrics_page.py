import re

from stream_matcher.service.planner.metrics import JobMetric
from stream_matcher.service.worker.monitoring.metrics import Metric
from tests.support import ROOT


def test_the_manual_lists_every_metric_with_its_labels():
    page = (ROOT / "docs/reference/metrics.md").read_text()
    rows = re.findall(r"^\| `([a-z_]+)` \|([^|]*)\|", page, re.MULTILINE)
    listed = {name: tuple(re.findall(r"\w+", labels)) for name, labels in rows}
    assert listed == {metric.name.lower(): metric.value.labels for metric in (*Metric, *JobMetric)}
