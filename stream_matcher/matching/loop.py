"""The decision loop. The worker, `replay`, `simulate` and the Python API all run it."""

from typing import NamedTuple

import numpy as np

from stream_matcher.market.events import NO_PERIOD
from stream_matcher.matching.draws import OUTCOME_STREAM, TIE_STREAM, draw, period_key
from stream_matcher.matching.ledger import END_MS, PERIOD, POSITION, SERIAL, Ledger, refill
from stream_matcher.matching.rule import (
    MEMO_IS_VALID,
    NO_EDGE,
    UNIT,
    Arrival,
    Graph,
    Rule,
    advertiser_of,
    foresee,
    has_room,
    probability_of,
    propose,
)
from stream_matcher.matching.rules.greedy import best_available, first_available
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.numerics.compiled import inlined, kernel
from stream_matcher.numerics.prefetch import prefetch

UNKNOWN = -1  # in place of a type's index

# What became of an impression. `TOO_FAR_AHEAD` is no decision and changes no state.
MATCHED, MISSED, OFFERED, BACKFILL_OFFERED = 0, 1, 2, 3
UNKNOWN_TYPE, NO_CAPACITY, DECLINED, TOO_FAR_AHEAD = 4, 5, 6, 7

# The rows of the loop's input and output, which have a column for each impression.
IN_TYPE, IN_TIME_MS, IN_PERIOD, IN_END_MS = 0, 1, 2, 3
OUT_RESULT, OUT_EDGE, OUT_PERIOD, OUT_END_MS, OUT_POSITION, OUT_SERIAL = 0, 1, 2, 3, 4, 5

# The cells of the tally, which the loop only adds to.
TALLY_VALUE, TALLY_LATE, TALLY_CLOSED_PERIODS, TALLY_CLOSED_VALUE, TALLY_CLOSED_SHARE = range(5)
TALLY_RESULTS = 5  # from here, a count of each result
TALLY_CELLS = TALLY_RESULTS + TOO_FAR_AHEAD + 1

_CACHED_EDGES = 100_000  # a market up to this size stays in the processor's cache
_LOOKAHEAD = 4  # arrivals between one step of prefetching and the next


class Terms(NamedTuple):
    seed: int
    horizon: int
    backfill: bool
    feedback: bool  # offers wait for real outcomes
    max_period_jump: int


@kernel
def decide_all(
    rule: Rule,
    graph: Graph,
    terms: Terms,
    ledger: Ledger,
    offers_left: int,
    arrivals: Ints,
    results: Ints,
    tally: Floats,
) -> None:
    """Decide the impressions in order. At most `offers_left` of them become offers."""
    clock = ledger.clock
    key = period_key(terms.seed, clock[PERIOD])
    graph.memo[MEMO_IS_VALID] = False  # outcomes and recovery change the ledger between batches
    for index in range(arrivals.shape[1]):
        if len(graph.advertiser) > _CACHED_EDGES and index + 3 * _LOOKAHEAD < arrivals.shape[1]:
            _look_ahead(rule, graph, ledger, arrivals, index, key)
        time_ms, period = arrivals[IN_TIME_MS, index], arrivals[IN_PERIOD, index]
        end_ms = arrivals[IN_END_MS, index]
        if _is_too_far_ahead(clock, period, end_ms, terms.max_period_jump):
            results[:, index] = NO_EDGE
            results[OUT_RESULT, index] = TOO_FAR_AHEAD
            tally[TALLY_RESULTS + TOO_FAR_AHEAD] += 1
            continue
        if _ends_period(clock, time_ms, period, end_ms):
            _begin_period(graph, terms, ledger, period, end_ms, tally)
            key = period_key(terms.seed, clock[PERIOD])
        else:
            tally[TALLY_LATE] += _is_late(clock, time_ms, period, end_ms)

        arrival = Arrival(arrivals[IN_TYPE, index], key, clock[POSITION], _elapsed(clock, time_ms))
        result, edge = _decide(rule, graph, terms, ledger, arrival, offers_left > 0)
        if result == MATCHED:
            ledger.value[0] += graph.weight[edge]
            tally[TALLY_VALUE] += graph.weight[edge]
        offers_left -= OFFERED <= result <= BACKFILL_OFFERED
        tally[TALLY_RESULTS + result] += 1
        results[OUT_RESULT, index], results[OUT_EDGE, index] = result, edge
        results[OUT_PERIOD, index], results[OUT_END_MS, index] = clock[PERIOD], clock[END_MS]
        results[OUT_POSITION, index], results[OUT_SERIAL, index] = clock[POSITION], clock[SERIAL]
        clock[POSITION] += 1


@inlined
def _look_ahead(
    rule: Rule, graph: Graph, ledger: Ledger, arrivals: Ints, index: int, key: np.uint64
) -> None:
    """On a large market, a decision would otherwise spend most of its time waiting for memory."""
    position = ledger.clock[POSITION]
    soon = Arrival(arrivals[IN_TYPE, index + _LOOKAHEAD], key, position + _LOOKAHEAD, -1.0)
    later = Arrival(arrivals[IN_TYPE, index + 2 * _LOOKAHEAD], key, position + 2 * _LOOKAHEAD, -1.0)
    prefetch(graph.type_start, arrivals[IN_TYPE, index + 3 * _LOOKAHEAD])
    if soon.type != UNKNOWN and later.type != UNKNOWN:
        prefetch(ledger.arrived, later.type)
        prefetch(graph.advertiser, graph.type_start[later.type])
        foresee(rule, graph, ledger.rule_room, ledger.notes, soon, later)


@inlined
def _decide(
    rule: Rule, graph: Graph, terms: Terms, ledger: Ledger, arrival: Arrival, may_offer: bool
) -> tuple[int, int]:
    if arrival.type == UNKNOWN:
        return UNKNOWN_TYPE, NO_EDGE
    ledger.arrived[arrival.type] += 1
    wanted = propose(rule, graph, ledger.rule_room, ledger.notes, arrival)
    if wanted != NO_EDGE and not has_room(graph, ledger.rule_room, wanted):
        wanted = NO_EDGE
    edge = wanted
    if terms.backfill:
        # The rule's view moves as if there were no backfill, which is what keeps its guarantee.
        is_settled = wanted != NO_EDGE and not _awaits_outcome(graph, terms, wanted)
        if is_settled and _succeeds(graph, wanted, arrival):
            ledger.rule_room[graph.advertiser[wanted]] -= UNIT
        if wanted == NO_EDGE or not has_room(graph, ledger.room, wanted):
            edge = best_available(graph, ledger.room, arrival, TIE_STREAM)
    if edge == NO_EDGE:
        is_full = first_available(graph, ledger.room, arrival.type) == NO_EDGE
        return NO_CAPACITY if is_full else DECLINED, NO_EDGE

    advertiser = advertiser_of(graph, edge)
    if _awaits_outcome(graph, terms, edge):
        if not may_offer:
            return DECLINED, NO_EDGE
        ledger.room[advertiser] -= graph.need[edge]
        if terms.backfill and edge == wanted:
            ledger.rule_room[advertiser] -= graph.need[edge]
        return OFFERED if edge == wanted else BACKFILL_OFFERED, edge
    if not _succeeds(graph, edge, arrival):
        return MISSED, edge
    ledger.room[advertiser] -= UNIT
    ledger.spent[advertiser] += 1
    return MATCHED, edge


@inlined
def _awaits_outcome(graph: Graph, terms: Terms, edge: int) -> bool:
    return terms.feedback and probability_of(graph, edge) < 1.0


@inlined
def _succeeds(graph: Graph, edge: int, arrival: Arrival) -> bool:
    chance = probability_of(graph, edge)
    return chance >= 1.0 or draw(arrival.key, OUTCOME_STREAM, arrival.position) < chance


@inlined
def _is_too_far_ahead(clock: Ints, period: int, end_ms: int, max_jump: int) -> bool:
    is_numbered = clock[SERIAL] > 0 and clock[END_MS] == 0 and end_ms == 0
    return is_numbered and period > clock[PERIOD] and period - max_jump > clock[PERIOD]


@inlined
def _ends_period(clock: Ints, time_ms: int, period: int, end_ms: int) -> bool:
    """A period ends on its own terms, also after a new plan has changed the period length."""
    if clock[SERIAL] == 0:
        return True
    if clock[END_MS] > 0:
        return bool(time_ms >= clock[END_MS])
    if end_ms == 0:
        return bool(period > clock[PERIOD])
    # A numbered period under a plan with windows lasts until the next boundary.
    if clock[END_MS] == 0:
        clock[END_MS] = -end_ms
    return bool(time_ms >= -clock[END_MS])


@inlined
def _is_late(clock: Ints, time_ms: int, period: int, end_ms: int) -> bool:
    if clock[END_MS] > 0:
        return bool(time_ms < clock[PERIOD])
    return end_ms == 0 and period != NO_PERIOD and period < clock[PERIOD]


@inlined
def _begin_period(
    graph: Graph, terms: Terms, ledger: Ledger, period: int, end_ms: int, tally: Floats
) -> None:
    clock = ledger.clock
    if clock[SERIAL] > 0:
        tally[TALLY_CLOSED_PERIODS] += 1
        tally[TALLY_CLOSED_VALUE] += ledger.value[0]
        tally[TALLY_CLOSED_SHARE] += min(1.0, clock[POSITION] / terms.horizon)
    if end_ms > 0:
        period = max(period, clock[END_MS])  # a longer window must not reach back
    clock[SERIAL] += 1
    clock[PERIOD] = 0 if period == NO_PERIOD else period
    clock[END_MS] = end_ms
    clock[POSITION] = 0
    refill(ledger, graph)


@inlined
def _elapsed(clock: Ints, time_ms: int) -> float:
    if clock[END_MS] <= 0:
        return -1.0
    return max(0.0, float(np.float64(time_ms - clock[PERIOD]) / (clock[END_MS] - clock[PERIOD])))
