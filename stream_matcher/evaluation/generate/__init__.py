"""Generated markets, realistic ones of any size and the paper's worst cases, and their logs."""

from stream_matcher.evaluation.generate.campaigns import adwords, publisher
from stream_matcher.evaluation.generate.realistic import advertising, demo
from stream_matcher.evaluation.generate.traffic import draw_log
from stream_matcher.evaluation.generate.worst_cases import WORST_CASES

__all__ = ["WORST_CASES", "advertising", "adwords", "demo", "draw_log", "publisher"]
