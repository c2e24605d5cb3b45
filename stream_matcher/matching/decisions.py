"""Turns the loop's arrays into the decisions that users read."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import msgspec
import numpy as np

from stream_matcher.market.events import Decision, Status
from stream_matcher.matching.loop import loop
from stream_matcher.matching.loop.engine import NOBODY, Decided
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.results import (
    BACKFILL_OFFERED,
    DECLINED,
    DUPLICATE,
    MATCHED,
    MISSED,
    NO_CAPACITY,
    OFFERED,
    TOO_FAR_AHEAD,
    UNKNOWN_TYPE,
)
from stream_matcher.numerics.arrays import Bytes, Floats, Ints
from stream_matcher.numerics.texts import Texts, join_columns
from stream_matcher.times.grammar import format_time

STATUS_AND_REASON: dict[int, tuple[Status, str | None]] = {
    MATCHED: ("matched", None),
    MISSED: ("missed", None),
    OFFERED: ("offered", None),
    BACKFILL_OFFERED: ("offered", None),
    UNKNOWN_TYPE: ("unmatched", "unknown_type"),
    NO_CAPACITY: ("unmatched", "no_capacity"),
    DECLINED: ("unmatched", "declined"),
    DUPLICATE: ("unmatched", "duplicate"),
    TOO_FAR_AHEAD: ("unmatched", None),  # the caller drops these
}
_STATUSES, _REASONS = np.array([pair for _, pair in sorted(STATUS_AND_REASON.items())], object).T
LEAST_FOR_COLUMNS = 250  # in a smaller batch, NumPy's fixed costs outweigh the objects saved

_encode_lines = msgspec.json.Encoder().encode_lines


def _texts(values: Iterable[object]) -> Texts:
    return Texts.of_lines(_encode_lines(values))


_STATUS_TEXTS, _REASON_TEXTS = _texts(_STATUSES.tolist()), _texts(_REASONS.tolist())


class DecisionWriter:
    """Gives the indices in one plan's results their names."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.advertisers = np.array([None, *plan.market.advertisers], dtype=object)

    def describe(self, decided: Decided, ids: Sequence[str], types: Sequence[str]) -> "Decisions":
        return Decisions(self, decided.rows, decided.advertiser - NOBODY, decided.value, ids, types)

    @cached_property
    def texts(self) -> "_PlanTexts":
        market = self.plan.market
        values = np.union1d(0.0, (market.targeting or market).weight)
        name, plan = (msgspec.json.encode(text) for text in (market.name, self.plan.hash))
        glue = (
            b'{"id":\n,"market":%s,"type":\n,"period":\n,"position":\n,"status":\n,"advertiser":\n'
            b',"value":\n,"plan":%s,"reason":\n}\n' % (name, plan)
        )
        advertisers = _texts(self.advertisers.tolist())
        return _PlanTexts(Texts.of_lines(glue), advertisers, values, _texts(values.tolist()))


class _PlanTexts(NamedTuple):
    """The JSON that is the same in every batch."""

    glue: Texts
    advertisers: Texts
    values: Floats  # all that a decision can have, in order
    value_texts: Texts


@dataclass(frozen=True, slots=True)
class Decisions:
    """A batch's decisions as columns. Iterating makes an object of each, in order."""

    writer: DecisionWriter
    rows: Ints  # the loop's
    advertiser: Ints  # an index into the writer's
    value: Floats
    ids: Sequence[str]
    types: Sequence[str]

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Decision]:
        plan, result, (labels, runs) = self.writer.plan, self.rows[loop.OUT_RESULT], self._periods()
        return map(
            Decision,
            self.ids,
            repeat(plan.market.name),
            self.types,
            map(labels.__getitem__, runs.tolist()),
            self._positions(),
            _STATUSES[result].tolist(),
            self.writer.advertisers[self.advertiser].tolist(),
            self.value.tolist(),
            repeat(plan.hash),
            _REASONS[result].tolist(),
        )

    def as_json(self) -> tuple[Bytes, Ints] | None:
        """Each object's JSON, end to end, and where each ends. None if objects are faster."""
        if len(self) < LEAST_FOR_COLUMNS:
            return None
        fixed, result, (labels, runs) = (
            self.writer.texts,
            self.rows[loop.OUT_RESULT],
            self._periods(),
        )
        own = np.arange(len(self))
        columns, picks = zip(
            (_texts(self.ids), own),
            (_texts(self.types), own),
            (_texts(labels), runs),
            (_texts(self._positions()), own),
            (_STATUS_TEXTS, result),
            (fixed.advertisers, self.advertiser),
            (fixed.value_texts, fixed.values.searchsorted(self.value)),
            (_REASON_TEXTS, result),
            strict=True,
        )
        return join_columns(fixed.glue, columns, np.array(picks).T)

    def _positions(self) -> list[int | None]:
        positions: list[int | None] = self.rows[loop.OUT_POSITION].tolist()
        if self.writer.plan.market.settings.dedupe_ms is not None:
            for row in np.flatnonzero(self.rows[loop.OUT_RESULT] == DUPLICATE).tolist():
                positions[row] = None
        return positions

    def _periods(self) -> tuple[list[int | str], Ints]:
        """The name of each of the batch's periods, and each decision's index into those."""
        serials = self.rows[loop.OUT_SERIAL]
        runs = serials - serials[:1]
        firsts = runs.searchsorted(np.arange(runs[-1] + 1 if len(runs) else 0))
        timezone = self.writer.plan.market.settings.timezone
        periods = zip(
            *self.rows[loop.OUT_PERIOD : loop.OUT_END_MS + 1, firsts].tolist(), strict=True
        )
        return [format_time(start, timezone) if end > 0 else start for start, end in periods], runs
