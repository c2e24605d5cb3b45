"""What the planner needs to know of a policy."""

from collections.abc import Callable
from dataclasses import dataclass

from stream_matcher.market.model import Market
from stream_matcher.matching.rule import Rule
from stream_matcher.planning.lp.problem import Solution
from stream_matcher.planning.lp.sm import solve_sm_lp
from stream_matcher.planning.requirements import Requirement

Lp = Callable[[Market], Solution]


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
    """

    guide: Callable[..., Rule]
    rule: type[Rule]
    lp: Lp = solve_sm_lp
    guarantee: float | None = None
    requires: tuple[Requirement, ...] = ()
    whole_rates: bool = False
    looks_ahead: bool = False
