"""The online rules that a worker runs without loading the planner, and their names in a plan."""

from stream_matcher.matching.rule import Rule
from stream_matcher.matching.rules.ew import EwRule
from stream_matcher.matching.rules.greedy import GreedyRule
from stream_matcher.matching.rules.price import PriceRule
from stream_matcher.matching.rules.ranking import RankingRule
from stream_matcher.matching.rules.rla import RlaRule
from stream_matcher.matching.rules.sm import SmRule
from stream_matcher.registry import REGISTERED, PolicyError, load_policy

# Plan files name a rule by its key here and store its fields by name.
RULES: dict[str, type[Rule]] = {
    "greedy": GreedyRule,
    "line": SmRule,
    "lists": RlaRule,
    "prices": PriceRule,
    "ranking": RankingRule,
    "turns": EwRule,
}
OWN_RULE = "own"  # the key of a rule that is defined beside its policy


def rule_key(rule: Rule) -> str:
    """The name of the rule's class in a plan file."""
    return next((key for key, kind in RULES.items() if kind is type(rule)), OWN_RULE)


def rule_class(key: str, policy: str) -> type[Rule]:
    """The class of a stored plan's rule. Raises `PolicyError` if this release lacks it."""
    if key in RULES:
        return RULES[key]
    if key != OWN_RULE or policy not in REGISTERED:
        raise PolicyError(
            f"the plan has the policy {policy!r}, which this release lacks: upgrade stream-matcher"
        )
    kind: type[Rule] = load_policy(policy).rule
    return kind
