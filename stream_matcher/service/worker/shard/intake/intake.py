"""Reads the records of packs as impressions and outcomes. The rest become dead letters."""

from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import tzinfo
from itertools import chain, pairwise
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np

from stream_matcher.market.events import NO_PERIOD, REPLAY_PREFIX, Impression, Outcome
from stream_matcher.market.targeting import Targeting
from stream_matcher.numerics.arrays import Flags, Ints
from stream_matcher.service.formats.wire import Pack
from stream_matcher.service.kafka.writer import Headers
from stream_matcher.service.worker.shard.intake.attributes import fill_in_types
from stream_matcher.service.worker.shard.intake.dead_letters import DeadLetter, dead_letter
from stream_matcher.service.worker.shard.intake.event_times import read_times
from stream_matcher.service.worker.shard.intake.merging import merge_order

Event = TypeVar("Event", Impression, Outcome)

_decode_impression = msgspec.json.Decoder(Impression).decode
_decode_outcome = msgspec.json.Decoder(Outcome).decode
_UNREADABLE = Impression(type="", id="")

# The rows of `ImpressionBatch.numbers`.
_TIME_MS, _PERIOD, _HAS_ID, _TIMESTAMP_MS, _MERGE_MS, _PACK, _ROW, _SOURCE = range(8)


class ReportedOutcome(NamedTuple):
    """An outcome, with its market and the record that it came from."""

    market: str
    id: str
    success: bool
    pack: Pack
    row: int

    def without_plan(self) -> DeadLetter:
        cause = (
            f"no plan has the market {self.market!r:.80}. An outcome names its market in "
            "`market`, or else the worker's --market counts, or else the record's key"
        )
        return dead_letter(self.pack, self.row, cause)


@dataclass(slots=True)
class ImpressionBatch:
    """Impressions as columns, in the order to decide them."""

    ids: list[str]
    types: list[str]
    headers: list[Headers]  # empty if no impression has one to pass on
    numbers: Ints
    spans: list[tuple[str, slice]]  # each market's share of the columns
    packs: list[Pack]

    @property
    def times_ms(self) -> Ints:
        return self.numbers[_TIME_MS, :]

    @property
    def periods(self) -> Ints:
        return self.numbers[_PERIOD, :]

    @property
    def has_id(self) -> Flags:
        """False where the id is made from the record's partition and offset."""
        return self.numbers[_HAS_ID, :].astype(bool)

    @property
    def timestamps_ms(self) -> Ints:
        return self.numbers[_TIMESTAMP_MS, :]

    def dead_letter(self, index: int, cause: str) -> DeadLetter:
        pack = self.packs[self.numbers[_PACK, index]]
        return dead_letter(pack, int(self.numbers[_ROW, index]), cause)


class Intake:
    def __init__(
        self,
        zone_of: Callable[[str], tzinfo],
        targeting_of: Callable[[str], Targeting | None],
        max_time_ahead_s: float,
    ) -> None:
        self._zone_of = zone_of
        self._targeting_of = targeting_of
        self._max_ahead_s = max_time_ahead_s

    def outcomes(self, pack: Pack, dead: list[DeadLetter]) -> Iterator[ReportedOutcome]:
        outcomes, causes = _decode_all(pack, _decode_outcome, Outcome("", False))
        dead += [dead_letter(pack, row, cause) for row, cause in causes.items()]
        return (
            ReportedOutcome(pack.markets[row], outcome.id, outcome.success, pack, row)
            for row, outcome in enumerate(outcomes)
            if row not in causes
        )

    def arrivals(self, packs: list[Pack], dead: list[DeadLetter]) -> ImpressionBatch:
        ids: list[str] = []
        types: list[str] = []
        numbers = np.empty((_SOURCE + 1, sum(map(len, packs))), dtype=np.int64)
        sources: dict[str, int] = {}
        unreadable = []
        for index, pack in enumerate(packs):
            first = len(ids)
            own = numbers[:, first : first + len(pack)]
            own[_PACK], own[_SOURCE] = index, sources.setdefault(pack.source.key, len(sources))
            for row, cause in sorted(self._read(pack, ids, types, own).items()):
                dead.append(dead_letter(pack, row, cause))
                unreadable.append(first + row)

        markets = list(chain.from_iterable(pack.markets for pack in packs))
        names, headers = list(set(markets)), _headers(packs)
        if len(names) == len(sources) == 1 and not unreadable:
            spans = [(names[0], slice(0, len(ids)))]
            return ImpressionBatch(ids, types, headers, numbers, spans, packs)
        code_of = {name: code for code, name in enumerate(names)}
        codes = np.fromiter(map(code_of.__getitem__, markets), np.int64, len(markets))
        codes[unreadable] = -1
        order = _order(codes, numbers, len(sources))[len(unreadable) :]
        bounds = codes[order].searchsorted(np.arange(len(names) + 1)).tolist()
        spans = [
            (n, slice(a, b)) for n, (a, b) in zip(names, pairwise(bounds), strict=True) if a < b
        ]
        rows = order.tolist()
        return ImpressionBatch(
            ids=[ids[row] for row in rows],
            types=[types[row] for row in rows],
            headers=headers and [headers[row] for row in rows],
            numbers=numbers[:, order],
            spans=spans,
            packs=packs,
        )

    def _read(self, pack: Pack, ids: list[str], types: list[str], numbers: Ints) -> dict[int, str]:
        """Add a pack's impressions to the columns. Returns the cause for each row that is none."""
        impressions, causes = _decode_all(pack, _decode_impression, _UNREADABLE)
        own_types = [impression.type for impression in impressions]
        if not all(own_types):
            fill_in_types(pack, own_types, self._targeting_of, causes)
        types += own_types  # type: ignore[arg-type]
        given = [impression.id for impression in impressions]
        numbers[_HAS_ID] = True
        if not all(given):
            numbers[_HAS_ID] = [name is not None for name in given]
            partition, offsets = pack.source.partition, pack.offsets.tolist()
            given = [
                f"{partition}-{at}" if i is None else i
                for i, at in zip(given, offsets, strict=True)
            ]
        ids += given  # type: ignore[arg-type]
        periods = [NO_PERIOD if i.period is None else i.period for i in impressions]
        numbers[_PERIOD] = array("q", periods)  # several times as fast as NumPy takes a list
        numbers[_TIME_MS] = numbers[_TIMESTAMP_MS] = pack.timestamps_ms
        numbers[_MERGE_MS], numbers[_ROW] = pack.merge_ms, np.arange(len(pack))
        self._read_times(pack, [impression.time for impression in impressions], numbers, causes)
        return causes

    def _read_times(
        self, pack: Pack, times: list[str | float | None], numbers: Ints, causes: dict[int, str]
    ) -> None:
        times_ms = numbers[_TIME_MS]
        if times.count(None) < len(times):
            zones = {market: self._zone_of(market) for market in set(pack.markets)}
            times_ms[:] = read_times(times, pack, zones, causes)
        for row in np.flatnonzero(times_ms > pack.clock_ms + self._max_ahead_s * 1000).tolist():
            if not pack.markets[row].startswith(REPLAY_PREFIX):  # a log may be of any date
                cause = f"`time` is over {self._max_ahead_s:g} s ahead of the router's clock"
                causes.setdefault(row, cause)


def _headers(packs: list[Pack]) -> list[Headers]:
    if not any(pack.headers for pack in packs):
        return []
    return list(chain.from_iterable(pack.headers or [[]] * len(pack) for pack in packs))


def _order(codes: Ints, numbers: Ints, sources: int) -> Ints:
    if sources == 1:
        return np.argsort(codes, kind="stable")
    moments = np.where(numbers[_PERIOD] == NO_PERIOD, numbers[_TIME_MS], numbers[_PERIOD])
    return merge_order(codes, numbers[_SOURCE], numbers[_MERGE_MS], moments)


def _decode_all(
    pack: Pack, decode: Callable[[bytes], Event], filler: Event
) -> tuple[list[Event], dict[int, str]]:
    """An event for each row, with `filler` and a cause where there is none."""
    if not pack.rejected:
        try:
            return list(map(decode, pack.values)), {}
        except msgspec.DecodeError:
            pass
    events, causes = [filler] * len(pack), {}
    for row, (offset, value) in enumerate(zip(pack.offsets.tolist(), pack.values, strict=True)):
        if offset in pack.rejected:
            causes[row] = pack.rejected[offset]
            continue
        try:
            events[row] = decode(value)
        except msgspec.DecodeError as error:
            causes[row] = str(error)
    return events, causes
