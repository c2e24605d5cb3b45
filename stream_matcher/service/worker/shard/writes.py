"""All that one transaction of a shard writes, and what to count once it has committed."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import accumulate, chain, repeat
from typing import NamedTuple, Protocol

import msgspec
import numpy as np

from stream_matcher.limits import MAX_PASSED_HEADER_BYTES
from stream_matcher.market.events import Decision
from stream_matcher.market.impressions import Impressions
from stream_matcher.matching.decisions import Decisions
from stream_matcher.numerics.arrays import Bytes, Floats, Ints
from stream_matcher.numerics.compiled import kernel
from stream_matcher.service.formats.kept_fields import TIME_HEADER, number_headers
from stream_matcher.service.kafka.columns import Spans
from stream_matcher.service.kafka.writer import Headers
from stream_matcher.service.worker.shard.intake.dead_letters import DeadLetter, encode_dead_letter
from stream_matcher.service.worker.shard.storage.changelog import Change

_TIME_HEADER = np.frombuffer(TIME_HEADER.encode(), np.uint8)
_BEFORE_ID = len('{"id":"')

_encode, _encode_lines = msgspec.json.Encoder().encode, msgspec.json.Encoder().encode_lines


class Records(NamedTuple):
    keys: Iterable[bytes]
    values: Iterable[bytes]
    headers: Iterable[Headers] = repeat([])


class Output(Protocol):
    """What a batch has for one of the public topics."""

    def __len__(self) -> int: ...

    def records(self, max_bytes: int) -> Records:
        """Whatever can be cut is cut, so that no record has more than `max_bytes`."""


@dataclass(slots=True)
class Matches:
    """The decisions for one topic. Iterating gives each as an object."""

    parts: list[Decisions | list[Decision]] = field(default_factory=list)  # each of one market
    times_ms: list[Ints] = field(default_factory=list)  # likewise
    passed_headers: dict[int, Headers] = field(default_factory=dict)  # by row, if there are any
    _count: int = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Decision]:
        return chain.from_iterable(self.parts)

    def add(
        self, decisions: Decisions | list[Decision], impressions: Impressions, passed: list[Headers]
    ) -> None:
        self.passed_headers.update(enumerate(passed, self._count))
        for row, header in number_headers(impressions, first_row=self._count):
            self.passed_headers[row] = [header, *self.passed_headers.get(row, [])]
        self.parts.append(decisions)
        self.times_ms.append(impressions.times_ms)
        self._count += len(decisions)

    def clear(self) -> None:
        self.parts, self.times_ms, self.passed_headers, self._count = [], [], {}, 0

    def spans(self) -> Spans | None:
        """The same as `records`, all at once. None if there are headers to pass, or odd ids."""
        times_ms = np.concatenate(self.times_ms)
        if self.passed_headers or times_ms.min() < 0:
            return None
        texts, ends = zip(*map(_as_json, self.parts), strict=True)
        lines = np.concatenate(texts) if texts[1:] else texts[0]
        bounds = np.empty((len(self), 4), dtype=np.int64)
        starts = accumulate(map(len, texts), initial=0)
        bounds[:, 3] = np.concatenate(
            [own + start for own, start in zip(ends, starts, strict=False)]
        )
        return Spans(lines, bounds, _TIME_HEADER, times_ms) if _find_ids(lines, bounds) else None

    def records(self, max_bytes: int) -> Records:
        times_ms = [time_ms for part in self.times_ms for time_ms in part.tolist()]
        by_time: dict[int, Headers] = {ms: [(TIME_HEADER, b"%d" % ms)] for ms in set(times_ms)}
        headers = list(map(by_time.__getitem__, times_ms))
        room_bytes = max_bytes // 2  # the rest is the decision's
        always_fit = room_bytes >= MAX_PASSED_HEADER_BYTES
        for row, passed in self.passed_headers.items():
            if always_fit or sum(len(value or b"") for _, value in passed) <= room_bytes:
                headers[row] = headers[row] + passed
        return _keyed_by_id(list(self))._replace(headers=headers)


class Settlements(list[Decision]):
    def records(self, max_bytes: int) -> Records:
        return _keyed_by_id(self)


class DeadLetters(list[DeadLetter]):
    def records(self, max_bytes: int) -> Records:
        keys = [f"{letter.topic}/{letter.partition}/{letter.offset}".encode() for letter in self]
        room_bytes = (max_bytes - len(key) for key in keys)
        return Records(keys, map(encode_dead_letter, self, room_bytes))


class MarketCounters(NamedTuple):
    market: str
    counters: Floats  # the usual cells, and then the value of each of the next
    advertisers: Mapping[str, int]


@dataclass(slots=True)
class Writes:
    live: Matches = field(default_factory=Matches)
    replayed: Matches = field(default_factory=Matches)
    settlements: Settlements = field(default_factory=Settlements)
    dead_letters: DeadLetters = field(default_factory=DeadLetters)
    changes: list[Change] = field(default_factory=list)
    obsolete_keys: list[bytes] = field(default_factory=list)  # of plans on the guidance topic

    market_counters: list[MarketCounters] = field(default_factory=list)
    timestamps_ms: list[Ints] = field(default_factory=list)
    ignored_outcomes: Counter[str] = field(default_factory=Counter)
    retired: list[str] = field(default_factory=list)
    without_plan: int = 0
    refused_plans: int = 0
    must_commit: bool = False  # the checkpoint has changed, even if no market has

    def __bool__(self) -> bool:
        return bool(self.must_commit or self.changes or self.obsolete_keys)


def _as_json(decisions: Decisions | list[Decision]) -> tuple[Bytes, Ints]:
    """The texts, which may have line ends between them, and where each ends."""
    if isinstance(decisions, Decisions) and (joined := decisions.as_json()):
        return joined
    lines = np.frombuffer(bytearray(_encode_lines(decisions)), np.uint8)
    return lines, np.flatnonzero(lines == ord("\n"))


@kernel
def _find_ids(lines: Bytes, bounds: Ints) -> bool:
    """Given each line's end, fill in its start and its id's place. False if an id has an escape."""
    start = 0
    for row in range(len(bounds)):
        start += lines[start] == ord("\n")
        end = start + _BEFORE_ID
        while lines[end] != ord('"'):
            if lines[end] == ord("\\"):
                return False
            end += 1
        bounds[row, 0], bounds[row, 1], bounds[row, 2] = start + _BEFORE_ID, end, start
        start = bounds[row, 3]
    return True


def _keyed_by_id(decisions: list[Decision]) -> Records:
    return Records([decision.id.encode() for decision in decisions], map(_encode, decisions))
