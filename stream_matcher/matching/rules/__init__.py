"""The online rules. Each policy's plan holds one of them."""

from stream_matcher.matching.rule import Rule
from stream_matcher.matching.rules.ew import EwRule
from stream_matcher.matching.rules.greedy import GreedyRule
from stream_matcher.matching.rules.price import PriceRule
from stream_matcher.matching.rules.ranking import RankingRule
from stream_matcher.matching.rules.rla import RlaRule
from stream_matcher.matching.rules.sm import SmRule

# Plan files name a rule by its key here and store its fields by name.
RULES: dict[str, type[Rule]] = {
    "greedy": GreedyRule,
    "line": SmRule,
    "lists": RlaRule,
    "prices": PriceRule,
    "ranking": RankingRule,
    "turns": EwRule,
}
