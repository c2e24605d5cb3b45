"""No edit of a running flight forgets its spend, and none stops it."""

from datetime import UTC, datetime, timedelta
from functools import cache

import pytest

from stream_matcher import Market, Matcher, plan
from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.market.money import UNITS_PER_CURRENCY
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.plan.file import decode_plan, encode_plan
from stream_matcher.matching.state.accounts import Account
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.times.grammar import parse_time
from tests.deciding import decide

FIRST = datetime(2026, 3, 1, tzinfo=UTC)


def date(day):
    return (FIRST + timedelta(days=day - 1)).date().isoformat()


def row(advertiser="acme", start=1, end=20, **others):
    dates = {"start": start and date(start), "end": end and date(end)}
    return (
        {"advertiser": advertiser, "type": "t", "weight": 1, "total_budget": 200} | dates | others
    )


def planned(*rows, policy="greedy", **settings):
    """As a stored plan, which is what a worker gets."""
    market = Market.from_rows(rows, rates={"t": 96}, period="1d", offer_timeout="9d", **settings)
    return decode_plan(encode_plan(plan(market, policy)))


def spend(matcher, day, hours=range(24)):
    """What a day of four impressions an hour earns."""
    moments = [FIRST + timedelta(days=day - 1, hours=h, minutes=m) for h in hours for m in range(4)]
    return sum(matcher.decide("t", time=moment).value for moment in moments)


@cache
def unedited():
    return planned(row())


@pytest.fixture
def halfway():
    """A flight of twenty days that has spent 100 of its 200 in the first ten."""
    matcher = Matcher(unedited())
    assert [spend(matcher, day, hours=range(3)) for day in range(1, 11)] == [10] * 10
    return matcher


@pytest.mark.parametrize(
    ("edited", "settings", "eleventh_day"),
    [
        (row(start=7), {}, 10),
        (row(start=-1), {}, 18),
        (row("ACME"), {}, 10),
        (row("a cme", total_budget=150), {}, 5),
        (row("acme-spring"), {}, 10),
        (row(), {"timezone": "America/New_York"}, 10),
        (row("acme-spring"), {"timezone": "America/New_York"}, 10),
        (row(end=50), {}, 2),
        (row(total_budget=150), {}, 5),
        (row(total_budget=102), {}, 1),
        (row(total_budget=90), {}, 0),
    ],
)
def test_the_day_after_an_edit(halfway, edited, settings, eleventh_day):
    halfway.switch(planned(edited, **settings))
    assert spend(halfway, 11) == eleventh_day
    rest = sum(spend(halfway, day, hours=range(6)) for day in range(12, 52))
    assert 100 + eleventh_day + rest == max(100, edited["total_budget"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_the_default_policy_gives_the_highest_bidder_something_each_day(seed):
    """Here `ranking` earns as much, since a flight that it skips for days catches up later."""
    rows = [row(), row("filler", None, None, weight=0.9, total_budget=None, budget=500)]
    matcher = Matcher(plan(Market.from_rows(rows, rates={"t": 100}, period="1d"), seed=seed))
    for day in range(20):
        moments = (FIRST + timedelta(days=day + n / 100) for n in range(100))
        assert "acme" in [matcher.decide("t", time=moment).advertiser for moment in moments]


@pytest.mark.slow
def test_a_reserve_does_not_darken_a_flight_that_is_ahead(halfway):
    """A plan made from zero spend keeps back more of `acme` than a day now lets it spend."""
    rush = [row("rush", 11, 15, type=each, weight=3, total_budget=1440) for each in "tu"]
    house = row("house", None, None, weight=0.5, total_budget=None, capacity=1000)
    rows = [row(end=40), row(end=40, type="u", weight=2), *rush, house]
    halfway.switch(plan(Market.from_rows(rows, rates={"t": 96, "u": 1}, period="1d"), "price"))
    for day in range(16, 20):
        moments = (FIRST + timedelta(days=day - 1, minutes=15 * n) for n in range(92))
        assert "acme" in [halfway.decide("t", time=moment).advertiser for moment in moments]


@pytest.mark.parametrize(
    "between",
    [
        [row(start=32, end=60)],
        [row("other", weight=0)],
        [{"advertiser": "acme", "type": "u", "capacity": 1}, {"advertiser": "b", "type": "t"}],
    ],
    ids=["renewed", "left out", "plain"],
)
def test_a_rollback_finds_the_flight_again(halfway, between):
    halfway.switch(planned(*between))
    halfway.switch(planned(row("third", weight=3)))
    halfway.switch(unedited())
    assert spend(halfway, 11) == 10


def test_a_renewal_starts_from_zero_and_a_flight_over_both_takes_both(halfway, caplog):
    halfway.switch(planned(row(start=21, end=30, total_budget=50)))
    assert "cuts short" in caplog.text
    assert [spend(halfway, day) for day in (11, 21, 22)] == [0, 5, 5]
    halfway.switch(planned(row(end=23, total_budget=120)))
    assert spend(halfway, 23) == 10


def test_a_renewal_after_the_end_needs_no_warning(halfway, caplog):
    spend(halfway, 21)
    halfway.switch(planned(row(start=21, end=30)))
    assert not caplog.text


@pytest.mark.parametrize(("day", "is_kept"), [(55, True), (57, False)])
def test_an_account_is_kept_for_35_days_after_its_end(halfway, day, is_kept):
    halfway.switch(planned(row("other", weight=2)))
    spend(halfway, day)
    halfway.switch(planned(row(end=day + 1)))
    assert spend(halfway, day + 1, hours=list(range(24)) * 3) == (100 if is_kept else 200)


def test_spend_without_dates_counts_toward_the_flight_that_it_interrupted(halfway):
    halfway.switch(planned(row(start=None, end=None, total_budget=None, budget=30)))
    assert spend(halfway, 11) == 30
    halfway.switch(unedited())
    assert spend(halfway, 12) == 70 // 9


def test_a_row_with_no_dates_brings_no_spend_into_its_first_flight():
    matcher = Matcher(planned(row(start=None, end=None, total_budget=None, budget=90)))
    assert spend(matcher, 1) == 90
    matcher.switch(planned(row(start=2, end=2, total_budget=50)))
    assert spend(matcher, 2) == 50


@pytest.mark.parametrize("limit", ["capacity", "budget"])
def test_a_renamed_row_keeps_its_period_s_spend_there_and_back(limit, caplog):
    def named(name):
        return planned({"advertiser": name, "type": "t", limit: 10})

    matcher = Matcher(named("acme"))
    assert spend(matcher, 1, hours=[0]) == 4
    matcher.switch(named("spring"))
    assert "'spring' is taken for 'acme'" in caplog.text
    assert spend(matcher, 1, hours=[1]) == 4
    matcher.switch(named("acme"))
    assert spend(matcher, 1, hours=[2]) == 2


def test_a_rename_may_come_in_a_later_plan_but_not_after_the_flight(halfway):
    halfway.switch(planned(row("other", weight=0)))
    halfway.switch(planned(row("spring")))
    assert spend(halfway, 11) == 10
    spend(halfway, 21)
    halfway.switch(planned(row("SPRING", end=22, total_budget=50)))
    assert spend(halfway, 22) == 50


def test_a_rollback_follows_a_row_that_was_renamed_and_then_edited(halfway):
    halfway.switch(planned(row("spring")))
    halfway.switch(planned(row("spring", weight=2)))
    assert spend(halfway, 11) == 10
    halfway.switch(unedited())
    assert spend(halfway, 12) == 10


def test_an_old_id_that_extends_its_flight_finds_what_its_heir_spent(halfway):
    halfway.switch(planned(row("spring")))
    assert spend(halfway, 19) + spend(halfway, 20) + spend(halfway, 21) == 100
    halfway.switch(planned(row(end=25)))
    assert spend(halfway, 22) == 0


def test_of_several_that_fit_it_takes_the_largest_spend():
    matcher = Matcher(planned(row("small", type="u"), row("ACME ", type="u"), row("large")))
    assert spend(matcher, 2) == 20
    matcher.switch(planned(row("acme")))
    assert spend(matcher, 3) == 10


def test_a_twin_that_comes_back_keeps_its_own_spend():
    matcher = Matcher(planned(row("a")))
    assert spend(matcher, 1) == 10
    matcher.switch(planned(row("a", capacity=0), row("b")))
    assert spend(matcher, 5) == 50
    matcher.switch(planned(row("b")))
    matcher.switch(planned(row("a")))
    assert spend(matcher, 6) == 50


def test_a_row_that_is_renamed_and_edited_at_once_gets_a_warning(halfway, caplog):
    halfway.switch(planned(row("spring", weight=2)))
    assert "drops 'acme', with spend, and adds 'spring'" in caplog.text
    assert "adjust" in caplog.text


def test_a_total_too_small_for_its_share_still_gets_a_match_each_day():
    matcher = Matcher(planned(row(weight=3, total_budget=10)))
    assert [spend(matcher, day) for day in range(1, 6)] == [3, 3, 3, 0, 0]


class Live:
    """An allocator with real outcomes."""

    def __init__(self, *rows):
        self.allocator = Allocator(planned(*rows), feedback=True)

    def publish(self, *rows):
        old, self.allocator = self.allocator, Allocator(planned(*rows), feedback=True)
        return self.allocator.continue_from(old)

    def send(self, day, count=250):
        """The ids of those that were taken."""
        ids, time_ms = [f"{day}-{n}" for n in range(count)], parse_time(f"{date(day)}T12:00Z")
        decisions = decide(self.allocator, ids, ["t"] * count, time_ms, NO_PERIOD)
        return [decision.id for decision in decisions if decision.advertiser]

    def settle(self, ids, success=True):
        """How many were billed."""
        return sum(self.allocator.settle(each, success).status == "matched" for each in ids)

    def adjust(self, name, value, lower=False, id=None):
        spends = {name: Spend(None, value * UNITS_PER_CURRENCY, lower)}
        self.allocator.adjust(id or f"{name}{value}{lower}", spends)


def offers(*arguments, **others):
    return row(*arguments, probability=0.5, **others)


@pytest.mark.parametrize("day", [20, 21], ids=["same period", "next period"])
def test_a_late_outcome_counts_toward_the_flight_that_made_its_offer(day):
    live = Live(offers())
    waiting = live.send(20, count=30)
    live.publish(offers(start=21, end=21, total_budget=7))
    early = live.send(day)
    assert live.settle(waiting) == 30
    assert len(early or live.send(21)) == 7
    live.publish(offers(start=-5, end=20))
    live.publish(offers(start=20, end=22, total_budget=50))
    assert len(live.send(22)) == 50 - 30 - 7


def test_a_late_outcome_must_fit_the_total_of_a_flight_that_has_left():
    live = Live(offers())
    waiting = live.send(1)
    live.send(2, count=1)
    live.publish(offers(total_budget=4))
    live.publish(offers(start=30, end=40))
    assert live.settle(waiting) == 4


def test_offers_follow_a_rename():
    live = Live(offers(budget=8))
    waiting = live.send(1, count=5)
    live.publish(offers("ACME", budget=8))
    assert len(live.send(1)) == 3
    assert live.settle(waiting) == 5
    assert live.allocator.engine.spent_before_period().tolist() == [[0], [0]]


def test_open_offers_neither_darken_a_flight_nor_enlarge_its_share_if_they_fail():
    live = Live(offers())
    waiting = live.send(10)
    live.publish(offers(total_budget=150, end=110))
    assert live.settle(live.send(11, count=9)) == 1
    live.settle(waiting[:50], success=False)
    assert live.allocator.engine.ledger.allowance[-1] == 51 * UNITS_PER_CURRENCY


def test_adjust_lowers_only_if_told_to_and_an_id_counts_once():
    live = Live(row())
    live.adjust("acme", 100, id="first")
    assert len(live.send(11)) == 10
    live.adjust("acme", 30)
    assert len(live.send(12)) == 10
    live.adjust("acme", 115, lower=True, id="credit")
    assert len(live.send(12)) == 5
    live.publish(row(end=21))
    live.adjust("acme", 115, lower=True, id="credit")
    assert live.send(12) == []


def test_an_id_that_the_plan_lacks_gets_its_spend_with_its_next_flight_and_is_no_rename():
    live = Live(row())
    assert len(live.send(10)) == 100
    live.adjust("ACME", 40)
    live.adjust("ACME", 30)
    assert live.publish(row("ACME")).renamed == {}
    assert len(live.send(11)) == 70
    live.publish(row("other", weight=0))
    assert live.publish(row("ACME")).renamed == {}


def test_waiting_adjustments_lower_only_what_each_was_told_to():
    live = Live(row())
    live.send(10)
    live.publish(row("other", weight=0))
    live.adjust("acme", 10)
    live.allocator.adjust("credit", {"acme": Spend(5, None, may_lower=True)})
    live.publish(row())
    assert len(live.send(11)) == 10


def test_an_adjusted_row_can_still_be_renamed():
    live = Live(row())
    live.adjust("acme", 100)
    assert live.publish(row("ACME")).renamed == {"ACME": "acme"}
    assert len(live.send(11)) == 10


def test_after_lost_state_a_total_waits_for_adjust_through_any_edit():
    live = Live(row())
    live.allocator.lose_totals(parse_time(f"{date(11)}T06:00Z"))
    assert live.send(11) == []
    live.publish(row("ACME", start=12), row("returning", weight=2))
    assert live.send(12) == []
    live.adjust("ACME", 191)
    assert len(live.send(12)) == 1
    live.publish(row("new", start=13, end=13, total_budget=5))
    assert len(live.send(13)) == 5


@pytest.mark.parametrize(("start", "taken"), [(1, 10), (2, 105)])
def test_an_account_with_no_stored_end_goes_by_its_start(start, taken):
    live = Live(row("other", weight=0))
    old = Account(0, 0, 0, parse_time(FIRST), 100, 100 * UNITS_PER_CURRENCY)
    live.allocator.state.accounts.by_advertiser["acme"] = [old]
    live.publish(row(start=start))
    assert len(live.send(11)) == taken
