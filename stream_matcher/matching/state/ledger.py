"""A market's spend against its limits, as views of one array that is easy to save.

A market has one limit for each advertiser, its capacity. With contracts it has all of `LIMITS`.
"""

from typing import NamedTuple

import numpy as np

from stream_matcher.errors import ServiceError
from stream_matcher.market.contracts import (
    BUDGET,
    CAPACITY,
    LIMITS,
    TOTAL_BUDGET,
    TOTAL_CAPACITY,
    UNLIMITED,
)
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.rule import (
    CACHE_IS_VALID,
    UNIT,
    Graph,
    StatefulRule,
    advertiser_of,
    cell,
    take_room,
)
from stream_matcher.numerics.arrays import Bytes, Floats, Ints
from stream_matcher.numerics.compiled import inlined

# The cells of `Ledger.clock`.
SERIAL = 0  # periods begun so far
PERIOD = 1  # the period's number, or its start if it has an end
END_MS = 2  # 0 for a numbered period; negated for one that must end at a window's boundary
POSITION = 3  # impressions decided in the period
CLOCK_CELLS = 4

_LARGEST_TOTAL = UNLIMITED // 2  # beyond any limit, so a count may stop here


class Overspend(ServiceError):
    """A match took an advertiser past a limit. No input can cause this, only a defect."""

    def __init__(self, market: str, advertiser: str) -> None:
        super().__init__(market, advertiser)

    def __str__(self) -> str:
        market, advertiser = self.args
        return (
            f"stopped before market {market!r} spent more than the capacity or budget of "
            f"advertiser {advertiser!r}. The match was not committed. This is a defect in "
            "stream-matcher"
        )


class Ledger(NamedTuple):
    """The order and sizes of these views are part of the changelog's format.

    `used`, `room`, `rule_room` and `allowance` have a row for each limit, laid end to end.
    """

    clock: Ints
    value: Floats  # what the period has earned; with targeting, also how much on added types
    used: Ints  # matches, or money
    room: Ints  # the allowance less spend and holds. The capacity's is in millionths
    rule_room: Ints  # the room as the rule sees it: `room` itself, unless backfill is on
    arrived: Ints  # impressions of each planned type
    rule_state: Bytes  # the rule's own
    allowance: Ints  # the limits in force. Only with contracts is it saved
    spent: Ints  # the first row of `used`: the period's matches

    def by_limit(self, cells: Ints) -> Ints:
        """A view with a row for each limit, and a column for each advertiser."""
        return cells.reshape(-1, len(self.spent))


def new_ledger(plan: Plan) -> tuple[Ints, Ledger]:
    """The cells of a market that has seen no impression, and the views of them."""
    market = plan.market
    limits = len(market.advertisers) * (len(LIMITS) if market.contracts else 1)
    rules = [stage.rule for stage in plan.stages if isinstance(stage.rule, StatefulRule)]
    sizes = [
        CLOCK_CELLS,
        2 if market.targeting else 1,
        limits,
        limits,
        limits if plan.backfill else 0,
        len(market.types),
        -(-max((rule.state_size() for rule in rules), default=0) // 8),
        limits if market.contracts else 0,
    ]
    cells = np.zeros(sum(sizes), dtype=np.int64)
    clock, value, used, room, shadow, arrived, state, allowance = np.split(
        cells, np.cumsum(sizes)[:-1]
    )
    ledger = Ledger(
        clock=clock,
        value=value.view(np.float64),
        used=used,
        room=room,
        rule_room=shadow if plan.backfill else room,
        arrived=arrived,
        rule_state=state.view(np.uint8),
        allowance=allowance if market.contracts else market.capacity.copy(),
        spent=used[: len(market.advertisers)],
    )
    reset_room(ledger)
    return cells, ledger


def reset_room(ledger: Ledger) -> None:
    """Work the room out afresh, as if no offer held any."""
    ledger.room[:] = ledger.allowance - ledger.used
    ledger.by_limit(ledger.room)[CAPACITY] *= UNIT
    ledger.rule_room[:] = ledger.room


@inlined
def charge(ledger: Ledger, graph: Graph, edge: int) -> bool:
    """Spend one match. False if that passes a limit, which the room should have prevented."""
    take_room(graph, ledger.room, edge, 1, UNIT)
    advertiser = advertiser_of(graph, edge)
    fits = _use(ledger, np.uint64(advertiser), 1)
    if graph.has_contracts:
        fits &= _use(ledger, cell(graph, BUDGET, advertiser), graph.cost[edge])
        fits &= _use(ledger, cell(graph, TOTAL_CAPACITY, advertiser), 1)
        fits &= _use(ledger, cell(graph, TOTAL_BUDGET, advertiser), graph.cost[edge])
    return fits


@inlined
def _use(ledger: Ledger, index: np.uint64, amount: int) -> bool:
    ledger.used[index] += amount
    return bool(ledger.used[index] <= ledger.allowance[index])


@inlined
def refill(ledger: Ledger, graph: Graph, keeps_rule_state: bool) -> None:
    """Begin a period. A total gains what is due for it, and keeps its spend and its holds."""
    advertisers = len(graph.capacity)
    for index in range(len(ledger.room)):
        allowance = graph.allowance[index]
        if index < TOTAL_CAPACITY * advertisers:
            ledger.used[index] = 0
            ledger.room[index] = allowance * UNIT if index < advertisers else allowance
        elif allowance == UNLIMITED:
            ledger.used[index] = min(ledger.used[index], _LARGEST_TOTAL)
            ledger.room[index] = allowance - ledger.used[index]
        else:
            ledger.room[index] += allowance - ledger.allowance[index]
        ledger.allowance[index], ledger.rule_room[index] = allowance, ledger.room[index]
    ledger.arrived[:] = 0
    ledger.value[:] = 0.0
    if not keeps_rule_state:
        ledger.rule_state[:] = 0
    graph.cache[CACHE_IS_VALID] = False
