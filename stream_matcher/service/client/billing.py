"""Adds up a market's committed matches by advertiser and day, and finds what retention has cut."""

import asyncio
from bisect import bisect_left
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from operator import attrgetter
from typing import NamedTuple

from stream_matcher.errors import ServiceError
from stream_matcher.market.events import Decision
from stream_matcher.market.model import Settings
from stream_matcher.market.money import as_decimal
from stream_matcher.service import layout, topics
from stream_matcher.service.client.days import DailyBook, Stretch
from stream_matcher.service.client.live import read_live_market
from stream_matcher.service.client.tail import market_decisions
from stream_matcher.service.clock import now_ms
from stream_matcher.service.connection import Connection
from stream_matcher.service.formats.kept_fields import TIME_HEADER
from stream_matcher.service.kafka.cluster import EARLIEST, LATEST, Cluster, Partition
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.reader import Fetched, Reader
from stream_matcher.service.opening import open_cluster, wait_for_broker

_BATCH_BYTES = 1 << 20
_MAX_FAILURES = 100  # in a row, of a broker that lists offsets but gives no records
_WORTH_COMPILING = 200_000  # records in a partition
_AHEAD_MS = 300_000  # how far an impression's time may lead the clock, by a worker's default

Spans = dict[Partition, range]  # the offsets that each partition holds


class BillRow(NamedTuple):
    date: date
    advertiser: str
    matches: int
    value: Decimal


@dataclass(frozen=True)
class Bill:
    rows: list[BillRow]  # by date and advertiser
    cut_through: date | None  # the last day of the range whose records may be gone
    pending_offers: int  # of the range, which may still become matches


def read_bill(
    connection: Connection,
    market: str,
    first: date = date.min,
    last: date = date.max,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Bill:
    """From all that is committed when it starts. It writes nothing, and needs no worker."""
    live = read_live_market(connection, market)
    settings = live.allocator.plan.market.settings if live and live.allocator else Settings()
    pending = [offer.decision for offer in live.saved.state.offers] if live else []
    reading = _Reading(connection, market, DailyBook(settings), pending, on_progress)
    cut = asyncio.run(reading.read())
    if live is None and not reading.has_seen_market:
        raise ServiceError(f"Kafka holds no plan and no decision of the market {market!r}")
    return Bill(
        rows=[
            BillRow(day, advertiser, matches, as_decimal(units))
            for day, advertiser, matches, units in sorted(reading.book.sums.rows())
            if first <= day <= last
        ],
        cut_through=min(cut, last) if cut and cut >= first else None,
        pending_offers=sum(
            n for day, n in reading.pending_by_day().items() if first <= day <= last
        ),
    )


class _Reading:
    """One pass over every partition, since a change of partitions or shards moves a market."""

    def __init__(
        self,
        connection: Connection,
        market: str,
        book: DailyBook,
        pending: list[Decision],
        on_progress: Callable[[float], None],
    ) -> None:
        self.book = book
        self.has_seen_market = False
        self._connection, self._market, self._on_progress = connection, market, on_progress
        self._pending = {_name_of(offer): offer for offer in pending}
        self._records = 0
        self._homes: set[Partition] = set()  # where the market writes now
        self._oldest_ms: dict[Partition, int] = {}  # when the first record that is left was written

    async def read(self) -> date | None:
        """Fills the book. Returns the last day that may have lost records."""
        matches, settlements = await wait_for_broker(self._connection, self._list)
        self._records = sum(map(len, (matches | settlements).values()))
        cut = await self._read_matches(matches)
        settlements_cut = await self._read_settlements(settlements, cut)
        return max(filter(None, [cut, settlements_cut]), default=None)

    def pending_by_day(self) -> Counter[date]:
        at_ms = now_ms()
        days = (self.book.day_of_offer(offer, at_ms) for offer in self._pending.values())
        return Counter(filter(None, days))

    async def _list(self, cluster: Cluster) -> tuple[Spans, Spans]:
        async def spans_of(role: str) -> Spans:
            partitions = cluster.partitions(self._connection.name(role))
            firsts, ends = [await cluster.offsets(partitions, at) for at in (EARLIEST, LATEST)]
            if self._connection.name(topics.CHANGELOG) in cluster.topics:
                self._homes.add(layout.market_partition(cluster, role, self._market))
            return {each: range(firsts[each], ends[each]) for each in partitions}

        if self._connection.name(topics.MATCHES) not in cluster.topics:
            return {}, {}
        settlements = await spans_of(topics.SETTLEMENTS)  # first, so that each has its offer
        return await spans_of(topics.MATCHES), settlements

    async def _read_matches(self, spans: Spans) -> date | None:
        firsts: dict[Partition, Stretch] = {}
        for partition, span in spans.items():
            async for fetched in self._fetch(partition, span, with_headers=True):
                self.book.add_decisions(
                    (decision, _time_ms(fetched, row), fetched.timestamps_ms[row])
                    for row, decision in self._own_records(fetched, span)
                )
            if first := self.book.end_partition():
                firsts[partition] = first
        earliest = min(firsts.values(), key=attrgetter("written_ms"), default=None)
        cuts = [earliest.last_day_before] if earliest and earliest.first_position else []
        for partition in (each for each, span in spans.items() if span.start):
            # The market may have moved away from any partition, but then before it came to another.
            after = firsts.get(partition, None if partition in self._homes else earliest)
            cuts.append(self._last_day_gone(partition, after))
        return max(cuts, default=None)

    def _last_day_gone(self, partition: Partition, after: Stretch | None) -> date:
        """What a partition has lost is older than its oldest record, and than `after`."""
        lead_ms = max(_AHEAD_MS, after.first_ms - after.written_ms if after else 0)
        day = self.book.day_at(self._oldest_ms.get(partition, now_ms()) + lead_ms)
        return min(day, after.last_day_before) if after else day

    async def _read_settlements(self, spans: Spans, matches_cut: date | None) -> date | None:
        """Each offer is pending or has one settlement, so a day with too few has lost some."""
        gone_until_ms = 0
        for partition, span in spans.items():
            async for fetched in self._fetch(partition, span, with_headers=False):
                for row, settlement in self._own_records(fetched, span):
                    written_ms = fetched.timestamps_ms[row]
                    latest_day = matches_cut or self.book.day_at(written_ms)
                    self.book.add_settlement(settlement, written_ms, if_unknown=latest_day)
                    self._pending.pop(_name_of(settlement), None)
            if span.start:
                gone_until_ms = max(gone_until_ms, self._oldest_ms.get(partition, now_ms()))
        lacking = self.book.unsettled - self.pending_by_day()
        offered_ms = self.book.first_offered_ms
        return max((day for day in lacking if offered_ms[day] <= gone_until_ms), default=None)

    def _own_records(self, fetched: Fetched, span: range) -> Iterator[tuple[int, Decision]]:
        rows = range(bisect_left(fetched.offsets, span.stop))
        for record in market_decisions(fetched, self._market, rows):
            self.has_seen_market = True
            yield record

    async def _fetch(
        self, partition: Partition, span: range, *, with_headers: bool
    ) -> AsyncIterator[Fetched]:
        """All of the span, through broker failures. It skips nothing in silence."""
        position, failures = span.start, 0

        async def check_that_it_is_there(cluster: Cluster) -> None:
            if (await cluster.offsets([partition], EARLIEST))[partition] > position:
                raise ServiceError(f"Kafka deleted records of {partition} meanwhile: try again")

        while position < span.stop:
            try:
                async with open_cluster(self._connection) as cluster:
                    with Reader(
                        cluster,
                        {partition: position},
                        batch_bytes=_BATCH_BYTES,
                        with_headers=with_headers,
                        is_hot=len(span) > _WORTH_COMPILING,
                    ) as reader:
                        while position < span.stop:
                            for fetched in await reader.poll():
                                for cause in fetched.rejected.values():
                                    raise ServiceError(f"cannot read {partition}: {cause}")
                                if fetched.offsets:
                                    self._oldest_ms.setdefault(partition, fetched.timestamps_ms[0])
                                yield fetched
                                self._on_progress((fetched.next_offset - position) / self._records)
                                position, failures = fetched.next_offset, 0
            except KafkaFailure as failure:
                if failure.is_refusal or (failures := failures + 1) > _MAX_FAILURES:
                    raise ServiceError(f"cannot read {partition}: {failure}") from None
                await asyncio.sleep(0.2)
                await wait_for_broker(self._connection, check_that_it_is_there, patience_s=60)


def _name_of(offer: Decision) -> tuple[object, ...]:
    """What an offer shares with its settlement."""
    return offer.id, offer.period, offer.position


def _time_ms(fetched: Fetched, row: int) -> int:
    for name, value in fetched.headers[row]:
        if name == TIME_HEADER and value:
            return int(value)
    return fetched.timestamps_ms[row]
