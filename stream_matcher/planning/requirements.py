"""What a policy may need of a market. Each function says why a market falls short, or None."""

from collections.abc import Callable

import numpy as np

from stream_matcher.limits import MAX_COPIES
from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Flags
from stream_matcher.planning.stages import has_real_budget

Requirement = Callable[[Market], str | None]


def sure_edges(market: Market) -> str | None:
    edge = _first(market.probability != 1)
    if edge is None:
        return None
    return f"every probability to be 1, and {_name(market, edge)} has {market.probability[edge]}"


def one_probability(market: Market) -> str | None:
    edge = _first(market.probability != market.probability[0])
    if edge is None:
        return None
    return (
        f"one probability for all edges, and {_name(market, 0)} has {market.probability[0]} "
        f"while {_name(market, edge)} has {market.probability[edge]}"
    )


def one_weight(market: Market) -> str | None:
    edge = _first(market.weight != market.weight[0])
    if edge is None:
        return None
    return (
        f"one weight for all edges, and {_name(market, 0)} has {market.weight[0]} "
        f"while {_name(market, edge)} has {market.weight[edge]}"
    )


def vertex_weights(market: Market) -> str | None:
    highest = np.zeros(len(market.advertisers))
    np.maximum.at(highest, market.edge_advertiser, market.weight)
    edge = _first(market.weight != highest[market.edge_advertiser])
    if edge is None:
        return None
    advertiser = market.edge_advertiser[edge]
    return (
        f"one weight for each advertiser, and {market.advertisers[advertiser]!r} has both "
        f"{market.weight[edge]} and {highest[advertiser]}"
    )


def unit_capacities(market: Market) -> str | None:
    advertiser = _first(market.capacity > 1)
    if advertiser is None:
        return None
    return (
        f"capacities of 1, and {market.advertisers[advertiser]!r} has {market.capacity[advertiser]}"
    )


def no_real_budgets(market: Market) -> str | None:
    advertiser = _first(has_real_budget(market))
    if advertiser is None:
        return None
    return (
        "every budget to come down to a capacity, and "
        f"{market.advertisers[advertiser]!r} has a budget and several weights"
    )


def few_copies(market: Market) -> str | None:
    copies = np.ceil(market.rate).sum() + market.capacity.sum(dtype=np.float64)
    if copies <= MAX_COPIES:
        return None
    return (
        f"a copy for each unit of rate and of capacity, at most {MAX_COPIES:,} in all, "
        f"and this market has {copies:,.0f}"
    )


def _first(flags: Flags) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def _name(market: Market, edge: int) -> str:
    advertiser = market.advertisers[market.edge_advertiser[edge]]
    return f"the edge from {market.types[market.edge_type[edge]]!r} to {advertiser!r}"
