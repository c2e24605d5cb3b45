"""A market's state in the current period, as views of one array that is easy to save."""

from typing import NamedTuple

import numpy as np

from stream_matcher.errors import ServiceError
from stream_matcher.matching.plan import Plan
from stream_matcher.matching.rule import CACHE_IS_VALID, UNIT, Graph, StatefulRule
from stream_matcher.numerics.arrays import Bytes, Floats, Ints
from stream_matcher.numerics.compiled import inlined

# The cells of `Ledger.clock`.
SERIAL = 0  # periods begun so far
PERIOD = 1  # the period's number, or its start if it has an end
END_MS = 2  # 0 for a numbered period; negated for one that must end at a window's boundary
POSITION = 3  # impressions decided in the period
CLOCK_CELLS = 4


class Overspend(ServiceError):
    """A match took an advertiser past its capacity. No input can cause this, only a defect."""

    def __init__(self, market: str, advertiser: str) -> None:
        super().__init__(market, advertiser)

    def __str__(self) -> str:
        market, advertiser = self.args
        return (
            f"stopped before market {market!r} spent more than the capacity of advertiser "
            f"{advertiser!r}. The match was not committed. This is a defect in stream-matcher"
        )


class Ledger(NamedTuple):
    """The order and sizes of these views are part of the changelog's format."""

    clock: Ints
    value: Floats  # one cell: what the period has earned
    spent: Ints  # matches of each advertiser
    room: Ints  # capacity less spend and holds, in millionths
    rule_room: Ints  # the room as the rule sees it: `room` itself, unless backfill is on
    arrived: Ints  # impressions of each type
    rule_state: Bytes  # the rule's own


def new_ledger(plan: Plan) -> tuple[Ints, Ledger]:
    """The cells of a market that has seen no impression, and the views of them."""
    advertisers = len(plan.market.advertisers)
    state_size = plan.rule.state_size() if isinstance(plan.rule, StatefulRule) else 0
    shadow_size = advertisers if plan.backfill else 0
    sizes = [CLOCK_CELLS, 1, advertisers, advertisers, shadow_size, len(plan.market.types)]
    cells = np.zeros(sum(sizes) + -(-state_size // 8), dtype=np.int64)
    clock, value, spent, room, shadow, arrived, rule_state = np.split(cells, np.cumsum(sizes))
    rule_room = shadow if plan.backfill else room
    room[:] = rule_room[:] = plan.market.capacity * UNIT
    return cells, Ledger(
        clock, value.view(np.float64), spent, room, rule_room, arrived, rule_state.view(np.uint8)
    )


@inlined
def charge(ledger: Ledger, graph: Graph, advertiser: np.uint32) -> bool:
    """Spend one match. False if that passes the capacity, which the room should have prevented."""
    ledger.room[advertiser] -= UNIT
    ledger.spent[advertiser] += 1
    return bool(ledger.spent[advertiser] <= graph.capacity[advertiser])


@inlined
def refill(ledger: Ledger, graph: Graph) -> None:
    for advertiser in range(len(ledger.room)):
        ledger.room[advertiser] = ledger.rule_room[advertiser] = graph.capacity[advertiser] * UNIT
    ledger.spent[:] = 0
    ledger.arrived[:] = 0
    ledger.rule_state[:] = 0
    ledger.value[0] = 0.0
    graph.cache[CACHE_IS_VALID] = False
