"""The table `markets`. Shards keep their state in its store, and anyone may read a summary."""

from collections.abc import ItemsView, ValuesView
from typing import Any, NoReturn, cast

import faust

from stream_matcher.service.worker.shard.live_market import LiveMarket, MarketSummary


class MarketTable(faust.Table):  # type: ignore[type-arg]
    """Faust would send each change to the changelog by itself, outside the shard's transaction.

    So shards change the `LiveMarket`s in the store, `data`, and commit those changes themselves.
    """

    def __getitem__(self, name: str) -> MarketSummary:
        return cast(LiveMarket, super().__getitem__(name)).summary()

    def values(self) -> ValuesView[MarketSummary]:
        return ValuesView(self)

    def items(self) -> ItemsView[str, MarketSummary]:
        return ItemsView(self)

    def _refuse_change(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(f"the table {self.name!r} is read-only: only a decision may change it")

    __setitem__ = __delitem__ = update = clear = _refuse_change
