"""A sheet of campaigns on real Kafka: attributes in, limits kept through a crash, and `status`."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from stream_matcher import Matcher, plan
from stream_matcher.times.grammar import parse_time
from tests.campaign_sheets import sheet_market
from tests.service.harness import Site, eventually
from tests.service.in_process import causes, decide, seen
from tests.small_markets import tiny_plan


def event(**fields):
    return {"market": "site", "id": "a"} | fields


@pytest.mark.parametrize("neighbours", [[], [event(type="CA/tv")], [b"{"]], ids=len)
@pytest.mark.parametrize(
    ("fields", "combination"),
    [
        ({"country": "NA", "device": "mobile"}, "NA/mobile"),
        ({"country": None, "device": 4}, "/4"),
        ({"country": "US"}, "US/"),
        ({"country": "US", "device": "a/b"}, "US/a%2Fb"),
        ({"type": "US/tv", "country": "DE", "device": "mobile"}, "US/tv"),
    ],
)
def test_an_impression_s_type_is_its_attributes_whatever_shares_its_batch(
    fields, combination, neighbours
):
    writes = decide([event(**fields), *neighbours], plan(sheet_market(), "greedy"))
    assert next(iter(writes.live)).type == combination


def test_attributes_are_found_beside_mapped_fields():
    record = {"market": "site", "key": "k", "country": "US", "device": "tv"}
    writes = decide([record], plan(sheet_market(), "greedy"), fields={"id": "key"})
    assert seen(writes) == [("k", "site", "US/tv")]


def test_joined_fields_are_escaped_as_attributes_are():
    records = [{"market": "site", "geo": "US", "kind": kind} for kind in ("a/b", "tv")]
    writes = decide(records, plan(sheet_market(), "greedy"), fields={"type": "geo+kind"})
    assert [decision.type for decision in writes.live] == ["US/a%2Fb", "US/tv"]


def test_a_record_with_no_attribute_at_all_is_a_dead_letter():
    writes = decide([event(geo={"country": "US"})], plan(sheet_market(), "greedy"))
    assert "--field type=country+device" in causes(writes)[0]


def test_totals_survive_a_crash_and_a_new_plan_and_status_shows_them(broker, tmp_path):
    start = datetime(2026, 3, 27, 12, tzinfo=UTC)
    events = [
        event(
            id=str(n),
            country=["US", "NA", "JP"][n % 3],
            device=["mobile", "desktop"][n % 2],
            time=parse_time(start + timedelta(minutes=10 * n)),
        )
        for n in range(600)
    ]
    first, second = (plan(sheet_market(), policy) for policy in ("greedy", "sm"))
    matcher, expected = Matcher(first), []
    with Site(broker, tmp_path, partitions=2) as site:
        assert json.loads(site.run("status", "--json").stdout) == {"markets": [], "advertisers": []}
        site.publish(tiny_plan({"a": 3}))
        for made, part in (first, events[:250]), (second, events[250:]):
            worker = site.start_worker("--session-timeout", 2)
            site.publish(made)
            matcher.switch(made)
            site.send(part, partition=0)
            for e in part:
                decision = matcher.decide(
                    f"{e['country']}/{e['device']}", id=e["id"], time=e["time"]
                )
                expected.append((decision.id, decision.advertiser, decision.value))
            live = site.decisions(len(expected))
            if made is first:
                worker.kill()
        assert [(d["id"], d["advertiser"], d["value"]) for d in live] == expected

        def value_of(advertiser, decisions):
            return pytest.approx(
                sum(d["value"] for d in decisions if d["advertiser"] == advertiser)
            )

        recoveries = worker.metric("recoveries_total")
        status = json.loads(site.run("status", "--json").stdout)
        assert [(m["market"], m["period"]) for m in status["markets"]] == [
            ("site", live[-1]["period"]),
            ("tiny", None),
        ]
        air = status["advertisers"][0]
        assert (air["total_value"], air["total_budget"]) == (value_of("air", live), 1.1)
        assert " of 1.10" in site.run("status", "--market", "site").stdout
        assert site.run("status", "--market", "other").returncode == 1
        assert worker.metric("recoveries_total") == recoveries

        assert worker.metric("advertiser_value_total", advertiser="air") == value_of(
            "air", live[250:]
        )
        assert worker.metric("advertiser_used_ratio", advertiser="air") == pytest.approx(
            air["total_value"] / 1.1
        )
        assert 0.88 < air["total_value"] <= 1.1  # what was due, and what may be spent
        assert worker.metric("advertiser_pace_ratio", advertiser="air") == air["pace"] == 1
        assert (
            0 < eventually(lambda: worker.metric("competitive_ratio", benchmark="hindsight")) <= 1
        )
