"""Runs the decision loop for a kind of rule with no plan at hand, so that its code gets ready."""

from typing import Any

import numpy as np

from stream_matcher.market.model import Settings, build_market
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.rules import RULES

# Those that take any market come first. `auto` starts with the others, so the two meet late.
_ORDER = ["prices", "ranking", "greedy", "line", "turns", "lists"]
RULE_JOBS = [f"{__name__}:run_rule {key}" for key in sorted(RULES, key=_ORDER.index)]

_DIMENSIONS = {"slots": 3, "table": 3, "levels": 2, "share": 2, "kind": 2}  # the others have 1


def run_rule(key: str) -> None:
    Engine(sample_plan(key)).compile()


def sample_plan(key: str) -> Plan:
    """`key` is one of `RULES`. Compiled code depends only on the types of a rule's fields."""
    kind: Any = RULES[key]
    rule = kind(**{name: _empty(name, hint) for name, hint in kind.__annotations__.items()})
    market = build_market("", ["a"], ["t"], [0], [0], settings=Settings(dedupe_ms=1))
    return Plan(market, key, seed=0, rule=rule, lp_value=0.0)


def _empty(name: str, hint: Any) -> Any:
    if hint in (int, float, bool):
        return hint()
    (dtype,) = hint.__args__[-1].__args__ if len(hint.__args__) > 1 else hint.__args__
    return np.zeros((1,) * _DIMENSIONS.get(name, 1), dtype)
