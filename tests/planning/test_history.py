"""`estimate` keeps a history, and the planner learns on it."""

import gzip
from dataclasses import replace

import numpy as np
import pytest

from stream_matcher import Market, plan
from stream_matcher.evaluation import estimate as estimating
from stream_matcher.evaluation.estimate import estimate
from stream_matcher.evaluation.generate import advertising, draw_log
from stream_matcher.evaluation.outlook import backtest
from stream_matcher.evaluation.replay import replay
from stream_matcher.logs.reading import read_log
from stream_matcher.planning.traffic import Past, type_indices
from stream_matcher.sheets.writing import write_market

MARKET = advertising(300, impressions=500, daily=True)


def forecast(market, log, folder):
    result = estimate(market, log, whole=True)
    write_market(result.market, folder, rates=result.rates, history=result.history)
    return Market.read(folder)


def ratio(market, policy, log):
    return replay(plan(market, policy), log).score.total.ratio()


@pytest.mark.parametrize("daily", [True, False])
def test_the_history_is_the_log_in_its_order_with_no_ids(tmp_path, daily):
    market = advertising(300, impressions=500, daily=daily)
    days = list(draw_log(market, 3, visits=True))
    read = forecast(market, days, tmp_path)
    header = gzip.decompress((tmp_path / "history.csv.gz").read_bytes()).split()[0]
    assert header == (b"time,type,count" if daily else b"period,type,count")
    for day, past in zip(days, Past(read).traffic(3, np.random.default_rng(0)), strict=True):
        logged = np.array([read.type_index[name] for name in day.types])
        assert sorted(type_indices(past)) == sorted(logged)
        assert (type_indices(past) == logged).mean() > 0.95


@pytest.mark.parametrize(("days", "impressions"), [(200, 50), (20, 2000), (3, 60_000)])
def test_the_history_is_bounded_and_keeps_the_traffic(tmp_path, monkeypatch, days, impressions):
    monkeypatch.setattr(estimating, "MAX_ROWS", 3000)
    market = advertising(300, impressions=impressions, daily=True)
    history = forecast(market, draw_log(market, days), tmp_path).history
    assert len(history.count) <= 3000
    assert min(days, 14) <= history.periods <= estimating.MAX_PERIODS
    assert history.count.sum() / history.periods == pytest.approx(impressions, rel=0.05)


def test_rates_that_were_edited_are_obeyed(tmp_path):
    market = forecast(MARKET, draw_log(MARKET, 10, visits=True), tmp_path)
    rate = market.rate * np.resize([0, 0.5, 1, 10], len(market.rate)) + np.resize(
        [0, 0, 0, 7], len(market.rate)
    )
    past, rng = Past(replace(market, rate=rate)), np.random.default_rng(0)
    types = np.concatenate([type_indices(day) for _ in range(30) for day in past.traffic(10, rng)])
    assert np.bincount(types, minlength=len(rate)) / 300 == pytest.approx(rate, rel=0.05, abs=0.1)


def test_a_damaged_history_is_ignored_with_a_warning(tmp_path, caplog):
    forecast(MARKET, draw_log(MARKET, 2), tmp_path)
    (tmp_path / "history.csv.gz").write_text("time,type\nnoon,x\n")
    assert Market.read(tmp_path).history is None
    assert "line 2: the time 'noon'" in caplog.text


def test_estimate_does_not_count_a_retry():
    market = replace(MARKET, settings=replace(MARKET.settings, dedupe_ms=1000))
    (log,) = draw_log(market, 2)
    assert estimate(
        market, [log[np.repeat(np.arange(len(log)), 2)]], whole=True
    ).impressions == len(log)


@pytest.mark.slow
def test_on_visits_the_history_earns_more_than_the_forecast_alone_and_than_greedy(tmp_path):
    days = list(draw_log(MARKET, 80, visits=True))
    market = forecast(MARKET, days[:20], tmp_path)
    made = plan(market)
    learned = replay(made, days[20:]).score.total.ratio()
    assert learned > ratio(replace(market, history=None), "auto", days[20:]) + 0.02
    assert learned > ratio(market, "greedy", days[20:]) + 0.02

    told, real = backtest(made), replay(made, days[:20]).score.total
    assert (told.periods, told.in_sample) == (20, True)
    assert (told.value, told.optimum) == pytest.approx(
        (real.values[0] / 20, real.optimum / 20), rel=0.01
    )


@pytest.mark.slow
def test_with_no_profile_a_wrong_volume_is_learned_from_the_first_period():
    market = replace(advertising(2000, impressions=400, daily=True), profile=np.zeros(0))
    log = list(draw_log(replace(market, rate=market.rate * 0.5), 30))
    made = plan(market, "price")
    forgetful = replace(made, rule=made.rule._replace(remembers=False))
    ours, without, greedy = (
        replay(p, log).score.total.ratio() for p in (made, forgetful, plan(market, "greedy"))
    )
    assert ours > max(greedy, without + 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least"), [("flights", 0.983), ("zozo", 0.993), ("grocery", 0.976), ("stores", 0.971)]
)
def test_real_logs(data_folder, tmp_path, name, least):
    folder = data_folder / "logs" / name
    market = Market.read(folder)
    market = forecast(market, read_log(folder / "train.csv.gz", market), tmp_path)
    assert ratio(market, "auto", read_log(folder / "test.csv.gz", market)) > least
