"""All that one market remembers. It needs no plan, so it can be loaded before its plan is."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field

from stream_matcher.matching.state.accounts import Accounts, Departed, Departures, KeptAccounts
from stream_matcher.matching.state.adjustments import Adjusted, Adjustments
from stream_matcher.matching.state.dedupe import RecentIds, Remembered
from stream_matcher.matching.state.ledger import Cells, LedgerCells
from stream_matcher.matching.state.offers import OfferBook, Offers
from stream_matcher.matching.state.parts import Part, PartChange

StateChange = Remembered | Cells | Offers | Departures | KeptAccounts | Adjusted


@dataclass(kw_only=True)
class MarketState:
    """Each field is a `Part`. A new one needs a field here, and its change in `StateChange`."""

    recent_ids: RecentIds = field(default_factory=RecentIds)
    cells: LedgerCells
    offers: OfferBook = field(default_factory=OfferBook)
    departed: Departed = field(default_factory=Departed)
    accounts: Accounts = field(default_factory=Accounts)
    adjustments: Adjustments = field(default_factory=Adjustments)

    def save(
        self, market: str, *, whole: bool, but_for: Container[str] = ()
    ) -> Iterator[PartChange]:
        parts: dict[str, Part] = vars(self)
        for name, part in parts.items():
            if name not in but_for:
                yield from part.save(market, whole=whole)

    def load(self, change: PartChange) -> None:
        getattr(self, change.part).load(change)
