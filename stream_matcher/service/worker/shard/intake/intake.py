"""Reads the records of packs as impressions and outcomes. The rest become dead letters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC
from itertools import chain, pairwise
from typing import Any, NamedTuple, Self, TypeVar
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from stream_matcher.logs.mapping import JoinedImpression
from stream_matcher.market.events import REPLAY_PREFIX, Outcome
from stream_matcher.market.impressions import NO_PERIOD, Impression, Impressions, optional_numbers
from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Flags, Ints
from stream_matcher.numerics.coded import pick
from stream_matcher.service.formats.wire import Pack
from stream_matcher.service.kafka.writer import Headers
from stream_matcher.service.worker.shard.intake.attributes import read_types
from stream_matcher.service.worker.shard.intake.dead_letters import DeadLetter, dead_letter
from stream_matcher.service.worker.shard.intake.event_times import read_times
from stream_matcher.service.worker.shard.intake.merging import merge_order

Event = TypeVar("Event", Impression, Outcome)

_decode_impression = msgspec.json.Decoder(Impression).decode
_decode_translated = msgspec.json.Decoder(JoinedImpression).decode  # as a router wrote it
_decode_outcome = msgspec.json.Decoder(Outcome).decode
_UNREADABLE = Impression(type="", id="")

# The rows of `Received.origins`.
_ORIGIN_ROWS = 5
_PACK, _ROW, _SOURCE, _TIMESTAMP_MS, _MERGE_MS = range(_ORIGIN_ROWS)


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


@dataclass(frozen=True, slots=True)
class Received:
    """Impressions, with what their decisions and dead letters need of the records they came in."""

    impressions: Impressions
    headers: list[Headers]  # to pass on. It is empty if no impression has any
    origins: Ints  # a column for each impression
    packs: list[Pack]

    def __getitem__(self, rows: slice | Ints) -> Self:
        headers = self.headers and list(pick(self.headers, rows))
        origins = self.origins[:, rows] if isinstance(rows, slice) else self.origins.take(rows, 1)
        return type(self)(self.impressions[rows], headers, origins, self.packs)

    @property
    def timestamps_ms(self) -> Ints:
        return self.origins[_TIMESTAMP_MS, :]

    def dead_letter(self, row: int, cause: str) -> DeadLetter:
        pack = self.packs[self.origins[_PACK, row]]
        return dead_letter(pack, int(self.origins[_ROW, row]), cause)


class Intake:
    """`market_of` gives the market that a name has a plan for, if it has one."""

    def __init__(self, market_of: Callable[[str], Market | None], max_time_ahead_s: float) -> None:
        self._market_of = market_of
        self._max_ahead_s = max_time_ahead_s

    def outcomes(self, pack: Pack, dead: list[DeadLetter]) -> Iterator[ReportedOutcome]:
        outcomes, causes = _decode_all(pack, _decode_outcome, Outcome("", False))
        dead += [dead_letter(pack, row, cause) for row, cause in causes.items()]
        return (
            ReportedOutcome(pack.markets[row], outcome.id, outcome.success, pack, row)
            for row, outcome in enumerate(outcomes)
            if row not in causes
        )

    def impressions(self, packs: list[Pack], dead: list[DeadLetter]) -> dict[str, Received]:
        """Each market's, in the order to decide them."""
        names: set[str] = set()
        parts, unreadable, first = [], [], 0
        for pack in packs:
            markets = {name: self._market_of(name) for name in set(pack.markets)}
            part, causes = self._read(pack, markets)
            parts.append(part)
            names.update(markets)
            dead += [dead_letter(pack, row, causes[row]) for row in sorted(causes)]
            unreadable += [first + row for row in causes]
            first += len(pack)
        received = Received(Impressions.joined(parts), _headers(packs), _origins(packs), packs)
        return _by_market(received, list(names), unreadable)

    def _read(
        self, pack: Pack, markets: Mapping[str, Market | None]
    ) -> tuple[Impressions, dict[int, str]]:
        """A row for each record, and the cause for each row that is no impression."""
        decode = _decode_translated if pack.originals else _decode_impression
        events, causes = _decode_all(pack, decode, _UNREADABLE)
        types, (ids, has_id) = read_types(events, pack, markets, causes), _ids(events, pack)
        times_ms = self._times_ms([event.time for event in events], pack, markets, causes)
        numbers = optional_numbers(events)
        return Impressions.of(types, ids, has_id=has_id, time_ms=times_ms, **numbers), causes

    def _times_ms(
        self,
        times: list[str | float | None],
        pack: Pack,
        markets: Mapping[str, Market | None],
        causes: dict[int, str],
    ) -> Ints:
        times_ms = pack.timestamps_ms
        if times.count(None) < len(times):
            zones = {n: ZoneInfo(m.settings.timezone) if m else UTC for n, m in markets.items()}
            times_ms = read_times(times, pack, zones, causes)
        for row in np.flatnonzero(times_ms > pack.clock_ms + self._max_ahead_s * 1000).tolist():
            if not pack.markets[row].startswith(REPLAY_PREFIX):  # a log may be of any date
                cause = f"`time` is over {self._max_ahead_s:g} s ahead of the router's clock"
                causes.setdefault(row, cause)
        return times_ms


def _ids(events: Sequence[Impression], pack: Pack) -> tuple[list[str], Flags | None]:
    """One that is left out is made from the record's partition and offset."""
    given: list[Any] = [event.id for event in events]
    if all(given):
        return given, None
    places = (f"{pack.source.partition}-{at}" for at in pack.offsets.tolist())
    ids = [place if own is None else own for own, place in zip(given, places, strict=True)]
    return ids, np.array([own is not None for own in given])


def _headers(packs: list[Pack]) -> list[Headers]:
    if not any(pack.headers for pack in packs):
        return []
    return list(chain.from_iterable(pack.headers or [[]] * len(pack) for pack in packs))


def _origins(packs: list[Pack]) -> Ints:
    origins, first = np.empty((_ORIGIN_ROWS, sum(map(len, packs))), dtype=np.int64), 0
    sources: dict[str, int] = {}
    for index, pack in enumerate(packs):
        own = origins[:, first : first + len(pack)]
        own[_PACK], own[_ROW] = index, np.arange(len(pack))
        own[_SOURCE] = sources.setdefault(pack.source.key, len(sources))
        own[_TIMESTAMP_MS], own[_MERGE_MS] = pack.timestamps_ms, pack.merge_ms
        first += len(pack)
    return origins


def _by_market(received: Received, names: list[str], unreadable: list[int]) -> dict[str, Received]:
    """Parts the rows by market, and merges each market's rows from several sources by time."""
    sources, codes = received.origins[_SOURCE], np.zeros(len(received.impressions), np.int64)
    if len(names) > 1:
        code_of = {name: code for code, name in enumerate(names)}
        markets = chain.from_iterable(pack.markets for pack in received.packs)
        codes = np.fromiter(map(code_of.__getitem__, markets), np.int64, len(codes))
    elif not sources.any() and not unreadable:
        return {names[0]: received}
    codes[unreadable] = -1
    if sources.any():
        periods, times_ms = received.impressions.periods, received.impressions.times_ms
        moments = np.where(periods == NO_PERIOD, times_ms, periods)
        order = merge_order(codes, sources, received.origins[_MERGE_MS], moments)
    else:
        order = np.argsort(codes, kind="stable")
    bounds = codes[order].searchsorted(np.arange(len(names) + 1)).tolist()
    ordered, spans = received[order], zip(names, pairwise(bounds), strict=True)
    return {name: ordered[first:stop] for name, (first, stop) in spans if first < stop}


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
