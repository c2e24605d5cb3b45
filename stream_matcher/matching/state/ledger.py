"""A market's spend against its limits, as views of one array that is easy to save.

It counts against each row of the market's table of limits.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from stream_matcher.errors import ServiceError
from stream_matcher.market.limits import (
    BUDGET,
    CAPACITY,
    TOTAL_BUDGET,
    TOTAL_CAPACITY,
    TOTALS,
    UNKNOWN_SPEND,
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
from stream_matcher.matching.state.parts import PartChange
from stream_matcher.numerics.arrays import Bytes, Floats, Ints
from stream_matcher.numerics.compiled import inlined

# The cells of `Ledger.clock`.
SERIAL = 0  # periods begun so far
PERIOD = 1  # the period's number, or its start if it has an end
END_MS = 2  # 0 for a numbered period; negated for one that must end at a window's boundary
POSITION = 3  # impressions decided in the period
CLOCK_CELLS = 4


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
    used: Ints  # the spend, in matches or in money as each limit counts
    room: Ints  # the allowance less spend and holds. The capacity's is in millionths
    rule_room: Ints  # the room as the rule sees it: `room` itself, unless backfill is on
    arrived: Ints  # impressions of each planned type
    rule_state: Bytes  # the rule's own
    allowance: Ints  # the limits in force. Plain ones never change, and are not saved
    matches: Ints  # the first row of `used`: the period's matches

    def by_limit(self, cells: Ints) -> Ints:
        """A view with a row for each limit, and a column for each advertiser."""
        return cells.reshape(-1, len(self.matches))

    @property
    def spent(self) -> Ints:
        """A view of `used`, by limit."""
        return self.by_limit(self.used)

    @property
    def total_spent(self) -> Ints:
        """A view of the flights' spend: a row of matches and one of money, or none if plain."""
        return self.spent[TOTALS]


class LedgerCells:
    """The array under a ledger. It can have millions of cells, so a change has those that moved."""

    def __init__(self, count: int) -> None:
        self.array = np.zeros(count, dtype=np.int64)
        self._saved = np.zeros(count, dtype=np.int64)

    def save(self, market: str, *, whole: bool) -> Iterator["Cells"]:
        if whole:
            self._saved[:] = 0
        (moved,) = (self.array != self._saved).nonzero()
        if len(moved):
            values = self._saved[moved] = self.array[moved]
            yield Cells(market, moved.astype("<i4").tobytes(), values.astype("<i8").tobytes())

    def load(self, change: "Cells") -> None:
        moved = np.frombuffer(change.indices, "<u4")
        self.array[moved] = self._saved[moved] = np.frombuffer(change.values, "<i8")


class Cells(PartChange, tag="cells"):
    part: ClassVar[str] = "cells"
    indices: bytes  # little-endian int32
    values: bytes  # little-endian int64

    def __len__(self) -> int:
        return len(self.indices) // 4

    def __getitem__(self, rows: slice) -> "Cells":
        start, stop, _ = rows.indices(len(self))
        indices, values = self.indices[4 * start : 4 * stop], self.values[8 * start : 8 * stop]
        return Cells(self.market, indices, values)


def count_cells(plan: Plan) -> int:
    return sum(_view_sizes(plan))


def open_ledger(plan: Plan, cells: Ints) -> Ledger:
    """The views of the cells. Raises `ValueError` if they are not as many as the plan needs."""
    *bounds, count = np.cumsum(_view_sizes(plan))
    if len(cells) != count:
        raise ValueError(f"plan {plan.hash} needs {count} cells, and its state has {len(cells)}")
    clock, value, used, room, rule_room, arrived, rule_state, allowance = np.split(cells, bounds)
    return Ledger(
        clock=clock,
        value=value.view(np.float64),
        used=used,
        room=room,
        rule_room=rule_room if len(rule_room) else room,
        arrived=arrived,
        rule_state=rule_state.view(np.uint8),
        allowance=allowance if len(allowance) else plan.market.capacity.copy(),
        matches=used[: len(plan.market.advertisers)],
    )


def _view_sizes(plan: Plan) -> list[int]:
    market, limit_cells = plan.market, plan.market.limits.table.size
    rules = [stage.rule for stage in plan.stages if isinstance(stage.rule, StatefulRule)]
    return [
        CLOCK_CELLS,
        2 if market.targeting else 1,
        limit_cells,
        limit_cells,
        limit_cells if plan.backfill else 0,
        len(market.types),
        -(-max((rule.state_size() for rule in rules), default=0) // 8),
        0 if market.limits.is_plain else limit_cells,
    ]


def reset_room(ledger: Ledger) -> None:
    """Work the room out afresh, as if no offer held any."""
    ledger.room[:] = ledger.allowance - ledger.used
    ledger.by_limit(ledger.room)[CAPACITY] *= UNIT
    ledger.rule_room[:] = ledger.room


def set_allowance(ledger: Ledger, allowance: Ints) -> None:
    """The room moves with it, so offers keep what they hold."""
    change = allowance - ledger.allowance
    ledger.by_limit(change)[CAPACITY] *= UNIT
    ledger.allowance[:] = allowance
    ledger.room[:], ledger.rule_room[:] = ledger.room + change, ledger.rule_room + change


def taken(ledger: Ledger) -> Ints:
    """By limit, what is spent or held. The capacity's row is of no use, with its other unit."""
    return ledger.by_limit(ledger.allowance - ledger.room)


@inlined
def charge(ledger: Ledger, graph: Graph, edge: int) -> bool:
    """Spend one match. False if that passes a limit, which the room should have prevented."""
    take_room(graph, ledger.room, edge, 1, UNIT)
    advertiser = advertiser_of(graph, edge)
    fits = _use(ledger, np.uint64(advertiser), 1)
    if not graph.is_plain:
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
            ledger.used[index] = min(ledger.used[index], UNKNOWN_SPEND)  # so it cannot overflow
            ledger.room[index] = allowance - ledger.used[index]
        else:
            ledger.room[index] += allowance - ledger.allowance[index]
        ledger.allowance[index], ledger.rule_room[index] = allowance, ledger.room[index]
    ledger.arrived[:] = 0
    ledger.value[:] = 0.0
    if not keeps_rule_state:
        ledger.rule_state[:] = 0
    graph.cache[CACHE_IS_VALID] = False
