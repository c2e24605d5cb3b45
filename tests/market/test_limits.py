import pytest

from stream_matcher.market.limits import UNLIMITED, Limits

PLAIN = Limits.of(2, capacity=[3, 4])
BOOKED = Limits.of(2, capacity=5, total_budget=[UNLIMITED, 70], start_ms=[10, 20], end_ms=30)


def test_plain_limits_are_one_row_that_reads_like_any_other():
    assert (PLAIN.is_plain, PLAIN.table.tolist()) == (True, [[3, 4]])
    assert PLAIN.full.tolist() == Limits.of(2, [3, 4], budget=UNLIMITED).table.tolist()
    assert not PLAIN.has_total.any()
    assert PLAIN.in_flight(0).all()
    assert PLAIN.turning_points_ms.tolist() == []


def test_flights_and_totals_belong_to_their_advertiser():
    swapped = BOOKED[[1, 0]]
    assert swapped.has_total.tolist() == [True, False]
    assert swapped.in_flight(15).tolist() == [False, True]
    assert swapped.turning_points_ms.tolist() == [10, 20, 30]


@pytest.mark.parametrize("limits", [PLAIN, BOOKED])
def test_the_columns_make_the_same_limits_again(limits):
    again = Limits.of(2, **limits.columns)
    assert (again.table.tolist(), again.start_ms.tolist(), again.end_ms.tolist()) == (
        limits.table.tolist(),
        limits.start_ms.tolist(),
        limits.end_ms.tolist(),
    )


def test_a_misspelt_kind_is_not_taken_for_no_limit():
    with pytest.raises(TypeError, match="budgets"):
        Limits.of(2, capacity=5, budgets=1)
