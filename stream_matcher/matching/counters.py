"""The cells of the array that the decision loop adds to, and that the metrics are read from."""

from stream_matcher.matching.results import RESULT_KINDS

COUNT_VALUE, COUNT_LATE, COUNT_CLOSED_PERIODS, COUNT_CLOSED_VALUE, COUNT_CLOSED_SHARE = range(5)
COUNT_RESULTS = 5  # from here, a count of each result
COUNTER_CELLS = COUNT_RESULTS + RESULT_KINDS
