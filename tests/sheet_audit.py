"""Checks matches against a sheet of campaigns and its edits. It shares no code with the product."""

import csv
import io
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cache

LIMITS = "capacity", "budget"  # one counts matches and one money. Each also has a total
EDITS = (
    *("moved starts", "moved ends", "totals cut", "totals raised"),
    *("renames", "renewals", "flights found again", "returns"),
)

_EVER, _NEVER = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)
_KEPT_FOR = timedelta(days=35)


def read_sheet(text):
    """The rows of each advertiser."""
    sheet = {}
    for row in csv.DictReader(io.StringIO(text)):
        sheet.setdefault(row["advertiser"], []).append(row)
    return sheet


class Campaign:
    """What an advertiser's rows say."""

    def __init__(self, rows, zone):
        self.rows = [{**row, "advertiser": None} for row in rows]
        self.terms = {name: cell for row in rows for name, cell in row.items() if cell}
        self.start = _moment(self.terms.get("start"), zone, days_later=0) or _EVER
        self.end = _moment(self.terms.get("end"), zone, days_later=1) or _NEVER
        self.has_flight = (self.start, self.end) != (_EVER, _NEVER)
        self.pace = cache(self._pace)

    def limit(self, name):
        return Decimal(self.terms[name]) if name in self.terms else None

    def bid(self, values):
        """The price and the probability for an impression, or None if no row takes it."""
        bids = [_bid(row) for row in self.rows if _takes(row, values)]
        return max(bids, key=lambda bid: bid[0] * bid[1], default=None)

    def _pace(self, limit, spent_before, period, number):
        """The most that a total's spend may reach by the end of a period, as a fraction.

        `number` gives the number of a moment's period.
        """
        total, spent_before = Fraction(self.limit(f"total_{limit}")), Fraction(spent_before)
        first, last = number(self.start), number(self.end - timedelta(milliseconds=1))
        period = min(period, last)
        one_match = 1 if limit == "capacity" else Fraction(max(map(_bid, self.rows))[0])
        share = max((total - spent_before) / (last - period + 1), one_match)
        return min(
            total, max(total * (period - first + 1) / (last - first + 1), spent_before + share)
        )


@dataclass
class Flight:
    start: datetime  # as last published
    end: datetime
    spent: Counter = field(default_factory=Counter)  # by limit
    in_period: Counter = field(default_factory=Counter)  # by limit and period


@dataclass
class Account:
    """All that an advertiser has spent. A rename hands it on whole."""

    campaign: Campaign = None  # as last published
    flights: list = field(default_factory=list)  # the last one is that campaign's
    in_period: Counter = field(default_factory=Counter)  # by limit and period


class SheetAudit:
    """Give it each sheet, adjustment and match in order. Periods are days, or seconds.

    An offer that succeeds is a match where the offer stood, since it held its cost from then on.
    """

    def __init__(self, attributes, zone=UTC, period_s=None):
        self.accounts = defaultdict(Account)
        self.edits = Counter()  # how many of each of `EDITS` it has met
        self._attributes, self._zone, self._period_s = attributes, zone, period_s
        self._sheet, self._now = {}, _EVER
        self._adjusted = set()
        self._waiting = defaultdict(list)  # spend that was set for an advertiser's next flight

    @property
    def spent(self):
        """Toward the totals of the sheet's flights, by limit and advertiser."""
        return {
            (f"total_{limit}", name): self.accounts[name].flights[-1].spent[limit]
            for name in self._sheet
            if self.accounts[name].campaign.has_flight
            for limit in LIMITS
        }

    def publish(self, sheet):
        """`check` does this too, but a sheet under which nothing matched can still move spend."""
        if sheet is self._sheet or sheet == self._sheet:
            return
        old, self._sheet = self._sheet, sheet
        for name, rows in sheet.items():
            campaign = Campaign(rows, self._zone)
            if name in self.accounts:
                self.edits["returns"] += name not in old
            elif name not in self._adjusted and (former := self._former_id(name, campaign)):
                self.accounts[name] = self.accounts.pop(former)
                self.edits["renames"] += 1
            self._take_over(self.accounts[name], campaign)
            self._apply_waiting(name)

    def adjust(self, advertiser, *, lower=False, **spend):
        """Sets the spend toward the total of `capacity`, of `budget` or of both."""
        self._adjusted.add(advertiser)
        self._waiting[advertiser] += [(limit, amount, lower) for limit, amount in spend.items()]
        if advertiser in self._sheet:
            self._apply_waiting(advertiser)

    def check(self, sheet, decision, moment):
        """Yields what is wrong with a match or an offer, whose impression came at this datetime."""
        self.publish(sheet)
        self._now = max(self._now, moment)
        values = dict(zip(self._attributes, decision.type.split("/"), strict=True))
        account = self.accounts[decision.advertiser] if decision.advertiser in sheet else None
        if not (bid := account and account.campaign.bid(values)):
            yield f"{decision} is off target"
            return
        if not account.campaign.start <= moment < account.campaign.end:
            yield f"{decision} came at {moment}, out of flight"
        elif decision.status == "matched":
            if Decimal(str(decision.value)) != bid[0]:
                yield f"{decision} should cost {bid[0]}"
            period = self.number(datetime.fromisoformat(decision.period))
            for limit, amount in zip(LIMITS, (1, bid[0]), strict=True):
                for complaint in self._charge(account, limit, amount, period):
                    yield f"{decision} {complaint}"

    def number(self, moment):
        """Of the period that holds the moment."""
        if self._period_s:
            return int(moment.timestamp() // self._period_s)
        return moment.astimezone(self._zone).toordinal()

    def _charge(self, account, limit, amount, period):
        campaign = account.campaign
        account.in_period[limit, period] += amount
        if limit in campaign.terms and account.in_period[limit, period] > campaign.limit(limit):
            yield f"passes its {limit}"
        if not campaign.has_flight:
            return
        flight = account.flights[-1]
        flight.spent[limit] += amount
        flight.in_period[limit, period] += amount
        if (total := campaign.limit(f"total_{limit}")) is None:
            return
        before = max(0, flight.spent[limit] - flight.in_period[limit, period])
        if flight.spent[limit] > total:
            yield f"passes its total_{limit}"
        elif flight.spent[limit] > campaign.pace(limit, before, period, self.number):
            yield f"is ahead of the pace of its total_{limit}"

    def _former_id(self, name, campaign):
        def fits(former, was):
            is_alike = _plain(former) == _plain(name) or was.rows == campaign.rows
            return is_alike and former not in self._sheet and self._now < was.end

        def spend(former):
            flights = self.accounts[former].flights
            return [flight.spent[limit] for flight in flights[-1:] for limit in LIMITS[::-1]]

        formers = [id for id, account in self.accounts.items() if fits(id, account.campaign)]
        return max(formers, key=spend, default=None)

    def _take_over(self, account, campaign):
        """The campaign's flight gets the spend of all that it overlaps."""
        was, account.campaign = account.campaign, campaign
        if not campaign.has_flight:
            return
        new, kept, taken = Flight(campaign.start, campaign.end), [], []
        for flight in account.flights:
            if self._now - flight.end <= _KEPT_FOR:
                overlaps = flight.start < new.end and new.start < flight.end
                (taken if overlaps else kept).append(flight)
        for flight in taken:
            new.spent += flight.spent
            new.in_period += flight.in_period
        if account.flights and not taken:
            self.edits["renewals"] += 1
        elif taken and taken[-1] is not account.flights[-1]:
            self.edits["flights found again"] += 1
        elif taken:
            self.edits["moved starts"] += new.start != was.start
            self.edits["moved ends"] += new.end != was.end
            for name in (f"total_{limit}" for limit in LIMITS):
                if name in was.terms and name in campaign.terms:
                    self.edits["totals cut"] += campaign.limit(name) < was.limit(name)
                    self.edits["totals raised"] += campaign.limit(name) > was.limit(name)
        account.flights = [*kept, new]

    def _apply_waiting(self, name):
        account = self.accounts[name]
        if account.campaign.has_flight:
            spent = account.flights[-1].spent
            for limit, amount, lower in self._waiting.pop(name, ()):
                spent[limit] = amount if lower else max(amount, spent[limit])


def _moment(cell, zone, days_later):
    if cell and "T" not in cell:
        day = date.fromisoformat(cell) + timedelta(days=days_later)
        return datetime.combine(day, time(), zone).astimezone(UTC)
    return cell and datetime.fromisoformat(cell)


def _bid(row):
    return Decimal(row["cpm"]) / 1000, Decimal(row.get("probability") or 1)


def _plain(name):
    return "".join(name.casefold().split())


def _takes(row, values):
    cells = {name: row[name] for name in values if row[name]}
    return all(
        (values[name] in cell.lstrip("!").split("|")) != cell.startswith("!")
        for name, cell in cells.items()
    )
