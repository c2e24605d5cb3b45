import dataclasses
from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from stream_matcher.matching.bookkeeper import Limits, MarketState
from tests.small_markets import tiny_plan


def live(made, **limits):
    return MarketState(made, feedback=True, limits=Limits(**limits))


def offer(state, *ids, period=0, now_ms=0):
    decisions = state.decide(ids, ["t"] * len(ids), 0, period, now_ms)
    return [decision.reason or decision.status for decision in decisions]


def test_an_offer_holds_a_whole_unit_until_it_fails():
    state = live(tiny_plan({"a": 1}, probability=0.5))
    assert offer(state, "x", "y") == ["offered", "no_capacity"]
    assert state.settle("x", False).status == "missed"
    assert offer(state, "z") == ["offered"]
    settled = state.settle("z", True)
    assert (settled.status, settled.value, settled.position) == ("matched", 10, 2)
    assert offer(state, "w") == ["no_capacity"]
    assert state.settle("z", True) is None


def test_overbooking_holds_the_probability_and_misses_beyond_capacity():
    state = live(tiny_plan({"a": 1}, probability=0.1, overbook=True))
    assert Counter(offer(state, *"abcdefghijk")) == {"offered": 10, "no_capacity": 1}
    assert [state.settle(name, True).status for name in "ab"] == ["matched", "missed"]


def test_an_offer_is_charged_to_its_own_period():
    state = live(tiny_plan({"a": 1}, probability=0.5, overbook=True))
    offer(state, "x", "y")
    offer(state, "z", period=1)
    settled = [state.settle(name, True) for name in "xyz"]
    assert [(s.period, s.status) for s in settled] == [
        (0, "matched"),
        (0, "missed"),
        (1, "matched"),
    ]
    assert not state.offers.entries()


def test_offers_expire_and_share_ids_oldest_first():
    state = live(tiny_plan({"a": 3}, probability=0.5, offer_timeout_ms=100))
    for now_ms in 0, 50, 60:
        offer(state, "x", now_ms=now_ms)
    assert state.expire(99) == []
    assert [(s.position, s.reason) for s in state.expire(100)] == [(0, "timeout")]
    assert state.settle("x", True).position == 1


def test_impressions_beyond_the_limit_on_offers_are_declined():
    state = live(tiny_plan({"a": 9}, probability=0.5), max_pending_offers=2)
    assert offer(state, *"xyz") == ["offered", "offered", "declined"]


def test_holds_carry_over_to_a_new_plan():
    old, new = (live(tiny_plan({"a": capacity}, probability=0.5)) for capacity in (1, 2))
    offer(old, "x")
    new.continue_from(old)
    assert offer(new, "y", "z") == ["offered", "no_capacity"]
    assert new.settle("x", True).plan == old.plan.hash


def test_spend_outlasts_plans_that_leave_its_advertiser_out():
    state = live(tiny_plan({"a": 1}))
    assert offer(state, "x") == ["matched"]
    for capacities in {"b": 1}, {"b": 2}, {"a": 1}, {"a": 2}:
        old, state = state, live(tiny_plan(capacities))
        state.continue_from(old)
    assert state.engine.ledger.arrived.tolist() == [1]
    assert offer(state, "y", "z") == ["matched", "no_capacity"]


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
    state, decisions, settlements, period = live(first), [], [], 0
    for now_ms, (kind, detail) in enumerate(steps):
        if kind == "decide":
            periods = [
                period := period + (is_new and row % 3 == 2) for row, is_new in enumerate(detail)
            ]
            ids = list(map(str, range(len(detail))))
            decisions += state.decide(ids, ["t"] * len(ids), 0, periods, now_ms)
        elif kind == "settle":
            settlements += filter(None, [state.settle(*detail)])
        elif kind == "expire":
            settlements += state.expire(now_ms)
        else:
            old, state = state, live(detail)
            state.continue_from(old)
    settlements += state.expire(10**6)

    matches = [d for d in decisions + settlements if d.status == "matched"]
    assert max(Counter((d.period, d.advertiser) for d in matches).values(), default=0) <= 2
    offered = [(d.period, d.position) for d in decisions if d.status == "offered"]
    assert sorted((s.period, s.position) for s in settlements) == offered
    assert not state.offers.entries()
    ledger = state.engine.ledger
    assert (ledger.room == (state.plan.market.capacity - ledger.spent) * 1_000_000).all()
