"""The day that each of a market's decisions and settlements counts on, and the sums by day.

A period of up to a day counts whole on the date on which it began, so that days agree with the
ledger. In a longer or a numbered period, an impression counts on the day of its own time. A
settlement carries no time, so it finds its offer's day by the period and the position.
"""

from array import array
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from operator import attrgetter
from zoneinfo import ZoneInfo

from stream_matcher.market.events import Decision
from stream_matcher.market.model import Settings
from stream_matcher.market.money import cost_in_units
from stream_matcher.times.grammar import DAY_MS, EPOCH, MILLISECOND

_MINUTE_MS = 60_000
_LONGEST_DAY_MS = DAY_MS + 60 * _MINUTE_MS  # when the clocks go back
_MATCHES_AT_ONCE = 50_000  # are turned into units of money

Period = datetime | int  # its start, which a new timezone does not change, or its number


class Sums:
    """Matches, and their value in whole units of money, by day and advertiser."""

    def __init__(self) -> None:
        self._sums: defaultdict[tuple[date, str], list[int]] = defaultdict(lambda: [0, 0])
        self._owners: list[tuple[date, str]] = []
        self._values: list[float] = []

    def add(self, day: date, match: Decision) -> None:
        self._owners.append((day, match.advertiser or ""))
        self._values.append(match.value)
        if len(self._values) >= _MATCHES_AT_ONCE:
            self._add_up()

    def take(self, other: "Sums", on: date | None) -> None:
        """Move another's sums here, all to one day if that is given."""
        for day, advertiser, matches, units in other.rows():
            own = self._sums[on or day, advertiser]
            own[:] = own[0] + matches, own[1] + units
        other._sums.clear()

    def rows(self) -> list[tuple[date, str, int, int]]:
        self._add_up()
        return [(*owner, matches, units) for owner, (matches, units) in self._sums.items()]

    def _add_up(self) -> None:
        for owner, cost in zip(self._owners, cost_in_units(self._values).tolist(), strict=True):
            own = self._sums[owner]
            own[0] += 1
            own[1] += cost
        self._owners, self._values = [], []


class Stretch:
    """Decisions of one period that stand in a row, with rising positions.

    A period has several if its market moved to another partition, or was retired and came back.
    """

    def __init__(self, first: Decision, time_ms: int, written_ms: int, settings: Settings) -> None:
        assert first.period is not None and first.position is not None
        self.period, self.written_ms = _period_of(first.period), written_ms
        self.first_position = self._last_position = first.position
        self.first_ms = time_ms
        self._labels = {first.period}  # a new timezone gives the open period another
        self.sums = Sums()
        self.offers: Counter[date] = Counter()
        self._zone: tzinfo = ZoneInfo(settings.timezone)
        self._is_long = (settings.period_ms or 0) > DAY_MS
        self._start_ms = self._latest_ms = 0
        if isinstance(start := self.period, datetime):
            self._start_ms = (start - EPOCH) // MILLISECOND
            if start.tzinfo and start.utcoffset() != start.astimezone(self._zone).utcoffset():
                self._zone = start.tzinfo  # the market had another timezone then
        self._days: list[date] = []  # of the offers from each of these positions on
        self._positions = array("q")

    def is_continued_by(self, label: str | int, position: int) -> bool:
        if label not in self._labels and _period_of(label) == self.period:
            self._labels.add(label)
        return label in self._labels and position > self._last_position

    def add(self, decision: Decision, position: int, time_ms: int) -> None:
        self._last_position = position
        if time_ms > self._latest_ms:
            self._latest_ms = time_ms
        if decision.status == "matched":
            self.sums.add(self._own_day(time_ms), decision)
        elif decision.status == "offered":
            day = self._own_day(time_ms)
            self.offers[day] += 1
            if self._days[-1:] != [day]:
                self._days.append(day)
                self._positions.append(position)

    @property
    def only_day(self) -> date | None:
        """The day on which all of it counts, unless the period is longer or has no date."""
        is_long = self._is_long or self._latest_ms >= self._start_ms + _LONGEST_DAY_MS
        return None if is_long or isinstance(self.period, int) else self.period.date()

    @property
    def last_day_before(self) -> date:
        """The last day that a decision before these can count on, since periods never go back."""
        start = self.period
        if isinstance(start, datetime) and start.time() == time.min and not self.first_position:
            return start.date() - timedelta(days=1)
        return self.only_day or self._own_day(self.first_ms)

    @property
    def is_dated_by_label(self) -> bool:
        return self.only_day is not None and len(self._labels) == 1

    def holds(self, position: int) -> bool:
        return self.first_position <= position <= self._last_position

    def day_of_offer(self, position: int) -> date:
        return self.only_day or self._days[bisect_right(self._positions, position) - 1]

    def _own_day(self, time_ms: int) -> date:
        """A late impression was charged to this period, so it counts on none of the days before."""
        return _day_of_minute(max(time_ms, self._start_ms) // _MINUTE_MS, self._zone)


class DailyBook:
    """Give it all the decisions first, a partition at a time, and then the settlements."""

    def __init__(self, settings: Settings) -> None:
        self.sums = Sums()
        self.unsettled: Counter[date] = Counter()  # the offers, less their settlements
        self.first_offered_ms: dict[date, int] = {}  # none of the day's was written before
        self._settings = settings
        self._first: Stretch | None = None  # of the partition
        self._open: Stretch | None = None
        self._with_offers: dict[Period, list[Stretch]] = {}  # but for those that a label dates

    def add_decisions(self, decisions: Iterable[tuple[Decision, int, int]]) -> None:
        """Each comes with its impression's time, and the time at which it was written."""
        for decision, time_ms, written_ms in decisions:
            label, position = decision.period, decision.position
            if label is None or position is None:
                continue  # a retry, or there was no plan
            if self._open is None or not self._open.is_continued_by(label, position):
                self._end_stretch()
                self._open = Stretch(decision, time_ms, written_ms, self._settings)
                self._first = self._first or self._open
            self._open.add(decision, position, time_ms)

    def end_partition(self) -> Stretch | None:
        """Returns how the market's decisions began there."""
        self._end_stretch()
        first, self._first = self._first, None
        return first

    def add_settlement(self, settlement: Decision, written_ms: int, if_unknown: date) -> None:
        day = self.day_of_offer(settlement, written_ms) or if_unknown
        self.unsettled[day] -= 1
        if settlement.status == "matched":
            self.sums.add(day, settlement)

    def day_of_offer(self, offer: Decision, settled_ms: int) -> date | None:
        """None if the offer's record is gone, and its period has no date."""
        period, position = _period_of(offer.period or 0), offer.position or 0
        if stretches := [s for s in self._with_offers.get(period, ()) if s.holds(position)]:
            # Positions repeat only after a retirement, which settles every offer.
            earlier = [s for s in stretches if s.written_ms <= settled_ms] or stretches[:1]
            return max(earlier, key=attrgetter("written_ms")).day_of_offer(position)
        return period.date() if isinstance(period, datetime) else None

    def day_at(self, time_ms: int) -> date:
        return _day_of_minute(time_ms // _MINUTE_MS, ZoneInfo(self._settings.timezone))

    def _end_stretch(self) -> None:
        stretch, self._open = self._open, None
        if stretch is None:
            return
        self.sums.take(stretch.sums, on=stretch.only_day)
        for own_day, count in stretch.offers.items():
            day, since_ms = stretch.only_day or own_day, stretch.written_ms
            self.unsettled[day] += count
            self.first_offered_ms[day] = min(since_ms, self.first_offered_ms.get(day, since_ms))
        if stretch.offers and not stretch.is_dated_by_label:
            self._with_offers.setdefault(stretch.period, []).append(stretch)


def _period_of(label: str | int) -> Period:
    return datetime.fromisoformat(label) if isinstance(label, str) else label


@lru_cache(maxsize=4096)
def _day_of_minute(minute: int, zone: tzinfo) -> date:
    return (EPOCH + minute * _MINUTE_MS * MILLISECOND).astimezone(zone).date()
