"""The table `markets`. Shards keep their state in its store, and anyone may read a summary."""

from collections.abc import ItemsView, ValuesView
from dataclasses import dataclass
from typing import Any, NoReturn

import faust

from stream_matcher.market.times import format_time
from stream_matcher.matching.ledger import END_MS, PERIOD, POSITION, SERIAL
from stream_matcher.service.shard.live_market import LiveMarket


@dataclass(frozen=True)
class MarketSummary:
    """A market's current period. While its plan cannot be loaded, only `plan` is known."""

    plan: str  # the hash
    policy: str | None
    period: int | str | None  # as in a decision; `None` before the first impression
    impressions: int
    value: float
    spent: dict[str, int]  # the matches of each advertiser that has any
    pending_offers: int


class MarketTable(faust.Table):  # type: ignore[type-arg]
    """Faust would send each change to the changelog by itself, outside the shard's transaction.

    So shards change the `LiveMarket`s in the store, `data`, and commit those changes themselves.
    """

    def __getitem__(self, name: str) -> MarketSummary:
        return summarize(super().__getitem__(name))

    def values(self) -> ValuesView[MarketSummary]:
        return ValuesView(self)

    def items(self) -> ItemsView[str, MarketSummary]:
        return ItemsView(self)

    def _refuse_change(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(f"the table {self.name!r} is read-only: only a decision may change it")

    __setitem__ = __delitem__ = update = clear = _refuse_change


def summarize(market: LiveMarket) -> MarketSummary:
    if market.state is None:
        plan_hash = market.saved.publication.plan_hash
        return MarketSummary(plan_hash, None, None, 0, 0.0, {}, len(market.saved.offers))
    plan, ledger = market.state.plan, market.state.engine.ledger
    period: int | str | None = int(ledger.clock[PERIOD]) if ledger.clock[SERIAL] else None
    if ledger.clock[END_MS] > 0:
        period = format_time(int(ledger.clock[PERIOD]), plan.market.settings.timezone)
    spenders = ledger.spent.nonzero()[0].tolist()
    return MarketSummary(
        plan=plan.hash,
        policy=plan.policy,
        period=period,
        impressions=int(ledger.clock[POSITION]),
        value=float(ledger.value[0]),
        spent={plan.market.advertisers[index]: int(ledger.spent[index]) for index in spenders},
        pending_offers=len(market.state.offers),
    )
