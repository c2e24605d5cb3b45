"""`explain` names the right obstacle, agrees with the engine, and spends nothing."""

import random
import re
from collections import Counter

import pytest

from stream_matcher import Market, plan
from stream_matcher.evaluation.explanation import explain
from stream_matcher.logs.single import read_impression
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.rule import has_room
from stream_matcher.times.grammar import parse_time
from tests.campaign_sheets import sheet_market

NOON = "2026-03-01T12:00Z"
FLIGHT = {"start": "2026-03-01", "end": "2026-03-10"}
ROWS = [
    {"advertiser": "abroad", "country": "!US", "weight": 9, "budget": 99},
    {"advertiser": "two rows", "country": "DE|FR", "device": "tv", "weight": 9, "budget": 99},
    {"advertiser": "two rows", "country": "US", "device": "tv", "weight": 9},
    {"advertiser": "early", "weight": 9, "start": "2026-03-01T13:00Z", "end": "2026-03-10"},
    {"advertiser": "over", "weight": 9, "start": "2026-02-01", "end": "2026-02-28"},
    {"advertiser": "capacity", "weight": 8, "capacity": 1},
    {"advertiser": "budget", "weight": 7, "budget": 10},
    {"advertiser": "total_budget", "weight": 6, "total_budget": 7} | FLIGHT,
    {"advertiser": "total_capacity", "weight": 5, "total_capacity": 1} | FLIGHT,
    {"advertiser": "paced", "weight": 4, "total_budget": 50} | FLIGHT,
    {"advertiser": "clicks", "weight": 7, "probability": 0.5, "capacity": 1},
    {"advertiser": "best", "weight": 2, "budget": 99},
    {"advertiser": "cheap", "weight": 0.5, "budget": 99},
]


def start(rows, policy="greedy", **settings):
    return Allocator(plan(Market.from_rows(rows, **settings), policy), feedback=True)


def decide(allocator, **fields):
    (decision,) = allocator.decide(read_impression(allocator.plan.market, fields))
    return decision


def ask(allocator, **fields):
    return explain(allocator.plan, allocator.state, read_impression(allocator.plan.market, fields))


def words(found):
    return {name: verdict.word for name, verdict in found.verdicts.items()}


def test_each_obstacle_has_its_verdict():
    market = start(ROWS, period="1d", attributes=["country", "device"])
    fields = {"country": "US", "device": "phone", "time": NOON}
    for _ in range(6):
        decide(market, **fields)
    found = ask(market, **fields)
    assert (found.winner, found.reason, next(iter(found.verdicts))) == ("best", None, "best")
    own = ["capacity", "budget", "total_budget", "total_capacity", "paced"]
    assert words(found) == dict(zip(own, own, strict=True)) | {
        "abroad": "rule",
        "two rows": "rule",
        "early": "not_started",
        "over": "ended",
        "clicks": "offers_waiting",
        "best": "wins",
        "cheap": "outbid",
    }
    details = {name: verdict.detail for name, verdict in found.verdicts.items()}
    assert details["abroad"] == "its rule for country, '!US', does not take 'US'"
    assert details["two rows"].startswith("its rule for device, 'tv', does not take 'phone' (")
    assert "7 of 10 is spent" in details["budget"]
    assert "spent 4, and may reach 5" in details["paced"]
    assert "'best', by 1.5 in expected value" in details["cheap"]

    tomorrow = words(ask(market, **fields | {"time": "2026-03-02T00:00Z"}))
    assert (tomorrow["early"], tomorrow["paced"], tomorrow["budget"]) == ("wins", *["outbid"] * 2)
    market.lose_totals(parse_time(NOON))
    assert words(ask(market, **fields))["paced"] == "spend_unknown"


def test_a_plain_market_with_numbered_periods_and_retries():
    rows = [{"advertiser": name, "type": name, "capacity": 1} for name in "ab"]
    market = start(rows, dedupe="1h")
    decide(market, type="a", id="first")
    assert words(ask(market, type="a")) == {"a": "capacity", "b": "rule"}
    assert ask(market, type="a", period="1").winner == "a"
    assert words(ask(market, type="b", id="first"))["b"] == "duplicate"
    assert ask(market, type="c").reason == "unknown_type"
    assert ask(market, type="b", id="new").winner == decide(market, type="b", id="new").advertiser


def plain_market():
    rng = random.Random(1)
    rows = [
        {"advertiser": f"a{a}", "type": f"t{t}", "weight": rng.randint(1, 9), "capacity": 4}
        for a in range(5)
        for t in rng.sample(range(4), 3)
    ]
    return Market.from_rows(rows, rates={f"t{t}": 10 for t in range(4)}, period="1d")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "policy", "backfill", "verdict"),
    [
        (sheet_market, "price", False, "outbid"),
        (sheet_market, "sm", False, "held_back"),
        (sheet_market, "sm", True, "passed_over"),
        (plain_market, "price", False, "held_back"),
        (plain_market, "ranking", False, "outbid"),
        (plain_market, "ew", False, "passed_over"),
    ],
)
def test_it_agrees_with_the_next_decision(make, policy, backfill, verdict):
    market, rng, seen = make(), random.Random(2), Counter()
    live = Allocator(plan(market, policy, backfill=backfill), feedback=True)
    kinds = [*market.types, "JP/mobile"]
    for n in range(240):
        fields = {"type": rng.choice(kinds), "time": parse_time("2026-03-27") + n * 1_500_000}
        before = live.state.cells.array.copy()
        found = ask(live, **fields)
        assert (live.state.cells.array == before).all()
        decision = decide(live, **fields)
        assert (found.winner, found.reason) == (decision.advertiser, decision.reason)
        seen.update(words(found).values())

        graph, (kind,) = live.engine.types.graph, live.engine.types.indices([fields["type"]])
        for edge in range(*graph.type_start[kind : kind + 2]) if kind >= 0 else ():
            word, detail = found.verdicts[market.advertisers[graph.advertiser[edge]]]
            if word != "wins":
                could = word in ("outbid", "held_back", "passed_over")
                assert could == has_room(graph, live.engine.ledger.room, edge)
            if policy == "price" and word == "held_back":
                worth, asked = map(float, re.findall(r"\d[\d.e-]*", detail))
                assert worth <= asked
    assert seen[verdict]
    if policy in ("price", "ranking"):  # the winner always has the best score by our reading
        assert not seen["passed_over"]
