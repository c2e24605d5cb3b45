"""Turns the loop's arrays into the decisions that users read."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from stream_matcher.market.events import Decision, Status
from stream_matcher.market.times import format_time
from stream_matcher.matching import loop
from stream_matcher.matching.engine import Decided
from stream_matcher.matching.plan import Plan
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


class DecisionWriter:
    """Gives the indices in one plan's results their names."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        # `NOBODY` is -1, which picks the last entry.
        self._advertisers = np.array([*plan.market.advertisers, None], dtype=object)

    def describe(
        self, decided: Decided, ids: Sequence[str], types: Sequence[str]
    ) -> list[Decision]:
        """A decision for each impression, in order."""
        result = decided.result
        return list(
            map(
                Decision,
                ids,
                repeat(self._plan.market.name),
                types,
                self._periods(decided),
                self._positions(decided),
                _STATUSES[result].tolist(),
                self._advertisers[decided.advertiser].tolist(),
                decided.value.tolist(),
                repeat(self._plan.hash),
                _REASONS[result].tolist(),
            )
        )

    def _positions(self, decided: Decided) -> list[int | None]:
        positions: list[int | None] = decided.rows[loop.OUT_POSITION].tolist()
        if self._plan.market.settings.dedupe_ms is not None:
            for row in np.flatnonzero(decided.result == DUPLICATE).tolist():
                positions[row] = None
        return positions

    def _periods(self, decided: Decided) -> list[int | str]:
        periods: list[int | str] = decided.rows[loop.OUT_PERIOD].tolist()
        is_window = decided.rows[loop.OUT_END_MS] > 0
        if not is_window.any():
            return periods
        timezone = self._plan.market.settings.timezone
        starts = np.unique(decided.rows[loop.OUT_PERIOD][is_window]).tolist()
        labels = {start: format_time(start, timezone) for start in starts}
        return [labels.get(period, period) for period in periods]
