"""The audit allows just what the rules for edits allow, and complains of one match more."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import count
from types import SimpleNamespace

import pytest

from tests.sheet_audit import SheetAudit, read_sheet

HEADER = "advertiser,country,cpm,budget,total_budget,total_capacity,start,end\n"
MARCH, APRIL = "2026-03-01,2026-03-20", "2026-04-01,2026-04-20"
ACME = f"acme,,1000,,200,,{MARCH}"  # a match costs 1
OTHER = "other,,1000,5,,,,"
PACE = "is ahead of the pace of its total_budget"


def sheet(*rows):
    return read_sheet(HEADER + "\n".join(rows))


def complaints(audit, row, day, status="matched"):
    noon = datetime(2026, 3, 1, 12, tzinfo=UTC) + timedelta(days=day - 1)
    name, period = row.split(",")[0], noon.replace(hour=0).isoformat()
    match = SimpleNamespace(advertiser=name, type="US", period=period, status=status, value=1.0)
    return [text.removeprefix(f"{match} ") for text in audit.check(sheet(row), match, noon)]


def room(audit, row, day=11):
    """How many more matches pass on this day of March, and the complaint about the next."""
    return next((n, *found) for n in count() if (found := complaints(audit, row, day)))


@pytest.fixture
def audit():
    """Half of the flight is over, and half of its total is spent."""
    audit = SheetAudit(["country"])
    assert not any(complaints(audit, ACME, day) for day in range(1, 11) for _ in range(10))
    return audit


@pytest.mark.parametrize(
    ("row", "matches"),
    [
        (ACME, 10),
        (ACME.replace("03-01", "03-07"), 10),
        (ACME.replace("03-01", "02-27"), 18),
        (ACME.replace("03-20", "04-19"), 2),
        (ACME.replace("200", "150"), 5),
        (ACME.replace("200", "400"), 120),
        (ACME.replace("200", "103"), 1),  # an even share would be less than a match
        (f"A cme,US,1000,,200,,{MARCH}", 10),
        (ACME.replace("acme", "acme-spring"), 10),
        (f"acme-spring,US,1000,,200,,{MARCH}", 110),  # another campaign
    ],
)
def test_an_edit_keeps_the_spend_and_a_share_of_the_rest(audit, row, matches):
    assert room(audit, row) == (matches, PACE)


def test_a_total_of_matches_is_paced_too(audit):
    assert room(audit, f"acme,,1000,,,150,{MARCH}") == (5, PACE.replace("budget", "capacity"))


def test_one_match_must_still_fit_the_total(audit):
    assert room(audit, ACME.replace("200", "100.5")) == (0, "passes its total_budget")


def test_a_renewal_starts_from_zero(audit):
    assert room(audit, ACME.replace(MARCH, APRIL), day=32) == (10, PACE)


@pytest.mark.parametrize("between", [OTHER, ACME.replace(MARCH, APRIL), ACME.upper()])
def test_a_rollback_finds_the_spend_again(audit, between):
    audit.publish(sheet(between))
    assert room(audit, ACME) == (10, PACE)


def test_a_flight_takes_over_every_flight_that_it_overlaps(audit):
    assert not complaints(audit, ACME.replace(MARCH, APRIL), day=32)
    audit.publish(sheet(ACME.replace(MARCH, "2026-03-20,2026-04-01")))
    assert audit.spent["total_budget", "acme"] == 101


@pytest.mark.parametrize(("day", "spent"), [(55, 100), (56, 0)])
def test_an_account_is_kept_for_35_days(audit, day, spent):
    assert not complaints(audit, OTHER, day)
    audit.publish(sheet(ACME))
    assert audit.spent["total_budget", "acme"] == spent


def test_a_rename_keeps_the_spend_of_the_period(audit):
    assert not any(complaints(audit, ACME, 11) for _ in range(4))
    assert room(audit, f"ACME,,1000,6,200,,{MARCH}") == (2, "passes its budget")


@pytest.mark.parametrize(("day", "spent"), [(20, 100), (21, 0)])
def test_an_id_that_left_earlier_is_renamed_only_while_its_flight_runs(audit, day, spent):
    assert not complaints(audit, OTHER, day)
    audit.publish(sheet(ACME.upper()))
    assert audit.spent["total_budget", "ACME"] == spent


@pytest.mark.parametrize(("twins_spend", "spent"), [(30, 100), (130, 130)])
def test_of_several_that_fit_a_rename_takes_the_largest_spend(audit, twins_spend, spent):
    audit.publish(sheet(ACME, ACME.replace("acme", "twin")))
    audit.adjust("twin", budget=twins_spend)
    audit.publish(sheet(ACME.replace("acme", "third")))
    assert audit.spent["total_budget", "third"] == spent


@pytest.mark.parametrize(
    ("spend", "lower", "matches"), [(160, False, 4), (40, True, 70), (40, False, 10)]
)
def test_an_adjustment_sets_the_spend(audit, spend, lower, matches):
    audit.adjust("acme", budget=Decimal(spend), lower=lower)
    assert room(audit, ACME) == (matches, PACE)


def test_an_id_that_was_adjusted_is_no_rename_and_gets_its_spend_with_its_flight(audit):
    audit.adjust("ACME", budget=Decimal(30))
    assert room(audit, ACME.upper()) == (80, PACE)


def test_an_offer_spends_nothing_but_must_be_in_flight(audit):
    assert not any(complaints(audit, ACME, 11, "offered") for _ in range(20))
    assert "out of flight" in complaints(audit, ACME, 21, "offered")[0]
