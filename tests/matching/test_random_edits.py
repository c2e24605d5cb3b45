"""Random edits, renames, renewals and rollbacks, with late outcomes and crashes.

Each campaign has a type and a price of its own, so nobody outbids it and no two rows are alike.
"""

import random
from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

import pytest

from stream_matcher import Market, plan
from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.matching.allocator import Allocator
from stream_matcher.service.formats.wire import Publication
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.storage.changelog import (
    Checkpoint,
    SavedShard,
    encode_changes,
)
from stream_matcher.times.grammar import DAY_MS, parse_time
from tests.deciding import decide

FIRST = datetime(2026, 3, 1, tzinfo=UTC)
DAYS, CAMPAIGNS = 24, 4


@dataclass(frozen=True)
class Row:
    campaign: int
    name: str
    start: int
    end: int  # the last day
    total: int

    @property
    def price(self):
        return self.campaign + 1

    def cells(self):
        start, end = ((FIRST + timedelta(day)).date().isoformat() for day in (self.start, self.end))
        return {
            "advertiser": self.name,
            "type": str(self.campaign),
            "weight": self.price,
            "probability": 0.5 if self.campaign % 2 else 1,
            "total_budget": self.total,
            "start": start,
            "end": end,
        }


@dataclass(eq=False)
class Flight:
    """The test's own account. It goes by the campaign, which the product never sees."""

    row: Row
    largest_total: int
    spent: int = 0
    waiting: set = field(default_factory=set)


class Books:
    def __init__(self):
        self.flights = []

    def publish(self, rows):
        for row in rows:
            merged = Flight(row, row.total)
            for old in [flight for flight in self.flights if overlap(flight.row, row)]:
                self.flights.remove(old)
                merged.spent += old.spent
                merged.waiting |= old.waiting
                merged.largest_total = max(merged.largest_total, old.largest_total)
            self.flights.append(merged)

    def of(self, row):
        return next(flight for flight in self.flights if flight.row == row)

    def bill(self, decision):
        if decision.status == "matched":
            flight = next(flight for flight in self.flights if decision.id in flight.waiting)
            flight.spent += decision.value
            assert flight.spent <= flight.row.total <= flight.largest_total, flight
        if decision.status != "offered":
            for flight in self.flights:
                flight.waiting.discard(decision.id)


def overlap(one, other):
    return one.campaign == other.campaign and one.start <= other.end and other.start <= one.end


class Service:
    """A live market whose every change goes through the changelog, as a shard's does."""

    def __init__(self, policy):
        self.market, self._policy, self._stored = None, policy, SavedShard(Checkpoint(shards=1))

    def publish(self, rows):
        market = Market.from_rows([row.cells() for row in rows], period="1d", offer_timeout="3d")
        made = plan(market, self._policy, backfill=self._policy == "sm")
        publication = Publication("market", "id", made.hash, 1, 1, 0, 0, 1)
        self.market = LiveMarket.start(publication, Allocator(made, feedback=True), self.market)
        self._save(self.market.saved.all_changes())

    def commit(self):
        self._save(self.market.saved.new_changes())

    def crash(self):
        records = encode_changes(list(self._stored.markets["market"].all_changes()))
        recovered = SavedShard(Checkpoint(shards=1))
        for record in records:
            recovered.apply(record)
        allocator = Allocator(self.market.allocator.plan, feedback=True)
        self.market = LiveMarket(recovered.markets["market"], allocator)

    def _save(self, changes):
        for record in encode_changes([*changes, Checkpoint(shards=1)], max_bytes=400):
            self._stored.apply(record)


def edit(row, day, rng):
    """A rename that is no mere change of case comes alone, while the flight runs."""
    start = row.start + rng.randint(-4, 6)
    edits = [
        replace(row, start=min(start, row.end)),
        replace(row, end=max(row.start, row.end + rng.randint(-6, 25))),
        replace(row, total=max(1, int(row.total * rng.uniform(0.4, 1.5)))),
        replace(row, start=row.end + 1, end=row.end + rng.randint(1, 9)),
        replace(row, start=day, end=day + rng.randint(0, 9), total=rng.randint(3, 150)),
    ]
    if row.end >= day:
        edits += [
            replace(row, name=row.name.swapcase(), total=row.total + rng.randint(0, 1)),
            replace(row, name=f"c{row.campaign}-{rng.randrange(10**6)}"),
        ]
    return rng.choice(edits)


def run(seed, policy, *, crashes):
    """Every decision and settlement."""
    rng, books, service, outputs = random.Random(seed), Books(), Service(policy), []
    sheet = [Row(n, f"c{n}", 0, rng.randint(5, 25), rng.randint(5, 300)) for n in range(CAMPAIGNS)]
    sheets, open_offers, crash_rng = [sheet], [], random.Random(seed)
    service.publish(sheet)
    books.publish(sheet)
    for day in range(DAYS):
        taken = Counter()
        for hour in 3, 11, 19:
            if rng.random() < 0.5:
                sheet = next_sheet(sheets, day, rng)
                service.publish(sheet)
                books.publish(sheet)
            allocator = service.market.allocator
            now_ms = parse_time(FIRST) + day * DAY_MS + hour * 3_600_000
            types = [str(n) for n in range(CAMPAIGNS) for _ in range(rng.randint(1, 12))]
            ids = [f"{now_ms}-{n}" for n in range(len(types))]
            rows = {str(row.campaign): row for row in sheet}
            for decision in decide(allocator, ids, types, now_ms, NO_PERIOD, now_ms):
                outputs.append(decision)
                if decision.advertiser:
                    row = rows[decision.type]
                    assert row.start <= day <= row.end
                    books.of(row).waiting.add(decision.id)
                    books.bill(decision)
                    taken[row.campaign] += 1
                    open_offers += [decision.id] * (decision.status == "offered")
            for row in sheet:
                flight = books.of(row)
                left = row.total - flight.spent - row.price * len(flight.waiting)
                if row.start <= day <= row.end and left >= row.price and hour == 3:
                    assert taken[row.campaign], flight
            rng.shuffle(open_offers)
            answered = [open_offers.pop() for _ in range(len(open_offers) // 4)]
            settled = [allocator.settle(each, rng.random() < 0.7) for each in answered]
            for settlement in [*filter(None, settled), *allocator.expire(now_ms)]:
                outputs.append(settlement)
                books.bill(settlement)
            service.commit()
            if crashes and crash_rng.random() < 0.3:
                service.crash()
    return outputs


def next_sheet(sheets, day, rng):
    """A rollback, a sheet that leaves a row out, or an edit of one row."""
    sheet, place = list(sheets[-1]), rng.randrange(CAMPAIGNS)
    if rng.random() < 0.15:
        return sheet[:place] + sheet[place + 1 :]
    if rng.random() < 0.2:
        sheet = rng.choice(sheets[-4:])
    else:
        sheet[place] = edit(sheet[place], day, rng)
    sheets.append(sheet)
    return sheet


@pytest.mark.parametrize("seed", range(12))
def test_no_flight_passes_its_total_or_has_an_empty_period(seed):
    policy = "greedy" if seed % 3 else "sm"
    outputs = run(seed, policy, crashes=True)
    assert sum(each.status == "matched" for each in outputs) > 100
    if seed < 2:
        assert outputs == run(seed, policy, crashes=False)
