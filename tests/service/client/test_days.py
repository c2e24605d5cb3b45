"""The day that `billing` counts each match on, with the records of a real allocator."""

import random
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from stream_matcher import Market, plan
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.limits import TOTAL_BUDGET
from stream_matcher.market.model import Settings
from stream_matcher.market.money import as_decimal
from stream_matcher.matching.allocator import Allocator
from stream_matcher.service.client.days import DailyBook
from stream_matcher.times.grammar import parse_time

ROWS = [
    {"advertiser": "sure", "type": "a", "weight": 0.1, "capacity": 10**6},
    {"advertiser": "click", "type": "b", "weight": 0.7, "probability": 0.5, "capacity": 10**6},
]
BERLIN = ZoneInfo("Europe/Berlin")
FRIDAY = datetime(2026, 10, 23, tzinfo=BERLIN).astimezone(UTC)  # its Sunday has 25 hours


class Topics:
    """What a worker would write for one market. Each record is written after the one before."""

    def __init__(self, rows=ROWS, **settings):
        self.partitions, self.settlements, self.allocator = [[]], [], None
        self._rows, self._clock_ms = rows, 0
        self.publish(**settings)

    def publish(self, **settings):
        made = plan(Market.from_rows(self._rows, **settings), "greedy")
        old, self.allocator = self.allocator, Allocator(made, feedback=True)
        if old:
            self.allocator.continue_from(old)

    def decide(self, kind, moment, id="x"):
        self._clock_ms += 1
        time_ms = parse_time(moment)
        (decision,) = self.allocator.decide(Impressions.of([kind], ids=[id], time_ms=time_ms))
        self.partitions[-1].append((decision, time_ms, self._clock_ms))

    def settle(self, id="x", success=True):
        self._clock_ms += 1
        self.settlements.append((self.allocator.settle(id, success), self._clock_ms))

    def bill(self, settings=None):
        book = DailyBook(settings or self.allocator.plan.market.settings)
        for records in reversed(self.partitions):
            book.add_decisions(records)
            book.end_partition()
        for settlement, written_ms in self.settlements:
            book.add_settlement(settlement, written_ms, if_unknown=date.min)
        return {(str(day), who): (n, as_decimal(units)) for day, who, n, units in book.sums.rows()}

    def matches(self, settings=None):
        return {owner: matches for owner, (matches, _) in self.bill(settings).items()}


@pytest.mark.parametrize("period", ["1h", "1d", "1w", None])
def test_days_follow_the_market_s_clock_and_an_outcome_counts_on_its_offer_s(period):
    topics = Topics(timezone="Europe/Berlin", **({"period": period} if period else {}))
    rng, expected, offers = random.Random(1), Counter(), []
    for n in range(300):
        moment, kind = FRIDAY + timedelta(minutes=25 * n), rng.choice("ab")
        topics.decide(kind, moment, str(n))
        day = str(moment.astimezone(BERLIN).date())
        if kind == "a":
            expected[day, "sure"] += 1
        else:
            offers.append((str(n), day))
        if n == 100:
            topics.partitions.append([])
    for id, day in rng.sample(offers, len(offers)):
        topics.settle(id, success := rng.random() < 0.7)
        expected[day, "click"] += success
    price = {"sure": Decimal("0.1"), "click": Decimal("0.7")}
    assert topics.bill() == {owner: (n, n * price[owner[1]]) for owner, n in expected.items()}
    if period in ("1h", "1d"):  # a retired market has no settings, and these need none
        assert topics.bill(Settings()) == topics.bill()


def test_a_retired_market_of_weeks_keeps_its_days():
    topics = Topics(period="1w", timezone="Asia/Tokyo")
    for moment in "2026-03-02T00:10+09:00", "2026-03-03T00:10+09:00", "2026-03-05T23:50+09:00":
        topics.decide("a", moment)
    days = {(f"2026-03-0{day}", "sure"): 1 for day in (2, 3, 5)}
    assert topics.matches(Settings()) == topics.matches() == days


@pytest.mark.parametrize("period", ["1d", "1w"])
def test_a_late_impression_counts_in_the_period_that_it_was_charged_to(period):
    topics = Topics(period=period)
    topics.decide("a", "2026-03-02T00:01Z")
    topics.decide("a", "2026-03-01T23:59Z")
    assert topics.matches() == {("2026-03-02", "sure"): 2}


def test_a_new_timezone_moves_no_match_to_a_day_that_is_over():
    topics = Topics(period="1d")
    topics.decide("a", "2026-03-09T01:00Z")
    topics.decide("a", "2026-03-10T01:00Z")
    topics.publish(period="1d", timezone="America/New_York")
    topics.decide("a", "2026-03-10T15:00Z")
    topics.decide("b", "2026-03-10T16:00Z")
    topics.decide("a", "2026-03-12T03:00Z")
    topics.settle()
    assert topics.settlements[0][0].period.startswith("2026-03-09")
    assert topics.matches() == {
        ("2026-03-09", "sure"): 1,
        ("2026-03-10", "sure"): 2,
        ("2026-03-10", "click"): 1,
        ("2026-03-11", "sure"): 1,
    }


def test_positions_that_repeat_after_a_retirement_are_told_apart():
    topics = Topics()
    for day in 1, 5:
        topics.decide("b", f"2026-03-0{day}T12:00Z")
        topics.settle()
        topics.allocator = None
        topics.publish()
    assert topics.matches() == {("2026-03-01", "click"): 1, ("2026-03-05", "click"): 1}


def test_a_price_between_two_units_is_billed_as_the_ledger_counts_it():
    flight = {"start": "2026-03-01", "end": "2026-03-01", "total_budget": 100}
    topics = Topics([{"advertiser": "third", "type": "a", "weight": 1 / 3} | flight], period="1d")
    for _ in range(3):
        topics.decide("a", "2026-03-01T12:00Z")
    ledger = topics.allocator.engine.ledger
    spent = as_decimal(int(ledger.by_limit(ledger.used)[TOTAL_BUDGET, 0]))
    assert topics.bill() == {("2026-03-01", "third"): (3, spent)}
    assert spent == Decimal("1.0000002")
