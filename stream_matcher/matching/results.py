"""What became of an impression, and the counters of that which the metrics are read from."""

from stream_matcher.numerics.arrays import Floats
from stream_matcher.numerics.compiled import inlined

MATCHED, MISSED, OFFERED, BACKFILL_OFFERED = 0, 1, 2, 3
UNKNOWN_TYPE, NO_CAPACITY, DECLINED, DUPLICATE = 4, 5, 6, 7
TOO_FAR_AHEAD = 8  # this one is no decision, and changes no state
OVERSPENT = 9  # nor is this: the ledger's books disagree, and the engine raises `Overspend`
RESULT_KINDS = 10


COUNT_VALUE, COUNT_LATE, COUNT_CLOSED_PERIODS, COUNT_CLOSED_VALUE, COUNT_CLOSED_LP_VALUE = range(5)
COUNT_EVICTED_IDS = 5  # forgotten within `dedupe`, because the limit was reached
COUNT_RESULTS = 6  # from here, a count of each result
COUNTER_CELLS = COUNT_RESULTS + RESULT_KINDS  # after these, each advertiser's value


@inlined
def count_impression(counters: Floats, result: int, value: float, is_late: bool) -> None:
    counters[COUNT_RESULTS + result] += 1
    counters[COUNT_VALUE] += value
    counters[COUNT_LATE] += is_late


@inlined
def count_closed_period(counters: Floats, value: float, lp_value: float, volume: float) -> None:
    """The LP's value is scaled down where the traffic fell short of the forecast."""
    counters[COUNT_CLOSED_PERIODS] += 1
    counters[COUNT_CLOSED_VALUE] += value
    counters[COUNT_CLOSED_LP_VALUE] += lp_value * min(1.0, volume)
