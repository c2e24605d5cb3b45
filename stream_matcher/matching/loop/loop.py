"""The decision loop. The worker, `replay`, `simulate` and the Python API all run it."""

from typing import NamedTuple

import numpy as np

from stream_matcher.matching.draws import OUTCOME_STREAM, TIE_STREAM, draw, period_key
from stream_matcher.matching.loop import periods
from stream_matcher.matching.loop.graph import UNKNOWN
from stream_matcher.matching.loop.rule_calls import prefetch_rule, propose
from stream_matcher.matching.results import (
    BACKFILL_OFFERED,
    COUNTER_CELLS,
    DECLINED,
    DUPLICATE,
    MATCHED,
    MISSED,
    NO_CAPACITY,
    OFFERED,
    OVERSPENT,
    TOO_FAR_AHEAD,
    UNKNOWN_TYPE,
    count_closed_period,
    count_impression,
)
from stream_matcher.matching.rule import (
    CACHE_IS_VALID,
    NO_EDGE,
    UNIT,
    Arrival,
    Graph,
    Rule,
    has_room,
    probability_of,
    take_room,
)
from stream_matcher.matching.rules.greedy import best_available, first_available
from stream_matcher.matching.state.dedupe import IdTable, is_duplicate
from stream_matcher.matching.state.ledger import (
    END_MS,
    PERIOD,
    POSITION,
    SERIAL,
    Ledger,
    charge,
    refill,
)
from stream_matcher.numerics.arrays import Floats, Ints, Records
from stream_matcher.numerics.compiled import inlined, kernel
from stream_matcher.numerics.prefetch import prefetch
from stream_matcher.registry import PolicyError

NO_POSITION = -1

# The rows of `arrivals` and of `results`, which have a column for each impression.
IN_ROWS, OUT_ROWS = 4, 6
IN_TYPE, IN_PERIOD, IN_END_MS, IN_DIGEST = range(IN_ROWS)
OUT_RESULT, OUT_EDGE, OUT_PERIOD, OUT_END_MS, OUT_POSITION, OUT_SERIAL = range(OUT_ROWS)

_CACHED_EDGES = 100_000  # a market up to this size stays in the processor's cache
_LOOKAHEAD = 4  # arrivals between one step of prefetching and the next


class LoopSettings(NamedTuple):
    seed: int
    horizon: int
    backfill: bool
    feedback: bool  # offers wait for real outcomes
    max_period_jump: int
    lp_value: float  # of the period that is open
    rule_remembers: bool
    rule_takes_any_type: bool


@kernel
def decide_all(
    rule: Rule,
    graph: Graph,
    settings: LoopSettings,
    ledger: Ledger,
    recent: IdTable,
    offers_left: int,
    numbers: Records,
    arrivals: Ints,
    results: Ints,
    first: int,
    stop: int,
    counters: Floats,
) -> int:
    """Decide the impressions from `first` up to `stop`. Returns how many offers are then left.

    `numbers` are the impressions' own, and `arrivals` has what the engine looked up for them.
    """
    clock = ledger.clock
    key = period_key(settings.seed, clock[PERIOD])
    graph.cache[CACHE_IS_VALID] = False  # outcomes and recovery change the ledger between batches
    for index in range(first, stop):
        if len(graph.advertiser) > _CACHED_EDGES and index + 3 * _LOOKAHEAD < stop:
            _look_ahead(rule, graph, ledger, numbers, arrivals, index, key)
        time_ms, period = numbers[index]["time_ms"], arrivals[IN_PERIOD, index]
        end_ms = arrivals[IN_END_MS, index]
        if periods.is_too_far_ahead(clock, period, end_ms, settings.max_period_jump):
            _pass_over(TOO_FAR_AHEAD, clock, results, index, counters)
            continue
        if recent.window_ms and is_duplicate(recent, arrivals[IN_DIGEST, index], time_ms, counters):
            _pass_over(DUPLICATE, clock, results, index, counters)
            continue
        is_late = False
        if periods.ends_period(clock, time_ms, period, end_ms):
            if clock[SERIAL] > 0:
                volume = clock[POSITION] / settings.horizon
                count_closed_period(counters, ledger.value[0], settings.lp_value, volume)
            periods.begin_period(clock, period, end_ms)
            refill(ledger, graph, settings.rule_remembers)
            key = period_key(settings.seed, clock[PERIOD])
        else:
            is_late = periods.is_late(clock, time_ms, period, end_ms)

        elapsed = periods.elapsed(clock, time_ms)
        arrival = Arrival(arrivals[IN_TYPE, index], key, clock[POSITION], elapsed, numbers[index])
        result, edge = _decide(rule, graph, settings, ledger, arrival, offers_left > 0)
        value = 0.0
        if result == MATCHED:
            value = graph.weight[edge]
            ledger.value[0] += value
            counters[COUNTER_CELLS + graph.advertiser[edge]] += value
            if arrival.type >= graph.planned_types:
                ledger.value[1] += value
        offers_left -= OFFERED <= result <= BACKFILL_OFFERED
        count_impression(counters, result, value, is_late)
        results[OUT_RESULT, index], results[OUT_EDGE, index] = result, edge
        results[OUT_PERIOD, index], results[OUT_END_MS, index] = clock[PERIOD], clock[END_MS]
        results[OUT_POSITION, index], results[OUT_SERIAL, index] = clock[POSITION], clock[SERIAL]
        clock[POSITION] += 1
    return offers_left


@inlined
def _pass_over(result: int, clock: Ints, results: Ints, index: int, counters: Floats) -> None:
    """Report an impression that takes no position, and leaves the period as it is."""
    count_impression(counters, result, 0.0, False)
    results[OUT_RESULT, index], results[OUT_EDGE, index] = result, NO_EDGE
    results[OUT_PERIOD, index], results[OUT_END_MS, index] = clock[PERIOD], clock[END_MS]
    results[OUT_POSITION, index], results[OUT_SERIAL, index] = NO_POSITION, clock[SERIAL]


@inlined
def _look_ahead(
    rule: Rule,
    graph: Graph,
    ledger: Ledger,
    numbers: Records,
    arrivals: Ints,
    index: int,
    key: np.uint64,
) -> None:
    """On a large market, a decision would otherwise spend most of its time waiting for memory."""
    offset, near, far = ledger.clock[POSITION] - index, index + _LOOKAHEAD, index + 2 * _LOOKAHEAD
    soon = Arrival(arrivals[IN_TYPE, near], key, offset + near, -1.0, numbers[near])
    later = Arrival(arrivals[IN_TYPE, far], key, offset + far, -1.0, numbers[far])
    prefetch(graph.type_start, arrivals[IN_TYPE, index + 3 * _LOOKAHEAD])
    if min(soon.type, later.type) != UNKNOWN and max(soon.type, later.type) < graph.planned_types:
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
    """The result and its edge. The rule sees `rule_room`, which is `room` unless backfill is on."""
    if arrival.type == UNKNOWN:
        return UNKNOWN_TYPE, NO_EDGE
    is_planned = arrival.type < graph.planned_types
    if is_planned:
        ledger.arrived[arrival.type] += 1
    if is_planned or settings.rule_takes_any_type:
        proposed = propose(rule, graph, ledger.rule_room, ledger.rule_state, arrival)
    else:
        proposed = best_available(graph, ledger.rule_room, arrival, TIE_STREAM)
    first, stop = graph.type_start[arrival.type], graph.type_start[arrival.type + 1]
    if proposed != NO_EDGE and not first <= proposed < stop:
        raise PolicyError("a rule's propose must return an edge of the arriving type, or NO_EDGE")
    if proposed != NO_EDGE and not has_room(graph, ledger.rule_room, proposed):
        proposed = NO_EDGE
    edge = proposed
    if settings.backfill:
        # The rule's view moves as if there were no backfill, which is what keeps its guarantee.
        is_immediate = proposed != NO_EDGE and not _awaits_outcome(graph, settings, proposed)
        if is_immediate and _succeeds(graph, proposed, arrival):
            take_room(graph, ledger.rule_room, proposed, 1, UNIT)
        if proposed == NO_EDGE or not has_room(graph, ledger.room, proposed):
            edge = best_available(graph, ledger.room, arrival, TIE_STREAM)
    if edge == NO_EDGE:
        is_full = first_available(graph, ledger.room, arrival.type) == NO_EDGE
        return NO_CAPACITY if is_full else DECLINED, NO_EDGE

    if _awaits_outcome(graph, settings, edge):
        if not may_offer:
            return DECLINED, NO_EDGE
        take_room(graph, ledger.room, edge, 1, graph.hold[edge])
        if settings.backfill and edge == proposed:
            take_room(graph, ledger.rule_room, edge, 1, graph.hold[edge])
        return OFFERED if edge == proposed else BACKFILL_OFFERED, edge
    if not _succeeds(graph, edge, arrival):
        return MISSED, edge
    return MATCHED if charge(ledger, graph, edge) else OVERSPENT, edge


@inlined
def _awaits_outcome(graph: Graph, settings: LoopSettings, edge: int) -> bool:
    return settings.feedback and probability_of(graph, edge) < 1.0


@inlined
def _succeeds(graph: Graph, edge: int, arrival: Arrival) -> bool:
    chance = probability_of(graph, edge)
    return chance >= 1.0 or draw(arrival.key, OUTCOME_STREAM, arrival.position) < chance
