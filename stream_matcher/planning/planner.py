"""From a market to a plan: check that the policy fits, solve its LP, round the solution."""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.market.model import Market
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.loop.rule_calls import check_rule
from stream_matcher.matching.plan.model import Plan, Stage
from stream_matcher.matching.rule import Rule
from stream_matcher.matching.rules import OWN_RULE, rule_key
from stream_matcher.planning.budgets import guarantee_with_money
from stream_matcher.planning.lp.paper import solve_main_lp, solve_sm_lp, solve_uniform_lp
from stream_matcher.planning.lp.problem import Solution
from stream_matcher.planning.policies import auto
from stream_matcher.planning.policy import (
    Lp,
    Policy,
    Requirement,
    no_real_budgets,
    sure_edges,
    vertex_weights,
)
from stream_matcher.planning.stages import (
    Lookahead,
    cut_into_stages,
    look_ahead,
    on_schedule_where_unknown,
)
from stream_matcher.registry import POLICY_NAMES, REGISTERED, PolicyError, load_policy

DEFAULT_POLICY = "auto"
POLICIES: dict[str, Policy] = {name: load_policy(name) for name in REGISTERED}


def plan(
    market: Market, policy: str = DEFAULT_POLICY, seed: int = 0, backfill: bool = False
) -> Plan:
    """Plan a market once. `stream_matcher.plan` wraps this, and documents the arguments."""
    if not isinstance(market, Market):
        raise TypeError(f"plan takes a Market, such as Market.read(folder), not {market!r}")
    warn_of_no_forecast(market)
    return Planner(market).plan(policy, seed, backfill)


def warn_of_no_forecast(market: Market) -> None:
    """Not when the market is read, since `estimate` may be about to give it one."""
    if not market.has_forecast:
        logging.getLogger(__name__).warning(
            "the market %r has no forecast, so one impression is expected for each row of its "
            "sheet. `stream-matcher estimate` makes a forecast from a log",
            market.name,
        )


class Planner:
    """Plans one market many times. Each LP is solved once, for all policies and seeds."""

    def __init__(self, market: Market) -> None:
        # A flight with unknown spend needs guidance for when `adjust` has set it.
        self.market = on_schedule_where_unknown(market)
        self._knows_spend = self.market is market
        self.stages = cut_into_stages(self.market)
        self._solutions: dict[tuple[Lp, Market], Solution] = {}
        self._misfits: dict[Requirement, str | None] = {}

    def plan(self, policy: str = DEFAULT_POLICY, seed: int = 0, backfill: bool = False) -> Plan:
        """A plan for this market. It takes, returns and raises what `stream_matcher.plan` does."""
        if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**63):
            raise InputError(f"the seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
        if policy == "auto":
            has_total = self.market.limits.has_total.any()
            names = [n for n in self.fitting() if not (has_total and POLICIES[n].skips_periods)]
            best = self._plan_best(names, seed, backfill)
            auto.check_floor(best)
            return best
        name = self.resolve(policy)
        guarantee, rng = self.guarantee(name, backfill), np.random.default_rng(seed)
        lp = POLICIES[name].lp if guarantee else solve_sm_lp
        stages = tuple(
            Stage(
                start_ms=each.start_ms if index else 0,
                rule=self._guide(name, index, rng),
                lp_value=self.solve(lp, each.market).value,
            )
            for index, each in enumerate(self.stages)
        )
        made = Plan(
            market=self.market,
            policy=name,
            seed=int(seed),
            rule=stages[0].rule,
            lp_value=self._mean([stage.lp_value for stage in stages]),
            guarantee=guarantee,
            floor=guarantee,
            backfill=bool(backfill),
            flight_stages=stages if len(stages) > 1 else (),
        )
        if rule_key(made.rule) == OWN_RULE:
            Engine(made).compile()  # so that no worker is the first to find a mistake
        return made

    def resolve(self, policy: str) -> str:
        """The entry of `POLICIES` that a name stands for. Raises `InputError` for a misfit."""
        if policy == "paper":
            return max(self.fitting(), key=lambda name: POLICIES[name].guarantee or 0.0)
        if policy not in POLICIES:
            names = ", ".join(POLICY_NAMES)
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
        policy, targeting = POLICIES[name], self.market.targeting
        # Otherwise backfill can spend a unit that the policy would have sold for more.
        backfill_can_hurt = backfill and self._misfit((sure_edges, vertex_weights))
        is_exact = all(s.is_exact for s in self.stages) and not (targeting and targeting.is_sampled)
        is_exact &= self._knows_spend
        if backfill_can_hurt or self._rounds_rates(policy) or not is_exact or not policy.guarantee:
            return None
        if not self._misfit((no_real_budgets,)):
            return policy.guarantee
        solved = [(stage.market, self.solve(policy.lp, stage.market)) for stage in self.stages]
        proved = [guarantee_with_money(m, lp.f, policy.guarantee) * lp.value for m, lp in solved]
        return self._mean(proved) / (self._mean([lp.value for _, lp in solved]) or 1.0) or None

    def solve(self, lp: Lp, market: Market | None = None) -> Solution:
        """The LP's solution, for a stage's market or else for the first one."""
        market = market or self.stages[0].market
        if lp is solve_uniform_lp and not self._misfit((sure_edges,)):
            lp = solve_main_lp  # at p = 1 they are the same
        if (lp, market) not in self._solutions:
            self._solutions[lp, market] = lp(market)
        return self._solutions[lp, market]

    def _guide(self, name: str, stage: int, rng: np.random.Generator) -> Rule:
        policy = POLICIES[name]
        ahead = [self._lookaheads[stage]] if policy.looks_ahead else []
        market = ahead[0].market if ahead else self.stages[stage].market
        market = self._whole_markets[market] if policy.whole_rates else market
        rule = policy.guide(market, self.solve(policy.lp, market).f, rng, *ahead)
        if type(rule) is not policy.rule:
            raise PolicyError(
                f"the guide of policy {name} must return a {policy.rule.__name__}, "
                f"not a {type(rule).__name__}"
            )
        check_rule(rule)
        return rule

    def _plan_best(self, names: list[str], seed: int, backfill: bool) -> Plan:
        """The plan that earns most in simulation, and so at least what any guarantee promises."""
        stages = sum(bool(stage.share) for stage in self.stages)
        if self.market.horizon * stages > auto.MAX_HORIZON:
            names = [name for name in names if not POLICIES[name].whole_rates]
            miniature = Planner(auto.miniature(self.market, stages))
            miniature._knows_spend = self._knows_spend
            small = miniature._plan_best(names, seed, backfill)
            return auto.enlarged(small, self.plan(small.policy, seed, backfill))
        return auto.best_of([self.plan(name, seed, backfill) for name in names], self.stages)

    def _mean(self, by_stage: list[float]) -> float:
        return sum(stage.share * value for stage, value in zip(self.stages, by_stage, strict=True))

    def _misfit(self, requires: tuple[Requirement, ...]) -> str | None:
        for requirement in requires:
            if requirement not in self._misfits:
                causes = (requirement(stage.market) for stage in self.stages)
                self._misfits[requirement] = next(filter(None, causes), None)
            if self._misfits[requirement]:
                return self._misfits[requirement]
        return None

    def _rounds_rates(self, policy: Policy) -> bool:
        return policy.whole_rates and self._fractional_rates > 0

    @cached_property
    def _lookaheads(self) -> list[Lookahead]:
        return look_ahead(self.market, self.stages)

    @cached_property
    def _fractional_rates(self) -> int:
        return int(np.count_nonzero(self.market.rate % 1))

    @cached_property
    def _whole_markets(self) -> dict[Market, Market]:
        """Each stage's market, with whole rates."""
        if not self._fractional_rates:
            return {stage.market: stage.market for stage in self.stages}
        logging.getLogger(__name__).warning(
            "market %r has fractional rates (%d of %d). The policy needs whole ones, so they are "
            "rounded and no proved floor holds. Policy sm takes them as they are.",
            self.market.name,
            self._fractional_rates,
            len(self.market.types),
        )
        # A type that is expected at all keeps a copy, or it could never be matched.
        rate = np.maximum(np.rint(self.market.rate), self.market.rate > 0)
        return {stage.market: replace(stage.market, rate=rate) for stage in self.stages}
