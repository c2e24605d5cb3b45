import numpy as np
import pytest

from stream_matcher import InputError, Market
from stream_matcher.evaluation import estimate as estimate_module
from stream_matcher.evaluation.estimate import estimate
from stream_matcher.logs.reading import read_log
from stream_matcher.market.model import Settings, build_market
from stream_matcher.times.grammar import DAY_MS, parse_time
from tests.evaluation.logs import log_of, split
from tests.small_markets import HOUR_MS

START_MS = parse_time("2026-03-02T00:00Z")
PER_HOUR = np.array([60] * 12 + [180] * 12)  # "am" comes before noon, and "pm" after


def market_of(period_ms=DAY_MS, timezone="UTC", profile=()):
    settings = Settings(period_ms, timezone)
    types = ["am", "never", "pm"]
    return build_market("m", "a", types, [0] * 3, range(3), profile=profile, settings=settings)


def batches_of(*columns, **named):
    return split(log_of(*columns, **named), 1000)


def timed(hours, per_hour=PER_HOUR):
    steps = [(h, n * HOUR_MS // per_hour[h % 24]) for h in hours for n in range(per_hour[h % 24])]
    types = ["am" if hour % 24 < 12 else "pm" for hour, _ in steps]
    return batches_of(types, [START_MS + hour * HOUR_MS + rest_ms for hour, rest_ms in steps])


def rates(result):
    return dict(zip(result.market.types, result.market.rate, strict=True))


@pytest.mark.parametrize(
    ("hours", "periods", "partial", "empty"),
    [
        (range(72), 3, 0, 0),
        (range(24), 1, 0, 0),
        (range(18, 78), 2, 2, 0),
        (range(25), 1, 1, 0),
        (range(20, 48), 1, 1, 0),
        (range(9, 33), 1, 0, 0),  # no whole day, but every hour once
        (range(77, 17, -1), 2, 2, 0),
        ([*range(24), *range(72, 96)], 2, 0, 2),
        ([0, *range(48, 96)], 2, 1, 1),
    ],
)
def test_where_a_log_starts_and_stops_changes_nothing(hours, periods, partial, empty):
    result = estimate(market_of(), timed(hours))
    assert rates(result) == pytest.approx({"am": 720, "never": 0, "pm": 2160})
    assert result.market.profile == pytest.approx(PER_HOUR / PER_HOUR.sum())
    assert (result.periods, result.partial_periods, result.empty_periods) == (
        periods,
        partial,
        empty,
    )


def test_quiet_nights_are_not_taken_for_missing_hours():
    result = estimate(market_of(), timed(hour for hour in range(48) if 9 <= hour % 24 < 17))
    assert (result.periods, rates(result)["am"]) == (2, 180)


@pytest.mark.parametrize(("profile", "total"), [((), 1440), (PER_HOUR, 2880)])
def test_part_of_a_period_is_scaled_by_the_markets_own_profile(caplog, profile, total):
    result = estimate(market_of(profile=profile), timed(range(6)))
    assert result.market.rate.sum() == pytest.approx(total)
    assert not result.has_new_profile
    assert "covers only 25%" in caplog.text
    assert estimate(market_of(), timed(range(6)), whole=True).market.rate.sum() == 360


def test_empty_periods_count_where_traffic_is_sparse():
    log = batches_of(["am"] * 3, START_MS + DAY_MS * np.array([0, 4, 9]))
    assert rates(estimate(market_of(), log))["am"] == pytest.approx(0.3)


def test_days_follow_the_markets_clock_through_a_change_of_time():
    start_ms, end_ms = parse_time("2026-03-28T00:00+01:00"), parse_time("2026-03-31T00:00+02:00")
    times_ms = np.arange(start_ms, end_ms, 60_000)
    result = estimate(market_of(timezone="Europe/Berlin"), batches_of(["am"] * 71 * 60, times_ms))
    assert (result.periods, result.empty_periods, rates(result)["am"]) == (3, 0, 71 * 20)


def test_numbered_periods_give_rates_and_a_short_end_is_left_out():
    periods = np.repeat([20260130, 20260131, 20260201, 20260202], [990, 1000, 1010, 300])
    result = estimate(market_of(None), batches_of(["am"] * len(periods), periods=periods))
    assert (rates(result)["am"], result.partial_periods, result.has_new_profile) == (1000, 1, False)


def test_a_log_with_no_periods_is_one(caplog):
    assert rates(estimate(market_of(None), timed(range(48))))["am"] == 1440
    assert "--period" in caplog.text


def test_new_types_count_toward_the_period_up_to_a_limit(monkeypatch, caplog):
    monkeypatch.setattr(estimate_module, "MAX_NEW_TYPES", 1)
    result = estimate(market_of(None), batches_of(["am", "new", "new", "other"]))
    assert rates(result) == {"am": 1, "never": 0, "new": 2, "pm": 0}
    assert (result.new_types, result.unseen_types, len(result.market.weight)) == (1, 2, 3)
    assert "only the first 1 types" in caplog.text
    with pytest.raises(InputError, match="none of the log's types"):
        estimate(market_of(None), batches_of(["new"]))


def test_the_real_log_gives_its_daily_means(data_folder):
    market = Market.read(data_folder / "zozo-men")
    result = estimate(market, read_log(data_folder / "zozo-men" / "arrivals.csv", market))
    assert result.market.rate == pytest.approx(market.rate, abs=1e-4)
