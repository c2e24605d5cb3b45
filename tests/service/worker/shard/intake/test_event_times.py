import pytest

from tests.service.in_process import NOW_MS, causes, decide
from tests.small_markets import HOUR_MS, tiny_plan

MAY_2_MS = 1_777_680_000_000  # at midnight in UTC
PLAN = tiny_plan({"a": 1}, period_ms=HOUR_MS, timezone="Europe/Berlin")


def decide_time(time, market="tiny"):
    return decide([{"market": market, "type": "t", "time": time}], PLAN)


@pytest.mark.parametrize(
    "time",
    [
        MAY_2_MS * 1000,
        MAY_2_MS * 10**6,
        str(MAY_2_MS),
        "2026-05-02 00:00:00 UTC",
        "2026-05-02T02:00+02:00[Europe/Berlin]",
        "2026-05-02T02:00",
        2026050202,
        "20260502020000",
    ],
)
def test_spellings_of_one_moment(time):
    assert decide_time(time).live.times_ms == [MAY_2_MS]


def test_a_day_as_a_number_is_not_in_1970():
    assert decide_time(20260502).live.times_ms == [MAY_2_MS - 2 * HOUR_MS]


def test_an_old_time_stays_what_it_is():
    assert decide_time(1_000_000_000).live.times_ms == [10**12]


@pytest.mark.parametrize(
    "time",
    [
        "",
        " ",
        0,
        "0",
        "1970-01-01T00:00:00Z",
        "1970-01-01 00:00:00",
        "0001-01-01T00:00:00Z",
        "0001-01-01T00:00:00.0000000",
        "0000-00-00 00:00:00",
        -62135596800000,
    ],
)
def test_an_unset_time_is_the_record_s_timestamp(time):
    assert decide_time(time).live.times_ms == [NOW_MS]


def test_in_a_replay_zero_is_a_time():
    assert decide_time(0, market="replay/tiny/1").replayed.times_ms == [0]


@pytest.mark.parametrize("time", ["soon", -5, 20261399000000, "1969-12-31"])
def test_what_is_no_time(time):
    assert causes(decide_time(time))[0].startswith("`time`")
