"""From a market to a plan: check that the policy fits, solve its LP, round the solution."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.market.model import Market
from stream_matcher.matching.plan import Plan
from stream_matcher.matching.rule import Rule
from stream_matcher.matching.rules.greedy import GreedyRule
from stream_matcher.matching.rules.ranking import RankingRule
from stream_matcher.numerics.arrays import Floats
from stream_matcher.planning import requirements
from stream_matcher.planning.lp.flow import solve_main_lp
from stream_matcher.planning.lp.problem import Solution
from stream_matcher.planning.policies import auto, ew, price, sm, sm_uniform, vw

DEFAULT_POLICY = "auto"

Lp = Callable[[Market], Solution]


@dataclass(frozen=True)
class Policy:
    guide: Callable[[Market, Floats, np.random.Generator], Rule]  # from the f of its LP
    lp: Lp = sm.solve_sm_lp
    guarantee: float | None = None  # expected value over the value of its LP
    requires: tuple[requirements.Requirement, ...] = ()
    whole_rates: bool = False  # others are rounded, which voids the guarantee


_ON_COPIES = (requirements.sure_edges, requirements.few_copies)

POLICIES: dict[str, Policy] = {
    "ew0": Policy(ew.ew0, solve_main_lp, ew.EW0_GUARANTEE, _ON_COPIES, whole_rates=True),
    "ew-eta": Policy(ew.ew_eta, solve_main_lp, ew.EW_ETA_GUARANTEE, _ON_COPIES, whole_rates=True),
    "ew": Policy(ew.ew, solve_main_lp, ew.EW_GUARANTEE, _ON_COPIES, whole_rates=True),
    "vw": Policy(
        vw.vw,
        solve_main_lp,
        vw.VW_GUARANTEE,
        (*_ON_COPIES, requirements.vertex_weights),
        whole_rates=True,
    ),
    "sm": Policy(sm.sm, guarantee=sm.SM_GUARANTEE),
    "sm-uniform": Policy(
        sm_uniform.sm_uniform,
        sm_uniform.solve_uniform_lp,
        sm_uniform.SM_UNIFORM_GUARANTEE,
        (requirements.unit_capacities, requirements.one_weight, requirements.one_probability),
        whole_rates=True,
    ),
    "price": Policy(price.price),
    "greedy": Policy(lambda *_: GreedyRule()),
    "ranking": Policy(lambda *_: RankingRule()),
}


def plan(
    market: Market, policy: str = DEFAULT_POLICY, seed: int = 0, backfill: bool = False
) -> Plan:
    """Plan a market. The same market, policy and seed give the same plan, byte for byte."""
    if not isinstance(market, Market):
        raise TypeError(f"plan takes a Market, such as Market.read(folder), not {market!r}")
    return Planner(market).plan(policy, seed, backfill)


class Planner:
    """Plans one market many times. Each LP is solved once, for all policies and seeds."""

    def __init__(self, market: Market) -> None:
        self.market = market
        self._solutions: dict[tuple[Lp, Market], Solution] = {}
        self._misfits: dict[requirements.Requirement, str | None] = {}

    def plan(self, policy: str = DEFAULT_POLICY, seed: int = 0, backfill: bool = False) -> Plan:
        if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**63):
            raise InputError(f"the seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
        if policy == "auto":
            return self._plan_best(self.fitting(), seed, backfill)
        name = self.resolve(policy)
        chosen = POLICIES[name]
        market = self._whole_market if chosen.whole_rates else self.market
        rule = chosen.guide(market, self.solve(chosen.lp, market).f, np.random.default_rng(seed))
        guarantee = self.guarantee(name, backfill)
        lp_value = self.solve(chosen.lp if guarantee else sm.solve_sm_lp).value
        return Plan(
            self.market, name, int(seed), rule, lp_value, guarantee, guarantee, bool(backfill)
        )

    def resolve(self, policy: str) -> str:
        """The entry of `POLICIES` that a name stands for. It is an error if that does not fit."""
        if policy == "paper":
            return max(self.fitting(), key=lambda name: POLICIES[name].guarantee or 0.0)
        if policy not in POLICIES:
            names = ", ".join(["auto", "paper", *POLICIES])
            raise InputError(f"there is no policy {policy!r}: choose one of {names}")
        if cause := self._misfit(POLICIES[policy].requires):
            raise InputError(
                f"policy {policy} does not fit market {self.market.name!r}: it needs {cause}. "
                f"Policy {self.resolve('paper')} fits."
            )
        return policy

    def fitting(self) -> list[str]:
        """The policies that fit the market as it is, with no rate rounded."""
        return [
            name
            for name, policy in POLICIES.items()
            if not self._misfit(policy.requires) and not self._rounds_rates(policy)
        ]

    def guarantee(self, name: str, backfill: bool = False) -> float | None:
        """What is proved for a policy that fits."""
        # Otherwise backfill can spend a unit that the policy would have sold for more.
        backfill_can_hurt = backfill and self._misfit(
            (requirements.sure_edges, requirements.vertex_weights)
        )
        if backfill_can_hurt or self._rounds_rates(POLICIES[name]):
            return None
        return POLICIES[name].guarantee

    def solve(self, lp: Lp, market: Market | None = None) -> Solution:
        market = market or self.market
        if lp is sm_uniform.solve_uniform_lp and not self._misfit((requirements.sure_edges,)):
            lp = solve_main_lp  # at p = 1 they are the same
        if (lp, market) not in self._solutions:
            self._solutions[lp, market] = lp(market)
        return self._solutions[lp, market]

    def _plan_best(self, names: list[str], seed: int, backfill: bool) -> Plan:
        """The plan that earns most in simulation, and so at least what any guarantee promises."""
        if self.market.horizon > auto.MAX_HORIZON:
            names = [name for name in names if not POLICIES[name].whole_rates]
            small = Planner(auto.miniature(self.market))._plan_best(names, seed, backfill)
            return auto.enlarged(small, self.plan(small.policy, seed, backfill))
        return auto.best_of([self.plan(name, seed, backfill) for name in names])

    def _misfit(self, requires: tuple[requirements.Requirement, ...]) -> str | None:
        for requirement in requires:
            if requirement not in self._misfits:
                self._misfits[requirement] = requirement(self.market)
            if self._misfits[requirement]:
                return self._misfits[requirement]
        return None

    def _rounds_rates(self, policy: Policy) -> bool:
        return policy.whole_rates and self._fractional_rates > 0

    @cached_property
    def _fractional_rates(self) -> int:
        return int(np.count_nonzero(self.market.rate % 1))

    @cached_property
    def _whole_market(self) -> Market:
        if not self._fractional_rates:
            return self.market
        logging.getLogger(__name__).warning(
            "market %r has fractional rates (%d of %d). The policy needs whole ones, so they are "
            "rounded and no guarantee holds. Policy sm takes them as they are.",
            *(self.market.name, self._fractional_rates, len(self.market.types)),
        )
        # A type that is expected at all keeps a copy, or it could never be matched.
        rate = np.maximum(np.rint(self.market.rate), self.market.rate > 0)
        return replace(self.market, rate=rate)
