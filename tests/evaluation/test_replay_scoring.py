from itertools import chain

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from stream_matcher import InputError, Market, plan
from stream_matcher.errors import ServiceError
from stream_matcher.evaluation import replay as replay_module
from stream_matcher.evaluation.replay import paced, replay
from stream_matcher.evaluation.scoring import MAX_LISTED_PERIODS
from stream_matcher.logs.reading import read_log
from stream_matcher.market.model import Settings, build_market
from stream_matcher.times.grammar import NO_TIME
from tests.evaluation.logs import log_of, split

WEIGHTS = np.random.default_rng(0).uniform(1, 9, (5, 4))  # by type and advertiser


def market_of(**details):
    types, advertisers = np.indices(WEIGHTS.shape).reshape(2, -1)
    return build_market("m", "abcd", "01234", advertisers, types, weight=WEIGHTS.ravel(), **details)


def best(types):
    weights = WEIGHTS[[kind for kind in types if kind < len(WEIGHTS)]]
    return weights[linear_sum_assignment(weights, maximize=True)].sum()


TYPES = np.random.default_rng(1).integers(0, 6, 300)  # the market lacks type 5
PERIODS = np.arange(300) // 7 - 3


@pytest.mark.parametrize("size", [1, 7, 50, 300])
def test_the_optimum_is_summed_period_by_period_whatever_the_batches(size):
    decisions = []
    batches = split(log_of(TYPES, periods=PERIODS), size)
    score = replay(plan(market_of(), "greedy"), batches, on_decisions=decisions.extend).score
    optima = {period: best(TYPES[period == PERIODS]) for period in PERIODS.tolist()}
    assert {period: s.optimum for period, s in score.periods.items()} == pytest.approx(optima)
    assert score.total.optimum == pytest.approx(sum(optima.values()))
    assert score.total.values[0] == pytest.approx(sum(d.value for d in decisions))
    assert score.matches[0].tolist() == [sum(d.advertiser == a for d in decisions) for a in "abcd"]
    assert (score.total.impressions, score.unknown) == (300, sum(TYPES == 5))


@pytest.mark.parametrize("size", [1, 11, 300])
def test_each_point_of_the_curve_has_the_optimum_of_the_impressions_so_far(size):
    batches = split(log_of(TYPES, periods=PERIODS), size)
    curve = replay(plan(market_of(), "greedy"), batches, compare=True).score.curve
    assert [standing.impressions for _, standing in curve] == list(range(4, 301, 4))
    for _, standing in curve:
        seen = TYPES[: standing.impressions]
        optimum = sum(best(seen[start : start + 7]) for start in range(0, len(seen), 7))
        assert standing.optimum == pytest.approx(optimum)


def test_a_rival_scores_as_it_does_alone():
    batches = [log_of(TYPES, periods=PERIODS)]
    result = replay(plan(market_of(), "greedy", seed=3), batches, compare=True)
    assert "sm" in [rival.policy for rival in result.plans[1:]]
    for rival, value in zip(result.plans, result.score.total.values, strict=True):
        assert replay(rival, batches).score.total.values[0] == pytest.approx(value)


@pytest.mark.parametrize("settings", [Settings(), Settings(7000, "Asia/Kolkata")])
def test_decisions_from_elsewhere_get_the_same_score(settings):
    chosen = plan(market_of(probability=0.6, settings=settings), "sm")
    batches = split(log_of(TYPES, times_ms=np.arange(300) * 1000, periods=PERIODS), 40)
    decisions = []
    here = replay(chosen, batches, on_decisions=decisions.extend, compare=True).score

    def elsewhere(asked):
        assert sum(map(len, asked)) == 300
        return split(decisions, 13)

    there = replay(chosen, batches, decider=elsewhere, compare=True).score
    assert "missed" in {decision.status for decision in decisions}
    assert list(there.periods) == list(here.periods)
    assert np.array_equal(there.matches, here.matches)
    assert np.array_equal(there.earned, here.earned)
    assert np.array_equal(there.total.values, here.total.values)
    assert there.total.optimum == here.total.optimum

    with pytest.raises(ServiceError, match="one decision for each"):
        replay(chosen, batches, decider=lambda asked: elsewhere(asked)[:-1])


def test_a_late_impression_is_scored_in_the_period_that_it_was_charged_to(caplog):
    result = replay(plan(market_of(), "greedy"), [log_of([0, 1, 2], periods=[4, 5, 4])])
    assert result.late == 1
    assert result.score.periods[5].optimum == pytest.approx(best([1, 2]))
    assert "sort it" in caplog.text


def test_a_long_log_with_no_periods_gets_a_warning(caplog):
    replay(plan(market_of(), "greedy"), [log_of(TYPES)])
    assert "never refilled" in caplog.text


def test_only_the_first_periods_are_listed():
    count = MAX_LISTED_PERIODS + 5
    score = replay(plan(market_of(), "greedy"), [log_of([0] * count, periods=range(count))]).score
    assert (score.period_count, len(score.periods)) == (count, MAX_LISTED_PERIODS)
    assert score.total.optimum == pytest.approx(count * WEIGHTS[0].max())


class Clock:
    now_s = 0.0

    def monotonic(self):
        return self.now_s

    def sleep(self, length_s):
        self.now_s += length_s


def test_a_paced_log_keeps_its_order_and_its_gaps(monkeypatch):
    monkeypatch.setattr(replay_module, "time", clock := Clock())
    log = log_of(range(6), times_ms=[5000, 5000, 7000, 6000, NO_TIME, 15_000])
    sent = [[(name, clock.now_s) for name in batch.ids] for batch in paced(split(log, 3), 2)]
    assert list(chain(*sent)) == list(zip(log.ids, [0, 0, 1, 1, 1, 5], strict=True))
    with pytest.raises(InputError, match="needs times"):
        next(paced([log_of([0])], 2))


def test_the_real_log_has_its_known_optimum(data_folder):
    market = Market.read(data_folder / "zozo-men")
    batches = read_log(data_folder / "zozo-men" / "arrivals.csv", market)
    score = replay(plan(market, "sm"), batches).score
    assert (score.total.impressions, score.period_count) == (10_000, 7)
    assert score.total.optimum == pytest.approx(10891.35, abs=0.005)
