from dataclasses import replace

import numpy as np
import pytest

from stream_matcher import plan
from stream_matcher.evaluation.generate import advertising
from stream_matcher.market.limits import Limits
from stream_matcher.market.model import Settings, build_market
from stream_matcher.planning import playing
from stream_matcher.planning.playing import Player, Rehearsal
from stream_matcher.planning.stages import cut_into_stages
from stream_matcher.planning.traffic import draw_traffic
from stream_matcher.times.grammar import DAY_MS


def test_a_plan_delivers_the_same_whatever_is_played_beside_it():
    market = advertising(100, daily=True)
    plans = [plan(market, "greedy"), plan(market, "sm")]
    together, alone = Player.of_trials(plans), Player.of_trials(plans[1:])
    (batch,) = draw_traffic(market, range(3), np.random.default_rng(0))
    values = [decided.value.sum() for decided in together.play(batch)]
    alone.play(batch)
    assert together.delivered[:, 1].sum(axis=1) == pytest.approx(values)
    assert values[0] != values[1]
    assert (together.delivered[1] == alone.delivered[0]).all()


@pytest.mark.parametrize("samples", [3, 30])
def test_a_sample_of_long_flights_delivers_what_all_their_periods_do(samples, monkeypatch):
    monkeypatch.setattr(playing, "_MAX_SAMPLES", samples)
    flight = {"start_ms": 100 * DAY_MS, "end_ms": 130 * DAY_MS}
    limits = Limits.of(2, capacity=[100, 3], total_capacity=[60, 1000], **flight)
    market = build_market("m", "ab", "t", [0, 1], [0, 0], weight=[2, 1], rate=20, limits=limits)
    market = replace(market, settings=Settings(period_ms=DAY_MS))
    rehearsal = Rehearsal(market, cut_into_stages(market), np.random.default_rng(0))
    assert (len(rehearsal.spans), rehearsal.periods) == (samples, 30)
    (delivered,) = rehearsal.deliver([plan(market, "greedy")], rehearsal.drawn_periods())
    assert delivered.tolist() == [[60, 90], [120, 90]]
