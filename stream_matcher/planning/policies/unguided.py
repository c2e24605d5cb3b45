"""The two classic policies that use no forecast. We state no guarantee for them."""

from stream_matcher.matching.rules.greedy import GreedyRule
from stream_matcher.matching.rules.ranking import RankingRule
from stream_matcher.planning.policy import Policy

GREEDY = Policy(guide=lambda market, f, rng: GreedyRule(), rule=GreedyRule)
RANKING = Policy(guide=lambda market, f, rng: RankingRule(), rule=RankingRule, skips_periods=True)
