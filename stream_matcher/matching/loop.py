"""The decision loop. The worker, `replay`, `simulate` and the Python API all run it."""

from typing import NamedTuple

import numpy as np

from stream_matcher.market.events import NO_PERIOD
from stream_matcher.matching.counters import (
    COUNT_CLOSED_PERIODS,
    COUNT_CLOSED_SHARE,
    COUNT_CLOSED_VALUE,
    COUNT_LATE,
    COUNT_RESULTS,
    COUNT_VALUE,
)
from stream_matcher.matching.draws import OUTCOME_STREAM, TIE_STREAM, draw, period_key
from stream_matcher.matching.ledger import END_MS, PERIOD, POSITION, SERIAL, Ledger, charge, refill
from stream_matcher.matching.results import (
    BACKFILL_OFFERED,
    DECLINED,
    MATCHED,
    MISSED,
    NO_CAPACITY,
    OFFERED,
    OVERSPENT,
    TOO_FAR_AHEAD,
    UNKNOWN_TYPE,
)
from stream_matcher.matching.rule import (
    CACHE_IS_VALID,
    NO_EDGE,
    UNIT,
    Arrival,
    Graph,
    Rule,
    advertiser_of,
    has_room,
    prefetch_rule,
    probability_of,
    propose,
)
from stream_matcher.matching.rules.greedy import best_available, first_available
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.numerics.compiled import inlined, kernel
from stream_matcher.numerics.prefetch import prefetch

UNKNOWN = -1  # in place of a type's index

# The rows of the loop's input and output, which have a column for each impression.
IN_TYPE, IN_TIME_MS, IN_PERIOD, IN_END_MS = 0, 1, 2, 3
OUT_RESULT, OUT_EDGE, OUT_PERIOD, OUT_END_MS, OUT_POSITION, OUT_SERIAL = 0, 1, 2, 3, 4, 5

_CACHED_EDGES = 100_000  # a market up to this size stays in the processor's cache
_LOOKAHEAD = 4  # arrivals between one step of prefetching and the next


class LoopSettings(NamedTuple):
    seed: int
    horizon: int
    backfill: bool
    feedback: bool  # offers wait for real outcomes
    max_period_jump: int


@kernel
def decide_all(
    rule: Rule,
    graph: Graph,
    settings: LoopSettings,
    ledger: Ledger,
    offers_left: int,
    arrivals: Ints,
    results: Ints,
    counters: Floats,
) -> None:
    """Decide the impressions in order. At most `offers_left` of them become offers."""
    clock = ledger.clock
    key = period_key(settings.seed, clock[PERIOD])
    graph.cache[CACHE_IS_VALID] = False  # outcomes and recovery change the ledger between batches
    for index in range(arrivals.shape[1]):
        if len(graph.advertiser) > _CACHED_EDGES and index + 3 * _LOOKAHEAD < arrivals.shape[1]:
            _look_ahead(rule, graph, ledger, arrivals, index, key)
        time_ms, period = arrivals[IN_TIME_MS, index], arrivals[IN_PERIOD, index]
        end_ms = arrivals[IN_END_MS, index]
        if _is_too_far_ahead(clock, period, end_ms, settings.max_period_jump):
            results[:, index] = NO_EDGE
            results[OUT_RESULT, index] = TOO_FAR_AHEAD
            counters[COUNT_RESULTS + TOO_FAR_AHEAD] += 1
            continue
        if _ends_period(clock, time_ms, period, end_ms):
            _begin_period(graph, settings, ledger, period, end_ms, counters)
            key = period_key(settings.seed, clock[PERIOD])
        else:
            counters[COUNT_LATE] += _is_late(clock, time_ms, period, end_ms)

        arrival = Arrival(arrivals[IN_TYPE, index], key, clock[POSITION], _elapsed(clock, time_ms))
        result, edge = _decide(rule, graph, settings, ledger, arrival, offers_left > 0)
        if result == MATCHED:
            ledger.value[0] += graph.weight[edge]
            counters[COUNT_VALUE] += graph.weight[edge]
        offers_left -= OFFERED <= result <= BACKFILL_OFFERED
        counters[COUNT_RESULTS + result] += 1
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
        prefetch_rule(rule, graph, ledger.rule_room, ledger.rule_state, soon, later)


@inlined
def _decide(
    rule: Rule,
    graph: Graph,
    settings: LoopSettings,
    ledger: Ledger,
    arrival: Arrival,
    may_offer: bool,
) -> tuple[int, int]:
    if arrival.type == UNKNOWN:
        return UNKNOWN_TYPE, NO_EDGE
    ledger.arrived[arrival.type] += 1
    wanted = propose(rule, graph, ledger.rule_room, ledger.rule_state, arrival)
    if wanted != NO_EDGE and not has_room(graph, ledger.rule_room, wanted):
        wanted = NO_EDGE
    edge = wanted
    if settings.backfill:
        # The rule's view moves as if there were no backfill, which is what keeps its guarantee.
        is_settled = wanted != NO_EDGE and not _awaits_outcome(graph, settings, wanted)
        if is_settled and _succeeds(graph, wanted, arrival):
            ledger.rule_room[graph.advertiser[wanted]] -= UNIT
        if wanted == NO_EDGE or not has_room(graph, ledger.room, wanted):
            edge = best_available(graph, ledger.room, arrival, TIE_STREAM)
    if edge == NO_EDGE:
        is_full = first_available(graph, ledger.room, arrival.type) == NO_EDGE
        return NO_CAPACITY if is_full else DECLINED, NO_EDGE

    advertiser = advertiser_of(graph, edge)
    if _awaits_outcome(graph, settings, edge):
        if not may_offer:
            return DECLINED, NO_EDGE
        ledger.room[advertiser] -= graph.hold[edge]
        if settings.backfill and edge == wanted:
            ledger.rule_room[advertiser] -= graph.hold[edge]
        return OFFERED if edge == wanted else BACKFILL_OFFERED, edge
    if not _succeeds(graph, edge, arrival):
        return MISSED, edge
    return MATCHED if charge(ledger, graph, advertiser) else OVERSPENT, edge


@inlined
def _awaits_outcome(graph: Graph, settings: LoopSettings, edge: int) -> bool:
    return settings.feedback and probability_of(graph, edge) < 1.0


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
    graph: Graph, settings: LoopSettings, ledger: Ledger, period: int, end_ms: int, counters: Floats
) -> None:
    clock = ledger.clock
    if clock[SERIAL] > 0:
        counters[COUNT_CLOSED_PERIODS] += 1
        counters[COUNT_CLOSED_VALUE] += ledger.value[0]
        counters[COUNT_CLOSED_SHARE] += min(1.0, clock[POSITION] / settings.horizon)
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
