"""A publisher's month, from a seed: its traffic, and its sheet with an edit each morning."""

import random
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from itertools import accumulate, product
from math import prod
from typing import NamedTuple
from zoneinfo import ZoneInfo

MARKET, ZONE = "site", ZoneInfo("Europe/Berlin")
DAYS = [date(2026, 3, 2) + timedelta(days=n) for n in range(30)]  # summer time begins on the 29th
DOUBLING = DAYS[15]
# What the campaigns would ask for if all ran at once, over the first days' traffic. About three
# in four do run, so the site is a little oversold until the doubling.
BOOKED = 1.5
SHARES = {  # of the traffic
    "country": {"DE": 0.35, "US": 0.2, "FR": 0.15, "AT": 0.12, "CH": 0.1, "NA": 0.08},
    "device": {"mobile": 0.55, "desktop": 0.33, "tablet": 0.12},
    "section": {"news": 0.45, "sport": 0.3, "money": 0.15, "travel": 0.1},
}
SETTINGS = f"""\
name = "{MARKET}"
period = "1d"
timezone = "{ZONE}"
attributes = {list(SHARES)}
offer_timeout = "1h"
"""

_FIRST_DAILY = 4000  # impressions
_BY_HOUR = [3, 2, 1, 1, 1, 2, 4, 6, 8, 8, 8, 8, 9, 9, 8, 8, 8, 9, 10, 11, 11, 9, 7, 5]
_SHIFT_HOURS = range(9), range(9, 16), range(16, 24)  # the edit comes after the first
_CAMPAIGNS = 24  # and a house ad
_LIMITS = "total_budget", "total_capacity", "total_budget", "budget", "total_budget", "capacity"
_COLUMNS = "advertiser", *SHARES, "cpm", "probability", *dict.fromkeys(_LIMITS), "start", "end"
_DAY = timedelta(days=1)


class Impression(NamedTuple):
    id: str
    moment: datetime
    type: str
    luck: float  # an offer succeeds if its probability is above this
    delay: int  # the shifts that end before its outcome is sent, besides its own


@dataclass(frozen=True)
class Row:
    """`customer` and `flight` are not in the sheet. They say whose limits the row shares."""

    customer: int
    advertiser: str
    rules: tuple
    cpm: float
    limit: str
    amount: float
    start: date | None = None
    end: date | None = None
    probability: float = 1
    flight: int = 0

    def __str__(self):
        cells = vars(self) | dict(zip(SHARES, self.rules, strict=True))
        cells[self.limit] = f"{self.amount:.{2 * ('budget' in self.limit)}f}"
        return ",".join(str(cells.get(column) or "") for column in _COLUMNS)


@dataclass(frozen=True)
class Shift:
    """Some hours of a day, under one sheet."""

    day: date
    rows: tuple
    impressions: list

    @property
    def sheet(self):
        return "".join(f"{line}\n" for line in (",".join(_COLUMNS), *self.rows))


def tell(seed, booked=BOOKED, *, has_offers=False):
    """The month's shifts, in order."""
    editor, rng, shifts = _Editor(random.Random(f"sheet {seed}"), booked), random.Random(seed), []
    for day in DAYS:
        daily = _FIRST_DAILY * (1 + (day >= DOUBLING)) * rng.uniform(0.95, 1.05)
        for hours in _SHIFT_HOURS:
            if hours is _SHIFT_HOURS[1]:
                editor.edit(day)
            rows = [row if has_offers else replace(row, probability=1) for row in editor.rows]
            shifts.append(Shift(day, tuple(rows), _traffic(rng, day, hours, daily)))
    return shifts


def _traffic(rng, day, hours, daily):
    count = round(daily * sum(_BY_HOUR[hour] for hour in hours) / sum(_BY_HOUR))
    moments = sorted(
        datetime.combine(day, time(hour), ZONE).timestamp() + rng.randrange(3600)
        for hour in rng.choices(hours, [_BY_HOUR[hour] for hour in hours], k=count)
    )
    types = ["/".join(values) for values in product(*SHARES.values())]
    shares = list(accumulate(map(prod, product(*(each.values() for each in SHARES.values())))))
    return [
        Impression(
            id=f"{day:%m%d}-{hours.start}-{number}",
            moment=datetime.fromtimestamp(moment, ZONE),
            type=rng.choices(types, cum_weights=shares)[0],
            luck=rng.random(),
            delay=rng.randint(1, 6) if rng.random() < 0.2 else 0,
        )
        for number, moment in enumerate(moments)
    ]


class _Editor:
    """Each public method after `edit` is an edit, which does nothing if no row suits it."""

    def __init__(self, rng, booked):
        self._rng, self._booked, self._deck, self._undo = rng, booked, [], None
        self._customers = iter(range(1, 1000))
        self.rows = [self._sell(self._first_start()) for _ in range(_CAMPAIGNS)]
        self.rows.append(Row(0, "house", ("",) * len(SHARES), 0.3, "capacity", 10**6))

    def edit(self, today):
        """The edits are dealt in shuffled rounds. A mistake is undone on the next day."""
        self._today, before = today, list(self.rows)
        if self._undo:
            self.rows, self._undo = self._undo, None
        while list(map(str, self.rows)) == list(map(str, before)):
            self._deck = self._deck or self._rng.sample(_EDITS, len(_EDITS))
            self._deck.pop()(self)

    def move_start(self):
        if row := self._running(lambda row: not row.flight):
            days = self._rng.choice([-3, -2, 2, 4])
            self._change(row, start=min(row.start + days * _DAY, self._today))

    def extend(self):
        if row := self._running():
            self._change(row, end=row.end + self._rng.randint(5, 20) * _DAY)

    def shorten(self):
        if row := self._running():
            self._change(row, end=row.end - 2 * _DAY)

    def cut_total(self):
        if row := self._running():
            self._change(row, amount=row.amount * 0.75)

    def raise_total(self):
        if row := self._running():
            self._change(row, amount=row.amount * 1.4)

    def change_daily_limit(self):
        row = self._rng.choice([row for row in self.rows if row.customer and not row.end])
        self._change(row, amount=row.amount * self._rng.choice([0.6, 1.5]))

    def change_price(self):
        if row := self._running():
            self._change(row, cpm=round(row.cpm * self._rng.uniform(0.8, 1.2), 2))

    def change_rules(self):
        if row := self._running():
            self._change(row, rules=self._rules())

    def capitalise(self):
        if row := self._running():
            self._change(row, advertiser=row.advertiser.swapcase())

    def rename(self):
        if row := self._running(lambda row: row.probability < 1) or self._running():
            self._change(row, advertiser=f"{row.advertiser}-spring")

    def renew(self):
        if ended := [row for row in self.rows if row.end and row.end < self._today]:
            self._next_flight(self._rng.choice(ended), self._today)

    def renew_too_early(self):
        if row := self._running():
            self._undo = list(self.rows)
            self._next_flight(row, row.end + _DAY)

    def delete_by_mistake(self):
        if row := self._running():
            self._undo = list(self.rows)
            self.rows.remove(row)

    def sell(self):
        self.rows.append(self._sell(self._today + self._rng.randint(0, 2) * _DAY))

    def _running(self, suits=lambda row: True):
        """A flight with some days left."""
        rows = [row for row in self.rows if row.end and suits(row)]
        rows = [row for row in rows if row.start <= self._today <= row.end - 3 * _DAY]
        return rows and self._rng.choice(rows)

    def _change(self, row, **changes):
        self.rows[self.rows.index(row)] = replace(row, **changes)

    def _next_flight(self, row, start):
        self._change(row, start=start, end=start + (row.end - row.start), flight=row.flight + 1)

    def _first_start(self):
        return DAYS[0] if self._rng.random() < 0.55 else self._rng.choice(DAYS[:22])

    def _sell(self, start):
        rng, customer = self._rng, next(self._customers)
        limit, cpm = _LIMITS[customer % len(_LIMITS)], round(rng.uniform(2, 14), 2)
        matches = self._booked * _FIRST_DAILY / _CAMPAIGNS * rng.uniform(0.4, 1.6)
        amount = matches * cpm / 1000 if "budget" in limit else matches
        row = Row(customer, f"brand-{customer}", self._rules(), cpm, limit, amount)
        if not limit.startswith("total"):
            return row
        days = rng.randint(7, 28)
        row = replace(row, amount=amount * days, start=start, end=start + (days - 1) * _DAY)
        return replace(row, probability=rng.choice([0.6, 0.8])) if customer % 6 == 2 else row

    def _rules(self):
        def rule(values):
            chosen = self._rng.sample(list(values), self._rng.randint(1, len(values) // 2))
            return self._rng.choice(["", "", "|".join(chosen), "|".join(chosen), f"!{chosen[0]}"])

        return tuple(map(rule, SHARES.values()))


_EDITS = [edit for name, edit in vars(_Editor).items() if name[0] != "_" and name != "edit"]
