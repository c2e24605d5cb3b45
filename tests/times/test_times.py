from zoneinfo import ZoneInfo

import pytest

from stream_matcher.times.grammar import (
    DAY_MS,
    NO_TIME,
    InColumn,
    InRecord,
    format_time,
    parse_time,
)
from stream_matcher.times.windows import window

HOUR_MS = DAY_MS // 24


@pytest.mark.parametrize(
    "spelling",
    [
        "2026-03-01T09:30:00.001Z",
        "2026-03-01 10:30:00.001999+01:00",
        "2026-03-01T09:30:00.001",
        1772357400.001,
        1772357400001,
        "1772357400001",
        1772357400001999,
        "1772357400001999999",
        "2026-03-01 09:30:00.001 UTC",
        "2026-03-01T10:30:00.001+01:00[Europe/Paris]",
        "2026-03-01 04:30:00.001 America/New_York",
        "2026-03-01T18:30:00.001[Asia/Tokyo]",
    ],
)
def test_spellings_of_one_time(spelling):
    assert parse_time(spelling) == 1772357400001


@pytest.mark.parametrize(
    ("value", "context", "meant"),
    [
        (2026030112, None, "2034-03-15T10:08:32Z"),
        (2026030112, InRecord(1772357400000), "2026-03-01T12:00:00Z"),
        (2026030112, InColumn(stamp_length=10), "2026-03-01T12:00:00Z"),
        (20260301, InColumn(is_epoch=True), "1970-08-23T11:51:41Z"),
        (0, InRecord(1772357400000), "2026-03-01T09:30:00Z"),
        (0, InColumn(), "1970-01-01T00:00:00Z"),
        ("0001-01-01", InRecord(1772357400000), "2026-03-01T09:30:00Z"),
        ("0001-01-01", InColumn(), None),
        ("03/04/2026", InColumn(order="dmy"), "2026-04-03T00:00:00Z"),
    ],
)
def test_the_context_settles_what_a_time_means(value, context, meant):
    assert parse_time(value, context=context) == (parse_time(meant) if meant else NO_TIME)


def test_a_time_with_no_offset_is_in_the_given_zone():
    assert parse_time("2026-03-01T10:30", ZoneInfo("Europe/Paris")) == 1772357400000


@pytest.mark.parametrize(
    "value", ["soon", "", -5, 1e300, float("nan"), "9999-12-31", "2026-03-01[Asia]"]
)
def test_what_is_no_usable_time(value):
    with pytest.raises(ValueError, match="is not"):
        parse_time(value)


@pytest.mark.parametrize(
    ("time", "length_ms", "zone", "start", "hours"),
    [
        ("2026-03-29T12:00Z", DAY_MS, "Europe/Paris", "2026-03-29T00:00:00+01:00", 23),
        ("2026-10-25T12:00Z", DAY_MS, "Europe/Paris", "2026-10-25T00:00:00+02:00", 25),
        ("2026-10-25T01:30Z", HOUR_MS, "Europe/Paris", "2026-10-25T02:00:00+01:00", 1),
        ("2026-03-01T09:40Z", HOUR_MS, "Asia/Kolkata", "2026-03-01T15:00:00+05:30", 1),
        ("2026-03-01T09:40Z", 7 * DAY_MS, "UTC", "2026-02-23T00:00:00Z", 168),
    ],
)
def test_windows_follow_the_local_clock(time, length_ms, zone, start, hours):
    start_ms, end_ms = window(parse_time(time), length_ms, zone)
    assert (format_time(start_ms, zone), (end_ms - start_ms) / HOUR_MS) == (start, hours)


@pytest.mark.parametrize("zone", ["Europe/Paris", "America/Santiago", "America/Havana"])
@pytest.mark.parametrize("hours", [1, 2, 6, 24])
def test_windows_tile_a_year_with_clock_changes(zone, hours):
    _, time_ms = window(parse_time("2026-01-01"), hours * HOUR_MS, zone)
    while time_ms < parse_time("2027-01-01"):
        start_ms, end_ms = window(time_ms, hours * HOUR_MS, zone)
        assert start_ms == time_ms < end_ms
        assert window(end_ms - 1, hours * HOUR_MS, zone) == (start_ms, end_ms)
        time_ms = end_ms
