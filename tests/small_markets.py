"""Markets and plans small enough to reason about by hand."""

import numpy as np

from stream_matcher import plan
from stream_matcher.market.model import Settings, build_market

HOUR_MS = 3_600_000


def tiny_plan(capacities, *, name="tiny", probability=1.0, policy="greedy", **settings):
    """One type, `t`. Advertisers earn 10, 9, 8... in the order given."""
    count = len(capacities)
    market = build_market(
        name,
        list(capacities),
        ["t"],
        range(count),
        [0] * count,
        weight=[10 - index for index in range(count)],
        probability=probability,
        limits=list(capacities.values()),
        settings=Settings(**settings),
    )
    return plan(market, policy=policy)


def impressions(market, periods, seed=0):
    """Drawn arrivals, as the events that a producer sends."""
    count = periods * market.horizon
    rng = np.random.default_rng(seed)
    types = rng.choice(market.types, count, p=market.rate / market.rate.sum()).tolist()
    return [
        {"id": f"i{index}", "market": market.name, "type": name, "period": index // market.horizon}
        for index, name in enumerate(types)
    ]
