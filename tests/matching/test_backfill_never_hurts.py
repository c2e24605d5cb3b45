import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_matcher import plan
from stream_matcher.evaluation.generate import demo
from stream_matcher.market.model import build_market
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.planning.planner import Planner
from stream_matcher.planning.policies.price import ForecastRounds
from tests.deciding import play
from tests.random_markets import random_market


def spent(made, types):
    engine = Engine(made)
    play(engine, types)
    return engine.ledger.matches


@settings(max_examples=120, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from(["equal", "advertiser"]), st.data())
@pytest.mark.slow
def test_no_advertiser_loses_a_match_in_any_order(seed, weights, data):
    """With one weight for each advertiser, the value then cannot fall."""
    market = random_market(np.random.default_rng(seed), size=7, weights=weights)
    types = data.draw(st.lists(st.integers(0, len(market.types) - 1), min_size=1, max_size=30))
    planner = Planner(market)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ForecastRounds, "MAX_ROUNDS", 12)  # rough prices must be as safe as fine ones
        for policy in planner.fitting():
            plain, filled = (spent(planner.plan(policy, seed, on), types) for on in (False, True))
            assert (plain <= filled).all(), policy
            assert (filled <= market.capacity).all(), policy


def test_it_recovers_value_and_keeps_the_guarantee():
    market = demo(600)
    types = np.random.default_rng(0).integers(len(market.types), size=market.horizon)
    plain, filled = plan(market, "sm"), plan(market, "sm", backfill=True)
    assert spent(filled, types).sum() > spent(plain, types).sum()
    assert filled.guarantee == plain.guarantee


def test_with_edge_weights_it_can_lose_and_so_has_no_guarantee():
    market = build_market("m", "a", "xy", [0, 0], [0, 1], weight=[1, 9])
    plain, filled = plan(market, "sm"), plan(market, "sm", backfill=True)
    assert [play(Engine(each), [0, 1]).value.sum() for each in (plain, filled)] == [9, 1]
    assert filled.guarantee is None
