"""`billing`, `explain` and `status` on real Kafka. One worker serves them all."""

import csv
import json
from datetime import date
from decimal import Decimal

import pytest
from confluent_kafka.admin import NewPartitions

from stream_matcher import Market, plan
from stream_matcher.service.client.billing import read_bill
from stream_matcher.service.client.publish import retire
from stream_matcher.service.layout import shard_of
from tests.service.harness import Site, eventually

SHARDS = 3
ROWS = [
    {"advertiser": "=sure", "type": "a", "weight": 0.1, "capacity": 100},
    {"advertiser": "click", "type": "b", "weight": 0.7, "probability": 0.5, "capacity": 100},
]


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    with Site(broker, tmp_path_factory.mktemp("site"), partitions=SHARDS) as site:
        site.create_topic("matches", 1)
        site.create_topic("settlements", 1)
        site.worker = site.start_worker()
        yield site


def run_days(site, name, days, clicks=2):
    """Each day has three matches and two offers, of which `clicks` succeed."""
    site.publish(plan(Market.from_rows(ROWS, name=name, period="1d", offer_timeout="1h"), "greedy"))
    for day in days:
        events = [
            {"market": name, "id": f"{day}/{n}", "type": kind, "time": f"2026-03-0{day}T12:00Z"}
            for n, kind in enumerate("bbaaa")
        ]
        site.send(events, partition=0)
        site.decisions(1, market=name, id=f"{day}/4")
        if clicks:
            outcomes = [{"market": name, "id": e["id"], "success": True} for e in events[:clicks]]
            site.send(outcomes, "outcomes", partition=0)
            site.tail("settlements").wait_for(1, market=name, id=outcomes[-1]["id"])


def rows_of(days, clicks=2):
    each = [("=sure", 3, Decimal("0.3")), ("click", clicks, clicks * Decimal("0.7"))]
    return [(date(2026, 3, day), *row) for day in days for row in each]


def trim_before(site, topic, name, id):
    (message,) = [
        message
        for message in site.tail(topic).messages
        if {"market": name, "id": id}.items() <= json.loads(message.value()).items()
    ]
    site.delete_records(topic, message.offset(), message.partition())


def test_billing_gives_exact_rows_of_committed_matches_alone(site, tmp_path):
    run_days(site, "shop", [1, 2, 3], clicks=1)
    run_days(site, "shop-2", [2])
    undone = site.producer(**{"transactional.id": f"{site.prefix}undone"})
    undone.init_transactions()
    undone.begin_transaction()
    site.send(site.decisions(1, market="shop", status="matched"), "matches", undone)
    undone.abort_transaction()
    site.send([{"market": "shop", "note": "not a decision"}], "matches")

    out = tmp_path / "bill.csv"
    options = ["--market", "shop", "--from", "2026-03-02", "--to", "2026-03-02", "--out", out]
    result = site.run("billing", *options, "--json")
    assert "warning" not in result.stderr
    assert json.loads(result.stdout) == {
        "market": "shop",
        "rows": [
            {"date": "2026-03-02", "advertiser": "=sure", "matches": 3, "value": 0.3},
            {"date": "2026-03-02", "advertiser": "click", "matches": 1, "value": 0.7},
        ],
        "complete": True,
        "cut_through": None,
        "pending_offers": 1,
    }
    assert list(csv.reader(out.read_text().splitlines())) == [
        ["date", "advertiser", "matches", "value"],
        ["2026-03-02", "'=sure", "3", "0.3"],
        ["2026-03-02", "click", "1", "0.7"],
    ]
    retire(site.connection, "shop")
    site.tail("settlements").wait_for(3, market="shop", reason="retired")
    assert "12 matches, with a value of 3.00" in site.run("billing", "--market", "shop").stdout
    misspelt = site.run("billing", "--market", "shpo")
    assert (misspelt.returncode, "'shpo'" in misspelt.stderr) == (1, True)


def test_billing_says_when_retention_has_cut_into_the_range_and_only_then(site):
    def cut_through(first_day):
        cut = read_bill(site.connection, "old", date(2026, 3, first_day)).cut_through
        return cut and cut.day

    run_days(site, "old", [1, 2, 3, 4])
    run_days(site, "old", [5], clicks=0)
    trim_before(site, "matches", "old", "2/0")
    assert (cut_through(1), cut_through(2)) == (1, None)
    trim_before(site, "matches", "old", "2/3")
    assert (cut_through(2), cut_through(3)) == (2, None)
    trim_before(site, "settlements", "old", "3/1")
    assert (cut_through(3), cut_through(4)) == (3, None)
    site.delete_records("settlements")
    assert (cut_through(4), cut_through(5)) == (4, None)  # whose offers are pending

    result = site.run("billing", "--market", "old", "--json")
    assert "retention" in result.stderr
    assert (
        json.loads(result.stdout).items()
        >= {"complete": False, "cut_through": "2026-03-04"}.items()
    )
    site.delete_records("matches")
    assert cut_through(5)


def test_billing_follows_a_market_to_another_partition(site):
    name = next(name for name in map("moved-{}".format, range(99)) if shard_of(name, SHARDS) == 1)
    run_days(site, name, [1])
    topic = site.prefix + "matches"
    site.admin.create_partitions([NewPartitions(topic, 2)])[topic].result(30)
    eventually(lambda: len(site.admin.list_topics(topic, 30).topics[topic].partitions) == 2)
    site.worker.stop()
    site.worker = site.start_worker()
    site.forget_tail("matches")
    run_days(site, name, [2])
    assert {message.partition() for message in site.tail("matches").messages} == {0, 1}
    bill = read_bill(site.connection, name, date(2026, 3, 1))
    assert (bill.rows, bill.cut_through) == (rows_of([1, 2]), None)
    site.delete_records("matches", partition=0)
    assert read_bill(site.connection, name, date(2026, 3, 1)).cut_through == date(2026, 3, 1)


def test_explain_and_status_say_why_a_campaign_is_behind(site, tmp_path):
    flight = {"total_budget": 10, "start": "2026-03-01", "end": "2026-03-10"}
    rows = [
        {"advertiser": "=low", "country": "US", "weight": 0.125} | flight,
        {"advertiser": "high", "country": "US|CA", "weight": 0.3, "budget": 6},
    ]
    market = Market.from_rows(
        rows, rates={"US": 20}, name="why", period="1d", attributes=["country"]
    )
    site.publish(plan(market, "greedy"))
    event = {"market": "why", "country": "US", "time": "2026-03-03T12:00Z"}
    site.send([event] * 21 + [event | {"time": "2026-03-04T12:00Z"}] * 10, partition=0)
    site.decisions(31, market="why")

    def explain(*fields):
        return site.run("explain", "--market", "why", "time=2026-03-04T13:00Z", *fields)

    found = json.loads(explain("country=US", "--json").stdout)
    verdicts = [(row["advertiser"], row["verdict"]) for row in found["advertisers"]]
    assert (found["winner"], verdicts) == ("high", [("high", "wins"), ("=low", "outbid")])
    assert (
        "=low (rule): its rule for country, 'US', does not take 'CA'." in explain("type=CA").stdout
    )
    misspelt = explain("contry=US")
    assert (misspelt.returncode, "Should it be 'country'?" in misspelt.stderr) == (2, True)

    out = tmp_path / "spend.csv"
    assert "=low is behind: others outbid it." in site.run("status", "--market", "why").stdout
    status = json.loads(site.run("status", "--market", "why", "--out", out, "--json").stdout)
    assert status["markets"][0]["impressions"] == 10
    assert [row["cause"] for row in status["advertisers"]] == ["outbid", None]
    assert out.read_text() == "advertiser,total_value,total_matches\n'=low,0.1250,1\n"
    adjusted = site.run("adjust", out, "--market", "why")
    assert (adjusted.returncode, adjusted.stderr) == (0, "")
    assert json.loads(site.run("status", "--market", "why", "--json").stdout) == status
