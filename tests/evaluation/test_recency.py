import numpy as np
import pytest

from stream_matcher import Market
from stream_matcher.evaluation.estimate import estimate
from stream_matcher.evaluation.recency import favour_recent, period_weights
from stream_matcher.market.impressions import Impressions

WEEK = [1.1, 1.15, 1.1, 1.1, 1.05, 0.75, 0.75]


def level(volumes):
    return period_weights(np.array(volumes, float)) @ volumes


def learned_from(days):
    """Each day gives the impressions of the types a and b."""
    rows = [{"advertiser": "x", "type": kind, "capacity": 9} for kind in "ab"]
    market = Market.from_rows(rows, period="1d")
    batches = [
        Impressions.of([kind] * count, time_ms=(day + np.arange(count) / count) * 86_400_000)
        for day, counts in enumerate(days, 20_000)
        for kind, count in zip("ab", counts, strict=True)
    ]
    return favour_recent(estimate(market, batches)).as_read_back()


def rates_from(days):
    return learned_from(days).rate.tolist()


@pytest.mark.parametrize("factor", [2, 0.5, 10, 0.2])
@pytest.mark.parametrize("days_before", [1, 6, 20])
def test_a_shift_is_followed_from_its_second_period_on(factor, days_before):
    rng = np.random.default_rng(0)
    for days_since in range(2, 12):
        volumes = np.array([1] * days_before + [factor] * days_since) * 1000
        noisy = volumes * rng.lognormal(0, 0.04, len(volumes))
        assert level(noisy) == pytest.approx(1000 * factor, rel=0.1)


@pytest.mark.parametrize("days", range(14, 28))
def test_a_weekend_is_no_shift_and_hides_none(days):
    weeks = np.resize(WEEK, days + 2)
    assert level(weeks) == pytest.approx(1, rel=0.06)
    for factor in 2, 0.5:
        shifted = np.append(weeks[:-2], factor * weeks[-2:])
        assert level(shifted) == pytest.approx(shifted[-2:].mean(), rel=0.1)


def test_one_odd_period_is_no_shift():
    assert level([100] * 13 + [300]) < 130


def test_the_type_that_grew_gets_the_growth():
    assert rates_from([(500, 500)] * 10 + [(1500, 500)] * 2) == pytest.approx([1500, 500], rel=0.03)


def test_the_history_keeps_only_the_periods_since_a_shift():
    assert learned_from([(500, 500)] * 10 + [(1000, 1000)] * 3).history.periods == 3
    assert learned_from([(500, 500)] * 13).history.periods == 13


def test_a_history_that_lacks_the_oldest_periods_gives_the_same_level(monkeypatch):
    monkeypatch.setattr("stream_matcher.evaluation.estimate.MAX_PERIODS", 14)
    assert sum(rates_from([(100, 100)] * 26 + [(400, 400)] * 2)) == pytest.approx(800, rel=0.03)


def test_chance_leaves_the_rates_of_the_history():
    days = np.random.default_rng(0).poisson(500, (14, 2))
    assert rates_from(days.tolist()) == pytest.approx(days.mean(axis=0), rel=1e-9)
