"""A market's calendar: who is in flight in a period, and what each may spend.

A total is paced. By the end of the d-th of its flight's D periods, d / D of it is *due*, and that
much may be spent. An edit can leave a flight ahead of that line. So that it does not go dark, each
period may also spend an even share of the rest, and at least one match.
"""

import numpy as np

from stream_matcher.market.limits import (
    CAPACITY,
    EACH_PERIOD,
    NO_END_MS,
    NO_START_MS,
    TOTALS,
    UNLIMITED,
    Outset,
)
from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Flags, Ints
from stream_matcher.times.windows import window, window_number

_NEVER = 2**61  # in place of a period's number


class Calendar:
    """Periods go by their number here. A market with no flights has just the period 0."""

    def __init__(self, market: Market) -> None:
        self._market, self._limits, self._settings = market, market.limits, market.settings
        # Each flight's first period, and the first one after it.
        self.first = self._numbers(self._limits.start_ms, NO_START_MS, -_NEVER)
        self.stop = self._numbers(self._limits.end_ms - 1, NO_END_MS - 1, _NEVER - 1) + 1
        self.length = np.where(self._limits.has_total, self.stop - self.first, 1)  # to pace over
        self.outset = market.outset or Outset(1 - _NEVER, np.zeros_like(self._limits.totals))

    def number(self, time_ms: int) -> int:
        settings = self._settings
        if settings.period_ms is None:
            return 0
        return window_number(time_ms, settings.period_ms, settings.timezone)

    def window(self, time_ms: int) -> tuple[int, int]:
        """The start and end of the period that holds a time. It needs a period length."""
        settings = self._settings
        assert settings.period_ms is not None
        return window(time_ms, settings.period_ms, settings.timezone)

    def is_active(self, period: int) -> Flags:
        """Who is in flight for at least a part of the period."""
        return np.asarray((self.first <= period) & (period < self.stop))

    def periods_active(self, periods: range) -> Ints:
        """In how many of these each advertiser is."""
        overlap = np.minimum(self.stop, periods.stop) - np.maximum(self.first, periods.start)
        return np.asarray(overlap.clip(0))

    def allowance(self, period: int | None, outset: Outset | None = None) -> Ints:
        """A row for each limit: the most that may be spent in the period, or by its end.

        In a period with no date, nobody is in flight.
        """
        period = 1 - _NEVER if period is None else period
        allowance = np.vstack([self._limits.full[EACH_PERIOD], self.paced_totals(period, outset)])
        is_undated = self._limits.has_flight & (period == 1 - _NEVER)
        allowance[CAPACITY, is_undated | ~self.is_active(period)] = 0
        return allowance

    def allowance_from(self, start_ms: int, end_ms: int, spent: Ints) -> Ints:
        """That of a period with these bounds, for flights that had spent this much before it."""
        period, length_ms = self.number(start_ms), end_ms - start_ms
        window_start_ms, window_end_ms = start_ms, end_ms
        if self._settings.period_ms is not None:
            window_start_ms, window_end_ms = self.window(start_ms)
        part = length_ms / (window_end_ms - window_start_ms)
        return self.allowance(period, Outset(period, spent, part))

    def due(self, period: int) -> Ints:
        """The parts of `total_capacity` and of `total_budget` that are due by the period's end."""
        totals = self._limits.totals
        line = _portion(totals, np.clip(period + 1 - self.first, 0, self.length), self.length)
        return np.where(totals == UNLIMITED, UNLIMITED, line)

    def is_ahead(self, time_ms: int, allowance: Ints) -> Flags:
        """Whom this allowance lets spend more than is due by the end of a time's period."""
        return np.asarray((allowance[TOTALS] > self.due(self.number(time_ms))).any(axis=0))

    def paced_totals(self, period: int, outset: Outset | None = None) -> Ints:
        """The most that each total's spend may reach by the period's end, from an outset on."""
        since, spent, part = outset or self.outset
        totals, match = self._limits.totals, self._market.one_match
        first = np.maximum(self.first, since)
        length = np.clip(self.stop - first, 1, self.length)
        gone, rest = np.clip(period + 1 - first, 0, length), (totals - spent).clip(0)
        share = _portion(rest, gone, length)
        if part != 1:
            share = np.minimum(share * part, rest).astype(np.int64)
        least = match * np.minimum(gone, rest // match.clip(1) + 1)
        if self._market.has_strict_pace:
            least *= spent > self.due(since - 1)
        reach = np.minimum(spent + np.minimum(np.maximum(share, least), rest), totals)
        return np.asarray(np.maximum(self.due(period), reach))

    @property
    def has_small_total(self) -> bool:
        """Whether an even share of some total fits no match."""
        return bool((self._limits.totals // self.length < self._market.one_match).any())

    def _numbers(self, times_ms: Ints, unset_ms: int, if_unset: int) -> Ints:
        distinct_ms, which = np.unique(times_ms, return_inverse=True)
        numbers = [if_unset if ms == unset_ms else self.number(ms) for ms in distinct_ms.tolist()]
        return np.array(numbers)[which]


def _portion(amounts: Ints, periods: Ints, of_periods: Ints) -> Ints:
    """Rounded down, and with no product that could overflow."""
    each, rest = np.divmod(amounts, of_periods)
    return np.asarray(each * periods + rest * periods // of_periods)
