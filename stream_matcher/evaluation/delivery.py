"""What each advertiser got over some periods, beside what its limits allowed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stream_matcher.market.amounts import limit_amounts
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.limits import EACH_PERIOD, KINDS, NO_END_MS, NO_START_MS
from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.tables.text import amount
from stream_matcher.times.grammar import format_time

Row = dict[str, object]


@dataclass(frozen=True)
class Delivery:
    """Each array has a row for matches and one for value, and a column for each advertiser."""

    got: Floats
    allowed: Floats  # infinite where there is no limit
    before: Floats | float = 0.0  # the earlier spend that `allowed` must also hold

    @property
    def used(self) -> Floats:
        """The share of the tightest limit. NaN where there is none, or where it is 0."""
        is_limited = np.isfinite(self.allowed)
        has_room = is_limited.any(axis=0) & (self.allowed > 0).all(axis=0)
        shares = np.divide(
            self.before + self.got,
            self.allowed,
            out=np.zeros(self.got.shape),
            where=self.allowed > 0,
        )
        return np.where(has_room, shares.max(axis=0), np.nan)

    def summed(self, advertisers: Ints) -> "Delivery":
        """Those advertisers as one."""
        got, allowed = self.got[:, advertisers], self.allowed[:, advertisers]
        return Delivery(got.sum(axis=1, keepdims=True), allowed.sum(axis=1, keepdims=True))

    def limit_text(self, advertiser: int) -> str:
        matches, value = self.allowed[:, advertiser].tolist()
        if not (matches and value):
            return "paused"
        limits = {f"{matches:,.0f} matches": matches, amount(value): value}
        return " and ".join(text for text in limits if limits[text] < np.inf) or "none"

    def rows(self, market: Market) -> Iterator[Row]:
        """For JSON."""
        columns = zip(limit_rows(market), *self.got.tolist(), self.used.tolist(), strict=True)
        for limits, matches, value, used in columns:
            count = int(matches) if matches.is_integer() else matches
            figures = {"matches": count, "value": value, "used": None if np.isnan(used) else used}
            yield {"advertiser": limits["advertiser"]} | figures | limits


def allowed_in(market: Market, periods: Sequence[range], before: Floats | float = 0.0) -> Floats:
    """The most matches and value in these runs of periods, which are by number and in order.

    It includes what was spent toward a total `before` them.
    """
    calendar = Calendar(market)
    count = np.sum([calendar.periods_active(run) for run in periods], axis=0)
    each = limit_amounts(market.limits.full[EACH_PERIOD])
    in_all = np.multiply(each, count, out=np.zeros(each.shape), where=count > 0)
    totals = limit_amounts(calendar.paced_totals(periods[-1][-1]))
    return np.asarray(np.minimum(before + in_all, totals))


def limit_rows(market: Market) -> Iterator[Row]:
    """Each advertiser's limits as the sheet has them, with None for those that it lacks."""
    zone, each = market.settings.timezone, market.limits.full[EACH_PERIOD]
    flights = zip(market.limits.start_ms.tolist(), market.limits.end_ms.tolist(), strict=True)
    limits = np.vstack([limit_amounts(each), limit_amounts(market.limits.totals)]).T.tolist()
    for advertiser, own, (start_ms, end_ms) in zip(
        market.advertisers, limits, flights, strict=True
    ):
        row: Row = {"advertiser": advertiser}
        for name, limit in zip(KINDS, own, strict=True):
            row[name] = None if limit == np.inf else int(limit) if "capacity" in name else limit
        row["start"] = None if start_ms == NO_START_MS else format_time(start_ms, zone)
        row["end"] = None if end_ms == NO_END_MS else format_time(end_ms, zone)
        yield row
