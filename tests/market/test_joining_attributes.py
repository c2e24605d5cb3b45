"""Every source of impressions must make the same type from the same attributes."""

import json

import pytest

from stream_matcher import Market, Matcher, plan
from stream_matcher.logs.reading import read_log
from stream_matcher.tables.options import FileOptions
from tests.service import in_process
from tests.small_markets import tiny_plan

SHEET = [
    {"advertiser": "recipes", "page": "food/recipes", "cpm": 5, "capacity": 99},
    {"advertiser": "apps", "device": "phone", "cpm": 3, "capacity": 99},
    {"advertiser": "any", "cpm": 1, "capacity": 99},
]
VALUES = [("food/recipes", "tv"), ("cars/used", "phone"), ("a/b/c", "x/y"), ("home", "phone")]
JOINED = "site.path+ua"


@pytest.fixture(scope="module")
def made():
    market = Market.from_rows(SHEET, rates={"home/tv": 9}, name="m", attributes=["page", "device"])
    return plan(market, policy="greedy")


def test_python_a_worker_and_a_log_agree_on_values_with_a_slash(made, tmp_path):
    flat = [{"page": page, "device": device} for page, device in VALUES]
    nested = [{"site": {"path": page}, "ua": device} for page, device in VALUES]
    expected = [Matcher(made).decide(**attributes) for attributes in flat]
    assert [decision.advertiser for decision in expected] == ["recipes", "apps", "any", "apps"]

    for records, spellings in (flat, {}), (nested, {"type": JOINED}):
        streamed = in_process.decide(records, made, market="m", fields=spellings).live
        assert [(d.type, d.advertiser) for d in streamed] == [
            (d.type, d.advertiser) for d in expected
        ]
        (log := tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, records)))
        batches = read_log(log, made.market, FileOptions(columns=spellings))
        assert [name for batch in batches for name in batch.types] == [d.type for d in expected]


def test_a_market_with_no_attributes_escapes_nothing():
    record = {"site": {"path": "cars/used"}, "ua": "phone"}
    writes = in_process.decide(
        [record], tiny_plan({"a": 1}), market="tiny", fields={"type": JOINED}
    )
    assert [decision.type for decision in writes.live] == ["cars/used/phone"]


def test_the_field_that_routers_add_means_nothing_in_a_producers_record(made):
    records = [{"type": "home/phone", "@type_parts": parts} for parts in (5, ["a", "b"])]
    writes = in_process.decide(records, made, market="m")
    assert [decision.type for decision in writes.live] == ["home/phone"] * 2
