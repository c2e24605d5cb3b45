"""Runs `adjust` and `status` on the market of campaigns, and keeps a journal for the auditor."""

import json
import time
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from stream_matcher.service import layout, topics
from tests.faults.launcher import Launched
from tests.faults.markets import CAMPAIGNS
from tests.faults.traps import Traps
from tests.service.harness import PATIENCE_S

_COLUMNS = {"capacity": "total_matches", "budget": "total_value"}
_ADJUSTED = {"long": ["budget"], "moved": ["capacity", "budget"]}  # some plans lack the first


class Place(NamedTuple):
    """In a market's order of decisions: just before the one with this period and position."""

    period_ms: int
    position: int

    @classmethod
    def of(cls, period, position):
        return cls(round(datetime.fromisoformat(period).timestamp() * 1000), position)


@dataclass
class Reading:
    place: Place
    spent: dict  # by total and advertiser


@dataclass
class Adjustment:
    """No topic shows its place, so the worker that applied it tells. The auditor tests that."""

    spend: dict  # by advertiser, and then by limit
    lower: bool
    place: Place = None
    sent_ms: float = None  # Kafka had it by then


class Bookkeeper:
    def __init__(self, site, folder, workers_traps):
        self.journal = []
        self._site, self._folder, self._workers_traps = site, folder, workers_traps
        self._traps = Traps(folder / "adjust-traps")
        self._log = folder / "bookkeeper.log"
        self._rows = {}  # as `status` last showed each advertiser
        self._records = []  # as they went to Kafka
        self._command = self._adjustment = None

    def read_spend(self):
        status = self._launch("status", "--json")
        assert status.wait(PATIENCE_S) == 0, self._log.read_text()
        text = self._log.read_text()
        shown = json.loads(text[text.index("{") :], parse_float=Decimal)
        (market,), rows = shown["markets"], {row["advertiser"]: row for row in shown["advertisers"]}
        self._rows |= rows
        spent = {
            (f"total_{limit}", name): row[column]
            for name, row in rows.items()
            for limit, column in _COLUMNS.items()
        }
        self.journal.append(Reading(Place.of(market["period"], market["impressions"]), spent))

    def start_adjusting(self, killed_at=None):
        """Raises and credits take turns."""
        self.read_spend()
        lower = len(self._records) % 2 == 1
        spend = {
            name: {limit: self._new_spend(name, limit, lower) for limit in limits}
            for name, limits in _ADJUSTED.items()
            if name in self._rows
        }
        lines = [["advertiser", *_COLUMNS.values()]]
        lines += [[name, *(f"{own.get(n, '')}" for n in _COLUMNS)] for name, own in spend.items()]
        file = self._folder / "spend.csv"
        file.write_text("".join(",".join(line) + "\n" for line in lines))
        self._workers_traps.take_note("place")  # of a repeat, which is no adjustment
        if killed_at:
            self._traps.set(killed_at)
        self._adjustment = Adjustment(spend, lower)
        self._command = self._launch("adjust", file, *["--lower"] * lower)

    def finish_adjusting(self, wait_until_deciding):
        status = self._command.wait(PATIENCE_S)
        assert status == 0 or self._traps.caught(), self._log.read_text()
        record = self._traps.take_note("record")
        self._adjustment.sent_ms = time.time() * 1000
        wait_until_deciding()
        place = self._workers_traps.take_note("place")
        assert bool(place) == bool(record), "just what reaches Kafka must be applied"
        if record:
            self._records.append(record)
            self._adjustment.place = Place(*json.loads(place))
            self.journal.append(self._adjustment)
        self.read_spend()

    def send_again(self, count):
        """The records of the latest adjustments, as a producer's retry would."""
        shard = layout.shard_of(CAMPAIGNS.name, self._site.connection.partitions)
        producer = self._site.producer(log_level=0)
        self._site.send(self._records[-count:], topics.ROUTED, producer, partition=shard)

    def _new_spend(self, name, limit, lower):
        """A raise is far more than can be spent while the command runs."""
        row = self._rows[name]
        spent, total = Decimal(row[_COLUMNS[limit]]), Decimal(row[f"total_{limit}"])
        amount = spent / 4 if lower else spent + total / 20
        return round(amount, 4) if limit == "budget" else int(amount)

    def _launch(self, *arguments):
        command = ["stream_matcher", *arguments, "--market", CAMPAIGNS.name, *self._site.options]
        return Launched(command, self._log, self._traps)
