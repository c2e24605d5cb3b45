"""Turns the loop's arrays into the decisions that users read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import msgspec
import numpy as np

from stream_matcher.market.events import Decision, Status
from stream_matcher.market.impressions import Impressions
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
    TOO_FAR_AHEAD: ("unmatched", None),  # a shard makes dead letters of these
}
_STATUSES, _REASONS = np.array([pair for _, pair in sorted(STATUS_AND_REASON.items())], object).T
LEAST_FOR_COLUMNS = 250  # in a smaller batch, NumPy's fixed costs outweigh the objects saved

# What stands before, between and after the fields that vary, with a line for each gap.
_GLUE = (
    b'{"id":\n,"market":%s,"type":\n,"period":\n,"position":\n,"status":\n,"advertiser":\n'
    b',"value":\n,"plan":%s,"reason":\n}\n'
)

_encode_lines = msgspec.json.Encoder().encode_lines


def _texts(values: Iterable[object]) -> Texts:
    return Texts.of_lines(_encode_lines(values))


_STATUS_TEXTS, _REASON_TEXTS = _texts(_STATUSES.tolist()), _texts(_REASONS.tolist())


class DecisionWriter:
    """Gives the indices in one plan's results their names."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.advertisers = np.array([None, *plan.market.advertisers], dtype=object)
        self._plan_texts: _PlanTexts | None = None

    def describe(self, decided: Decided, impressions: Impressions) -> "Decisions":
        advertiser = decided.advertiser - NOBODY
        return Decisions(self, impressions, decided.rows, advertiser, decided.value)

    def encode_plan_texts(self) -> "_PlanTexts":
        """It does the work only once."""
        if self._plan_texts is None:
            market, plan = map(msgspec.json.encode, (self.plan.market.name, self.plan.hash))
            glue = Texts.of_lines(_GLUE % (market, plan))
            self._plan_texts = _PlanTexts(glue, _texts(self.advertisers.tolist()))
        return self._plan_texts


class _PlanTexts(NamedTuple):
    """The JSON that is the same in every batch."""

    glue: Texts
    advertisers: Texts


@dataclass(frozen=True, slots=True)
class Decisions:
    """A batch's decisions as columns. Iterating makes an object of each, in order."""

    writer: DecisionWriter
    impressions: Impressions
    rows: Ints  # the loop's
    advertiser: Ints  # an index into the writer's
    value: Floats

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: Ints) -> "Decisions":
        picked = self.impressions[rows], self.rows[:, rows], self.advertiser[rows], self.value[rows]
        return Decisions(self.writer, *picked)

    @property
    def result(self) -> Ints:
        """One of the loop's codes, such as `MATCHED`."""
        return self.rows[loop.OUT_RESULT, :]

    def __iter__(self) -> Iterator[Decision]:
        plan, (labels, runs) = self.writer.plan, self._periods()
        return map(
            Decision,
            self.impressions.ids,
            repeat(plan.market.name),
            self.impressions.types,
            map(labels.__getitem__, runs.tolist()),
            self._positions(),
            _STATUSES[self.result].tolist(),
            self.writer.advertisers[self.advertiser].tolist(),
            self.value.tolist(),
            repeat(plan.hash),
            _REASONS[self.result].tolist(),
        )

    def as_json(self) -> tuple[Bytes, Ints] | None:
        """Each object's JSON, end to end, and where each ends. None if objects are faster."""
        if len(self) < LEAST_FOR_COLUMNS:
            return None
        fixed, (labels, runs) = self.writer.encode_plan_texts(), self._periods()
        values, own = np.union1d(0.0, self.value[self.value != 0]), np.arange(len(self))
        # For each field: some texts, and which of them each decision has.
        columns, picks = zip(
            (_texts(self.impressions.ids), own),
            (_texts(self.impressions.types), own),
            (_texts(labels), runs),
            (_texts(self._positions()), own),
            (_STATUS_TEXTS, self.result),
            (fixed.advertisers, self.advertiser),
            (_texts(values.tolist()), values.searchsorted(self.value)),
            (_REASON_TEXTS, self.result),
            strict=True,
        )
        return join_columns(fixed.glue, columns, np.array(picks).T)

    def _positions(self) -> list[int | None]:
        positions: list[int | None] = self.rows[loop.OUT_POSITION].tolist()
        if self.writer.plan.market.settings.dedupe_ms is not None:
            for row in np.flatnonzero(self.result == DUPLICATE).tolist():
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
