"""The online rules. Each policy's plan holds one of them."""

from stream_matcher.matching.rule import Rule
from stream_matcher.matching.rules.ew import Turns
from stream_matcher.matching.rules.greedy import Greedy
from stream_matcher.matching.rules.price import Prices
from stream_matcher.matching.rules.ranking import Ranking
from stream_matcher.matching.rules.rla import Lists
from stream_matcher.matching.rules.sm import Line

# Plan files name a rule by its key here and store its fields by name.
RULES: dict[str, type[Rule]] = {
    "greedy": Greedy,
    "line": Line,
    "lists": Lists,
    "prices": Prices,
    "ranking": Ranking,
    "turns": Turns,
}
