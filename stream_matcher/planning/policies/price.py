"""The policy `price`: learn what a unit of each advertiser's capacity or budget is worth.

With the others' conduct given, an advertiser faces the classic problem of selling a stock by a
deadline. An impression bids its weight less what it could earn elsewhere, and Bellman's equation
gives the worth x[k] of the k-th unit: walking back in time, a bid above x[k] pulls it toward the
lesser of that bid and x[k − 1].

The others' conduct depends on their own prices, so the planner goes in rounds. It plays some
periods under the prices so far, walks them backward to solve every advertiser's equation at once,
and averages the answer into the prices (fictitious play).

This policy is not from the paper, and nothing is proved about it.
"""

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.matching.rules.price import PriceRule
from stream_matcher.numerics.arrays import Floats
from stream_matcher.planning.policy import Policy
from stream_matcher.planning.prices.from_forecast import learn_from_forecast
from stream_matcher.planning.prices.from_past import learn_from_past
from stream_matcher.planning.stages import Lookahead


def price(market: Market, f: Floats, rng: np.random.Generator, ahead: Lookahead) -> PriceRule:
    """Learn on the history if there is one. That learner is also the one that can price money."""
    if market.history or not market.limits.is_plain:
        return learn_from_past(market, f, rng, ahead)
    return learn_from_forecast(market, rng)


PRICE = Policy(guide=price, rule=PriceRule, looks_ahead=True)
