"""A new sheet or plan, held against the market that is live."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stream_matcher.evaluation.changes import Change, Kind, SheetPair
from stream_matcher.evaluation.outlook import Expectation, expect_delivery
from stream_matcher.market.amounts import spend_amounts
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.limits import NO_END_MS, NO_START_MS, UNKNOWN_SPEND, Outset
from stream_matcher.market.model import Market
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.carry_over import Handover
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.rules.greedy import GreedyRule
from stream_matcher.numerics.arrays import Flags, Floats, Ints
from stream_matcher.planning.stages import on_schedule_where_unknown


@dataclass(frozen=True)
class StatusQuo:
    """What a broker holds of a market at one moment."""

    now_ms: int
    live: Allocator | None = None  # None for a new market, and for one that is not known
    is_known: bool = True  # False if its state or its plan cannot be read
    lost_ms: int = 0  # if it is not live since Kafka may have lost it, when that was noticed


def from_live(market: Market, live: Allocator | None, now_ms: int) -> Market:
    """The market with the outset to plan it from, which stays the same through a period.

    That is the open period and not today, since a backlog may still be charged to it. It has none
    where there is nothing to leave behind, and is then planned as it would be with no broker.
    """
    if live is None or not market.limits.has_flight.any():
        return market
    revision, calendar = Revision(market, StatusQuo(now_ms, live)), Calendar(market)
    open_ms = live.engine.period_start_ms
    outset = revision.outset_at(now_ms if open_ms is None else open_ms)
    is_over = calendar.stop <= outset.period
    has_begun = (market.limits.start_ms != NO_START_MS) & (calendar.first < outset.period)
    has_spent = outset.spent.any(axis=0) & market.limits.has_total & ~is_over
    if has_spent.any() or (open_ms is not None and (has_begun | is_over).any()):
        return replace(market, outset=outset)
    return market


class Revision:
    """What publishing a market's sheet would do, found by trying the switch on a copy."""

    def __init__(self, market: Market, status_quo: StatusQuo) -> None:
        self.market, self.status_quo = replace(market, outset=None), status_quo
        live = status_quo.live
        self._open_ms = live.engine.period_start_ms if live else None
        self.now_ms = max(status_quo.now_ms, self._open_ms or 0)
        self._switched, self._handover = None, Handover()
        if live and not _is_plainly_the_same(live.plan.market, market):
            self._switched = Allocator(Plan(self.market, "greedy", 0, GreedyRule(), 0.0))
            self._handover = self._switched.continue_from(live, self.now_ms)
        elif status_quo.lost_ms:
            self._switched = Allocator(Plan(self.market, "greedy", 0, GreedyRule(), 0.0))
            self._switched.lose_totals(status_quo.lost_ms)
            self._handover.warnings.append(
                "Kafka may have lost this market's state, so a running flight with a total takes "
                "nothing until `stream-matcher adjust` has set its spend"
            )

    @property
    def warnings(self) -> list[str]:
        return self._handover.warnings

    @property
    def has_ended(self) -> Flags:
        return np.asarray(self.market.limits.end_ms <= self.now_ms)

    @cached_property
    def spent(self) -> Floats:
        """Each flight's matches and value so far. NaN where that is unknown, or not counted."""
        return _counted_amounts(self._spent, self.market)

    @cached_property
    def sheets(self) -> SheetPair | None:
        """The live sheet and the new one."""
        live = self.status_quo.live
        return SheetPair(live.plan.market, self.market, self._handover.renamed) if live else None

    @cached_property
    def changes(self) -> list[Change]:
        """In the order of the ids. Empty if the live market is not known."""
        names, live, sheets = self.market.advertisers, self.status_quo.live, self.sheets
        if live is None or sheets is None:
            spends = map(_or_none, self.spent[1]) if self._switched else [0.0] * len(names)
            added = (Change(n, "added", spent) for n, spent in zip(names, spends, strict=True))
            return list(added) if self.status_quo.is_known else []
        old, renamed = live.plan.market, self._handover.renamed
        old_spent = _counted_amounts(_spent_in(live), old)[1]
        changes = [
            Change(old.advertisers[index], "removed", _or_none(old_spent[index]))
            for index in sheets.removed.tolist()
        ]
        kinds: dict[str, Kind] = dict.fromkeys(self._handover.renewed, "renewed")
        kinds |= dict.fromkeys(renamed, "renamed")
        differs = sheets.differs
        differs[[self.market.advertiser_index[name] for name in kinds]] = True
        for index in np.flatnonzero(differs).tolist():
            name, spent = names[index], _or_none(self.spent[1, index])
            kind = kinds.get(name, "added" if sheets.old_index[index] < 0 else "changed")
            if kind == "added" and self.market.limits.is_plain:
                spent = 0.0
            changes.append(Change(name, kind, spent, renamed.get(name), (sheets, index)))
        return sorted(changes, key=lambda change: change.advertiser)

    def outset_at(self, time_ms: int) -> Outset:
        """That of the open period or of a later one, if nothing more is spent until then."""
        calendar = Calendar(self.market)
        period = calendar.number(time_ms)
        if (
            self._switched
            and self._open_ms is not None
            and calendar.number(self._open_ms) == period
        ):
            return Outset(period, self._switched.engine.spent_before_period())
        return Outset(period, self._spent)

    def from_today(self, plan: Plan) -> Plan:
        """The same guidance, to be rehearsed from the start of today's period."""
        market = replace(self.market, outset=self.outset_at(self.now_ms))
        is_known = self.status_quo.is_known
        return replace(plan, market=market if is_known else on_schedule_where_unknown(market))

    def expect(self, plan: Plan) -> Expectation:
        """For a flight with an end, what is still to come. For the others, today counts whole."""
        if not self.market.limits.has_flight.any():
            return expect_delivery(plan)
        before = self.outset_at(self.now_ms).spent
        today = _counted_amounts((self._spent - before).clip(0), self.market)
        today *= self.market.limits.end_ms != NO_END_MS
        return expect_delivery(self.from_today(plan)).after(today, self.has_ended)

    @cached_property
    def _spent(self) -> Ints:
        if self._switched:
            return _spent_in(self._switched)
        shape = self.market.limits.totals.shape
        return np.full(shape, 0 if self.status_quo.is_known else UNKNOWN_SPEND)


def _is_plainly_the_same(old: Market, new: Market) -> bool:
    """Then there is no money to follow and no rename, and a large market is spared the trial."""
    return old.limits.is_plain and new.limits.is_plain and old.advertisers == new.advertisers


def _spent_in(allocator: Allocator) -> Ints:
    limits, ledger = allocator.plan.market.limits, allocator.engine.ledger
    if limits.is_plain:
        return np.zeros_like(limits.totals)
    return np.minimum(ledger.total_spent, UNKNOWN_SPEND)


def _counted_amounts(spent: Ints, market: Market) -> Floats:
    """A plain market counts no totals."""
    return np.where(market.limits.is_plain, np.nan, spend_amounts(spent))


def _or_none(amount: float) -> float | None:
    return None if np.isnan(amount) else float(amount)
