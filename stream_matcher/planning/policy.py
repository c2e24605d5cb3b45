"""What the planner needs to know of a policy, and what a policy may require of a market."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stream_matcher.limits import MAX_COPIES
from stream_matcher.market.model import Market
from stream_matcher.matching.rule import Rule
from stream_matcher.numerics.arrays import Flags, Floats
from stream_matcher.planning.budgets import has_real_budget
from stream_matcher.planning.lp.paper import solve_sm_lp
from stream_matcher.planning.lp.problem import Solution

Lp = Callable[[Market], Solution]
Requirement = Callable[[Market], str | None]  # says why a market falls short, or None


@dataclass(frozen=True, kw_only=True)
class Policy:
    """An algorithm's two phases, and the markets that it is for.

    Attributes:
        guide: The offline phase. It makes the rule from the market, the f of `lp` and a seeded
            generator.
        rule: The class of what `guide` returns. Its `propose` method is the online phase.
        lp: The linear program that is solved for `guide`.
        guarantee: The share of the LP's value that the policy is proved to earn on average, if any.
        requires: What a market must be like. The policy is refused for any other.
        whole_rates: Whether `guide` needs whole rates. Others are then rounded, which voids the
            guarantee.
        looks_ahead: Whether `guide` also takes a `Lookahead`, which says how much of each total to
            keep for later stages. Its market then has those shares in place of even ones.
        skips_periods: Whether chance can give an advertiser nothing for a whole period. A flight
            would then go dark, so `auto` does not choose it where there are totals.
    """

    guide: Callable[..., Rule]
    rule: type[Rule]
    lp: Lp = solve_sm_lp
    guarantee: float | None = None
    requires: tuple[Requirement, ...] = ()
    whole_rates: bool = False
    looks_ahead: bool = False
    skips_periods: bool = False


def sure_edges(market: Market) -> str | None:
    edge = _first(market.probability != 1)
    if edge is None:
        return None
    return f"every probability to be 1, and {_name(market, edge)} has {market.probability[edge]}"


def one_probability(market: Market) -> str | None:
    return _one_for_all_edges(market, "probability", market.probability)


def one_weight(market: Market) -> str | None:
    return _one_for_all_edges(market, "weight", market.weight)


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


def _one_for_all_edges(market: Market, what: str, values: Floats) -> str | None:
    edge = _first(values != values[0])
    if edge is None:
        return None
    return (
        f"one {what} for all edges, and {_name(market, 0)} has {values[0]} "
        f"while {_name(market, edge)} has {values[edge]}"
    )


def _first(flags: Flags) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def _name(market: Market, edge: int) -> str:
    advertiser = market.advertisers[market.edge_advertiser[edge]]
    return f"the edge from {market.types[market.edge_type[edge]]!r} to {advertiser!r}"
