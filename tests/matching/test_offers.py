import dataclasses
from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from stream_matcher.matching.allocator import Allocator
from tests.deciding import decide
from tests.small_markets import tiny_plan


def live(made, **limits):
    return Allocator(made, feedback=True, **limits)


def offer(allocator, *ids, period=0, now_ms=0):
    decisions = decide(allocator, ids, ["t"] * len(ids), 0, period, now_ms)
    return [decision.reason or decision.status for decision in decisions]


def test_an_offer_holds_a_whole_unit_until_it_fails():
    allocator = live(tiny_plan({"a": 1}, probability=0.5))
    assert offer(allocator, "x", "y") == ["offered", "no_capacity"]
    assert allocator.settle("x", False).status == "missed"
    assert offer(allocator, "z") == ["offered"]
    settled = allocator.settle("z", True)
    assert (settled.status, settled.value, settled.position) == ("matched", 10, 2)
    assert offer(allocator, "w") == ["no_capacity"]
    assert allocator.settle("z", True) is None


def test_overbooking_holds_the_probability_and_misses_beyond_capacity():
    allocator = live(tiny_plan({"a": 1}, probability=0.1, overbook=True))
    assert Counter(offer(allocator, *"abcdefghijk")) == {"offered": 10, "no_capacity": 1}
    assert [allocator.settle(name, True).status for name in "ab"] == ["matched", "missed"]


def test_an_offer_is_charged_to_its_own_period():
    allocator = live(tiny_plan({"a": 1}, probability=0.5, overbook=True))
    offer(allocator, "x", "y")
    offer(allocator, "z", period=1)
    settled = [allocator.settle(name, True) for name in "xyz"]
    assert [(s.period, s.status) for s in settled] == [
        (0, "matched"),
        (0, "missed"),
        (1, "matched"),
    ]
    assert not list(allocator.offers.save("tiny", whole=True))


def test_offers_expire_and_share_ids_oldest_first():
    allocator = live(tiny_plan({"a": 3}, probability=0.5, offer_timeout_ms=100))
    for now_ms in 0, 50, 60:
        offer(allocator, "x", now_ms=now_ms)
    assert allocator.expire(99) == []
    assert [(s.position, s.reason) for s in allocator.expire(100)] == [(0, "timeout")]
    assert allocator.settle("x", True).position == 1


def test_impressions_beyond_the_limit_on_offers_are_declined():
    allocator = live(tiny_plan({"a": 9}, probability=0.5), max_pending_offers=2)
    assert offer(allocator, *"xyz") == ["offered", "offered", "declined"]


def test_holds_carry_over_to_a_new_plan():
    old, new = (live(tiny_plan({"a": capacity}, probability=0.5)) for capacity in (1, 2))
    offer(old, "x")
    new.continue_from(old)
    assert offer(new, "y", "z") == ["offered", "no_capacity"]
    assert new.settle("x", True).plan == old.plan.hash


def test_spend_outlasts_plans_that_leave_its_advertiser_out():
    allocator = live(tiny_plan({"a": 1}))
    assert offer(allocator, "x") == ["matched"]
    for capacities in {"b": 1}, {"b": 2}, {"a": 1}, {"a": 2}:
        old, allocator = allocator, live(tiny_plan(capacities))
        allocator.continue_from(old)
    assert allocator.engine.ledger.arrived.tolist() == [1]
    assert offer(allocator, "y", "z") == ["matched", "no_capacity"]


_PLANS = [
    dataclasses.replace(
        tiny_plan(capacities, probability=chances, overbook=overbook, offer_timeout_ms=5),
        backfill=overbook,
    )
    for capacities, chances in [({"a": 2, "b": 2}, [0.3, 1]), ({"a": 2}, 1), ({"b": 2}, 0.5)]
    for overbook in (False, True)
]
_STEPS = st.one_of(
    st.tuples(st.just("decide"), st.lists(st.booleans(), min_size=1, max_size=6)),
    st.tuples(st.just("settle"), st.tuples(st.sampled_from("012345"), st.booleans())),
    st.tuples(st.just("switch"), st.sampled_from(_PLANS)),
    st.tuples(st.just("expire"), st.none()),
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.sampled_from(_PLANS), st.lists(_STEPS, min_size=10, max_size=40))
def test_any_history_keeps_capacity_and_settles_each_offer_once(first, steps):
    allocator, decisions, settlements, period = live(first), [], [], 0
    for now_ms, (kind, detail) in enumerate(steps):
        if kind == "decide":
            periods = [
                period := period + (is_new and row % 3 == 2) for row, is_new in enumerate(detail)
            ]
            ids = list(map(str, range(len(detail))))
            decisions += decide(allocator, ids, ["t"] * len(ids), 0, periods, now_ms)
        elif kind == "settle":
            settlements += filter(None, [allocator.settle(*detail)])
        elif kind == "expire":
            settlements += allocator.expire(now_ms)
        else:
            old, allocator = allocator, live(detail)
            allocator.continue_from(old)
    settlements += allocator.expire(10**6)

    matches = [d for d in decisions + settlements if d.status == "matched"]
    assert max(Counter((d.period, d.advertiser) for d in matches).values(), default=0) <= 2
    offered = [(d.period, d.position) for d in decisions if d.status == "offered"]
    assert sorted((s.period, s.position) for s in settlements) == offered
    assert not list(allocator.offers.save("tiny", whole=True))
    ledger = allocator.engine.ledger
    assert (ledger.room == (allocator.plan.market.capacity - ledger.matches) * 1_000_000).all()
