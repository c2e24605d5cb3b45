"""Markets for the planner's tests, and what a plan matches on them."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

from stream_matcher.evaluation.generate import numbered
from stream_matcher.market.model import build_market
from stream_matcher.matching.results import MATCHED
from stream_matcher.planning.playing import Player
from stream_matcher.planning.traffic import draw_traffic

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)


def market_of(u, v, *, advertisers=0, types=0, **values):
    advertisers, types = advertisers or np.max(u) + 1, types or np.max(v) + 1
    return build_market("test", numbered("u", advertisers), numbered("v", types), u, v, **values)


@st.composite
def markets(draw, size=6, weights=None, probabilities=None, rates=None, capacities=None):
    def column(values, count):
        return draw(st.lists(values, min_size=count, max_size=count))

    advertisers, types = draw(st.integers(1, size)), draw(st.integers(1, size))
    present = column(st.booleans(), advertisers * types)
    u, v = np.divmod(np.flatnonzero(present) if any(present) else [0], types)
    mostly_one = st.sampled_from([1, 1, 1, 2, 2, 3, 4, 0])
    weights = st.sampled_from([1, 2, 0]) | st.floats(0.1, 10) if weights is None else weights
    return market_of(
        u=u,
        v=v,
        advertisers=advertisers,
        types=types,
        weight=column(weights, len(u)),
        probability=1.0 if probabilities is None else column(probabilities, len(u)),
        rate=column(mostly_one if rates is None else rates, types),
        limits=column(mostly_one if capacities is None else capacities, advertisers),
    )


def at_advertisers(market, values):
    return np.bincount(market.edge_advertiser, values, len(market.advertisers))


def at_types(market, values):
    return np.bincount(market.edge_type, values, len(market.types))


def matches_by_edge(plan, periods, seed=0):
    """The mean matches of each edge in a period of drawn arrivals."""
    player, matches = Player.of_trials([plan]), np.zeros(len(plan.market.weight))
    for batch in draw_traffic(plan.market, range(periods), np.random.default_rng([seed, 7])):
        (decided,) = player.play(batch)
        matches += np.bincount(decided.edge[decided.result == MATCHED], minlength=len(matches))
    return matches / periods
