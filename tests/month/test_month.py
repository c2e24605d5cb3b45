"""A month with an edit each day, traffic that doubles, a killed worker and a killed planner."""

from copy import copy
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise

import pytest

from tests.month.audit import violations
from tests.month.bound import best_value
from tests.month.month import LEAST_RATIO, MOST_FORECAST_ERROR, Month
from tests.month.story import DAYS, Row, tell

SEED = 1
UNIT = Decimal("0.0000001")


@pytest.fixture(scope="module")
def month(broker, tmp_path_factory):
    return Month.run(tell(SEED), broker, tmp_path_factory.mktemp("month"), is_hasty=True)


@pytest.fixture(scope="module")
def week(broker, tmp_path_factory):
    """The first, with offers whose outcomes come late."""
    shifts = [shift for shift in tell(SEED, has_offers=True) if shift.day in DAYS[:7]]
    return Month.run(shifts, broker, tmp_path_factory.mktemp("week"), is_hasty=True)


def test_the_audit_agrees_with_the_sheets_and_with_billing(month):
    assert list(violations(month.shifts, month.books))[:5] == []
    assert len(month.books.matches) > 100_000


def test_it_agrees_with_late_outcomes_too(week):
    assert list(violations(week.shifts, week.books))[:5] == []
    assert sum(each.status == "matched" for each in week.books.settlements) > 1000


def test_the_value_is_near_the_lp(month):
    assert LEAST_RATIO <= month.value / best_value(month.shifts) <= 1


def test_the_forecast_follows_the_doubling_within_two_days(month):
    assert abs(month.forecast_error(days_after_doubling=2)) <= MOST_FORECAST_ERROR


def forged(records, **changes):
    """With these amounts added to the first record whose first such figure is not 0."""
    records = list(records)
    at = next(n for n, each in enumerate(records) if getattr(each, next(iter(changes))))
    records[at] = copy(records[at])
    for name, amount in changes.items():
        setattr(records[at], name, getattr(records[at], name) + amount)
    return records


def test_the_audit_notices_one_unit_too_many(week):
    billing, status = copy(week.books.billing), copy(week.books.status)
    billing.rows = forged(billing.rows, value=UNIT)
    status.advertisers = forged(status.advertisers, total_value=UNIT)
    settlements = forged(week.books.settlements, value=UNIT)
    books = replace(week.books, billing=billing, status=status, settlements=settlements)
    found = "\n".join(violations(week.shifts, replace(books, outcomes=books.outcomes[20:])))
    assert found.count("`billing` has") == 2
    assert "`status` has" in found and "should cost" in found and "its outcome" in found


def test_the_sheet_is_edited_once_each_day():
    edited = [new.day for old, new in pairwise(tell(SEED)) if new.sheet != old.sheet]
    assert edited == DAYS


def test_the_lp_keeps_the_pace_and_takes_nothing_back_at_a_cut():
    """Two days may spend 10 each, and then the total is 60, of which eight days share 40."""
    row = Row(1, "acme", ("", "", ""), 1000, "total_budget", 100, DAYS[0], DAYS[9])
    shifts = [
        replace(shift, rows=(row if shift.day < DAYS[2] else replace(row, amount=60),))
        for shift in tell(SEED)
        if shift.day < DAYS[4]
    ]
    assert best_value(shifts) == pytest.approx(10 + 10 + 5 + 5)
