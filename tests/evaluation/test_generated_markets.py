import numpy as np
import pytest

from stream_matcher.evaluation.generate import advertising, demo, draw_log
from stream_matcher.planning import traffic
from stream_matcher.planning.planner import Planner
from tests.small_markets import HOUR_MS


@pytest.mark.parametrize("edges", [1, 2, 17, 5000])
@pytest.mark.parametrize("generate", [advertising, demo])
def test_a_market_has_exactly_the_edges_asked_for(generate, edges):
    market = generate(edges)
    assert len(set(zip(market.edge_advertiser, market.edge_type, strict=True))) == edges


def test_advertising_is_skewed_and_has_the_traffic_asked_for():
    market = advertising(20_000, impressions=100_000)
    assert market.horizon == 100_000
    degrees = np.bincount(market.edge_advertiser), np.bincount(market.edge_type)
    for values in (market.rate, market.capacity, market.weight, *degrees):
        assert values.max() > 4 * np.median(values)


def test_the_demo_fits_ew_vw_and_sm():
    assert {"ew", "vw", "sm"} <= set(Planner(demo()).fitting())


def test_a_daily_log_follows_the_rates_and_the_profile():
    market = advertising(100, impressions=100_000, daily=True)
    batches = list(draw_log(market, periods=2))
    times_ms = np.concatenate([batch.times_ms for batch in batches])
    types = [market.type_index[name] for batch in batches for name in batch.types]
    assert (np.diff(times_ms) >= 0).all()
    assert np.unique(times_ms // (24 * HOUR_MS), return_counts=True)[1].tolist() == [100_000] * 2
    by_hour = np.bincount(times_ms // HOUR_MS % 24)
    assert by_hour / 200_000 == pytest.approx(market.profile, abs=0.003)
    assert np.bincount(types) / 200_000 == pytest.approx(market.rate / 100_000, abs=0.004)


@pytest.mark.parametrize("batch", [7, 50])
def test_a_logs_ids_count_through_each_period_whatever_the_batches(batch, monkeypatch):
    monkeypatch.setattr(traffic, "_BATCH_ARRIVALS", batch)
    market = advertising(20, impressions=20)
    ids = [name for each in draw_log(market, 3) for name in each.ids]
    assert ids == [f"{period}-{n}" for period in range(3) for n in range(20)]
