"""A forecast from a log: each type's arrivals in a period, and how they spread over it.

A log rarely starts and ends on a boundary, and a period that it covers only in part would pull the
rates down and bend the profile. So the first and last periods count only if they look whole.
"""

import logging
import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_COMBINATIONS, MAX_NEW_TYPES
from stream_matcher.logs.history import HistoryRows, as_history, periods_of
from stream_matcher.market.audiences import build_targeted_market
from stream_matcher.market.impressions import NO_PERIOD, Impressions
from stream_matcher.market.model import Market, build_market
from stream_matcher.matching.state.dedupe import RecentIds
from stream_matcher.numerics.arrays import Flags, Floats, Ints
from stream_matcher.times.grammar import DAY_MS

_FINE_SLICES = 1440  # at least; they place the ends of a log within a period
_MISSING_SHARE = 0.02  # a period that lacks less than this is whole
_SURPRISING_COUNT = 5  # where this many are expected, chance gives none under 1% of the time
_SHORT_SHARE = 0.9  # a numbered period below this share of the smallest other is cut short
_STRAY_SHARE = 0.1  # a timed one below this share holds only strays, whatever their hours

MAX_ROWS = 250_000  # of a history
MAX_PERIODS = 56
_LEAST_PERIODS = 14  # fewer are kept only if the log has no more
_MOST_TICKS, _LEAST_TICKS = 86_400, 48  # in a period
_PERIOD, _TICK, _TYPE, _COUNT = range(4)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Estimate:
    market: Market  # with targeting it has only the new profile, and `rates` has the rest
    rates: dict[str, float]
    history: HistoryRows | None
    impressions: int  # that the rates rest on
    periods: float  # that those impressions fill
    partial_periods: int  # left out, as are the next
    empty_periods: int
    new_types: int
    unseen_types: int
    has_new_profile: bool

    def as_read_back(self) -> Market:
        """The market that the written files would give, to the last bit, so its plans are alike."""
        market, profile = self.market, self.market.profile
        if market.targeting:
            market = build_targeted_market(
                market.name,
                market.advertisers,
                replace(market.targeting, is_sampled=False),
                self.rates,
                limits=market.limits,
                settings=market.settings,
            )
        history = as_history(self.history, market) if self.history else None
        return replace(market, profile=_as_shares(profile), history=history)


@dataclass
class _Counts:
    types: Ints  # by index into the names seen so far, of which the newest may be missing
    slices: Ints

    @property
    def total(self) -> int:
        return int(self.slices.sum())

    def __sub__(self, other: "_Counts") -> "_Counts":
        return _Counts(self.types - other.padded(len(self.types)), self.slices - other.slices)

    def padded(self, types: int) -> Ints:
        missing = types - len(self.types)
        return np.pad(self.types, (0, missing)) if missing else self.types


def estimate(
    market: Market,
    batches: Iterable[Impressions],
    slices: int | None = None,
    whole: bool = False,
    *,
    warns: bool = True,
) -> Estimate:
    """The log's rates, profile and history. `whole` takes every period for a whole one.

    Each impression counts in its own period, so the log may be in any order.
    """
    slices = slices or _default_slices(market.settings.period_ms)
    traffic = _Traffic(market, slices * math.ceil(_FINE_SLICES / slices))
    recent = RecentIds()
    for batch in batches:
        is_repeat = recent.mark_duplicates(market.settings, batch)
        traffic.add(batch[np.flatnonzero(~is_repeat)] if is_repeat.any() else batch)
    names = list(traffic.index)
    if not traffic.all.types[: None if market.targeting else len(market.types)].any():
        raise InputError("none of the log's types is in the market: see --column type=NAME")

    partial = [] if whole or traffic.has_dates_only else traffic.partial_ends()
    counts = traffic.all
    empty, idle = traffic.count_empty_periods()
    if len(partial) == len(traffic.sizes):
        periods, shape = _exposure(traffic, market.profile, warns)
        partial, history = [], None
    else:
        history = traffic.history.finish(names, without=partial)
        for period in partial:
            counts -= traffic.ends[period]
        periods = len(traffic.sizes) - len(partial) + idle
        has_shape = market.settings.period_ms and not traffic.has_dates_only
        shape = counts.slices.astype(np.float64) if has_shape else None
    profile = market.profile if shape is None else shape.reshape(slices, -1).sum(axis=1)
    pairs = zip(names, counts.types.tolist(), strict=True)
    rates = {
        name: round(count / periods, 9)
        for name, count in pairs
        if count or _is_listed(market, name)
    }
    estimated = with_forecast(market, rates, profile)
    result = Estimate(
        market=estimated,
        rates=dict(sorted(rates.items())),
        history=history,
        impressions=counts.total,
        periods=periods,
        partial_periods=len(partial),
        empty_periods=empty,
        new_types=len(estimated.types) - len(market.types),
        unseen_types=list(rates.values()).count(0),
        has_new_profile=shape is not None,
    )
    if warns:
        _warn_of_gaps(result, traffic)
    return result


def _default_slices(period_ms: int | None) -> int:
    """Hours, for a period of one to seven days."""
    days, rest_ms = divmod(period_ms or 0, DAY_MS)
    return 24 * days if 1 <= days <= 7 and not rest_ms else 24


class _Traffic:
    """A log's counts in all, and for its earliest and latest periods."""

    def __init__(self, market: Market, slices: int) -> None:
        self._market = market
        self._settings = market.settings
        self._slices = slices
        self.index = {} if market.targeting else dict(market.type_index)
        self.most_new = MAX_COMBINATIONS if market.targeting else MAX_NEW_TYPES
        self._most_known = len(self.index) + self.most_new
        self.history = _HistoryRecorder(market.settings.period_ms)
        self._current = 0  # the period of an impression that gives none
        self.sizes: Counter[int] = Counter()
        self.all = self._no_counts()
        self.ends: dict[int, _Counts] = {}
        self.is_cut = False  # whether some type was new beyond the limit

    def add(self, batch: Impressions) -> None:
        if not len(batch):
            return
        all_types, is_timed = self._indices(batch.types), self._settings.period_ms is not None
        moments = batch.times_ms if is_timed else self._fill_periods(batch.periods)
        order = np.argsort(moments, kind="stable")
        for part, period, end in periods_of(moments[order], self._market):
            rows = order[part]
            sizes = np.ones(len(rows), np.int64) if batch.counts is None else batch.counts[rows]
            types, offsets = all_types[rows], moments[rows] - period
            is_kept = types >= 0
            ends = {min([period, *self.ends]), max([period, *self.ends])}
            self.ends = {end: self.ends.get(end) or self._no_counts() for end in sorted(ends)}
            for counts in (self.all, self.ends[period]) if period in ends else (self.all,):
                counts.types = counts.padded(len(self.index))
                np.add.at(counts.types, types[is_kept], sizes[is_kept])
                np.add.at(counts.slices, offsets * self._slices // (end - period), sizes)
            places = offsets if is_timed else self.sizes[period] + np.cumsum(sizes) - sizes
            self.history.add(period, places[is_kept], types[is_kept], sizes[is_kept])
            self.sizes[period] += int(sizes.sum())

    @property
    def has_dates_only(self) -> bool:
        """Every time is a period's start, as in a daily report, which shows no hours."""
        return self._settings.period_ms is not None and not self.all.slices[1:].any()

    def partial_ends(self) -> list[int]:
        if self._settings.period_ms is None:
            return [period for period in self.ends if self._is_short(period, _SHORT_SHARE)]
        return [p for p in self.ends if self._lacks_hours(p) or self._is_short(p, _STRAY_SHARE)]

    def covered(self, period: int) -> Flags:
        """The slices of an end period that lie between the log's first and last impressions."""
        busy = np.flatnonzero(self.ends[period].slices)
        start = busy[0] if period == min(self.ends) else 0
        stop = busy[-1] + 1 if period == max(self.ends) else self._slices
        return (start <= np.arange(self._slices)) & (np.arange(self._slices) < stop)

    def count_empty_periods(self) -> tuple[int, int]:
        """The windows with no impression, as gaps in the log or as idle by chance."""
        if self._settings.period_ms is None:
            return 0, 0  # numbers may skip, as 20260131 to 20260201 does
        spanned = round((max(self.ends) - min(self.ends)) / self._settings.period_ms) + 1
        empty = max(0, spanned - len(self.sizes))
        is_busy = self.all.total >= _SURPRISING_COUNT * len(self.sizes)
        return (empty, 0) if is_busy else (0, empty)

    def _no_counts(self) -> _Counts:
        return _Counts(
            np.zeros(len(self.index), dtype=np.int64), np.zeros(self._slices, dtype=np.int64)
        )

    def _indices(self, types: Sequence[str]) -> Ints:
        """-1 for a type that is not kept."""
        targeting = self._market.targeting
        for name in [name for name in dict.fromkeys(types) if name not in self.index]:
            if len(self.index) >= self._most_known:
                self.is_cut = True
            elif targeting is None or targeting.split(name) is not None:
                self.index[name] = len(self.index)
        return np.fromiter(map(self.index.get, types, repeat(-1)), np.int64, len(types))

    def _fill_periods(self, periods: Ints) -> Ints:
        if not self.sizes and periods[0] != NO_PERIOD:
            self._current = int(periods[0])
        latest = np.maximum(np.maximum.accumulate(periods), self._current)
        self._current = int(latest[-1])
        return np.where(periods == NO_PERIOD, latest, periods)

    def _is_short(self, period: int, share: float) -> bool:
        inner = [size for other, size in self.sizes.items() if other not in self.ends]
        usual = min(inner, default=max(self.sizes.values()))
        return self.sizes[period] < min(share * usual, usual - 4 * math.sqrt(usual))

    def _lacks_hours(self, period: int) -> bool:
        """Whether the other periods have traffic at the hours that the log misses of this one."""
        missed = ~self.covered(period)
        others = self.all.slices - self.ends[period].slices
        share = others[missed].sum() / others.sum() if others.any() else missed.mean()
        usual_size = others.sum() / (len(self.sizes) - 1) if others.any() else self.sizes[period]
        return bool(share > _MISSING_SHARE and share * usual_size >= _SURPRISING_COUNT)


class _HistoryRecorder:
    """Keeps a log's traffic in its order, at a bounded size however long the log is.

    A row counts the impressions of one type in one *tick*, a short slice of a period. When there
    are too many rows, the oldest periods go first. Then ticks get longer, and last of all rows are
    sampled.
    """

    def __init__(self, period_ms: int | None) -> None:
        self._is_timed = period_ms is not None
        self._tick = max(1, (period_ms or 0) // _MOST_TICKS)
        self._least_count = 1  # smaller rows are sampled
        self._first_period = -(2**63)
        self._parts = [np.zeros((4, 0), dtype=np.int64)]
        self._rows = 0
        self._rng = np.random.default_rng(0)

    def add(self, period: int, offsets: Ints, types: Ints, counts: Ints) -> None:
        """`offsets` are milliseconds into the period, or positions in one that has no length."""
        if period >= self._first_period:
            self._parts.append(np.stack([np.full(len(types), period), offsets, types, counts]))
            self._rows += len(types)
        if self._rows > 2 * MAX_ROWS:
            self._parts = [self._shrunk()]
            self._rows = self._parts[0].shape[1]

    def finish(self, type_names: list[str], without: Collection[int]) -> HistoryRows | None:
        """The rows of all periods but these. None if there are none."""
        self._parts = [part[:, ~np.isin(part[_PERIOD], list(without))] for part in self._parts]
        periods, ticks, types, counts = self._shrunk()
        if not len(periods):
            return None
        moments = periods + ticks if self._is_timed else periods
        return HistoryRows(moments, [type_names[index] for index in types.tolist()], counts)

    def _shrunk(self) -> Ints:
        rows = self._merged(np.concatenate(self._parts, axis=1))
        periods, sizes = np.unique(rows[_PERIOD], return_counts=True)
        fitting = int(np.count_nonzero(np.cumsum(sizes[::-1]) <= MAX_ROWS))
        if len(periods) > (kept := int(np.clip(fitting, _LEAST_PERIODS, MAX_PERIODS))):
            self._first_period = int(periods[-kept])
            rows = rows[:, rows[_PERIOD] >= self._first_period]
        while rows.shape[1] > MAX_ROWS and rows[_TICK].max() > 4 * self._tick * _LEAST_TICKS:
            self._tick *= 4
            rows = self._merged(rows)
        while rows.shape[1] > MAX_ROWS:
            rows = rows[:, self._rng.random(rows.shape[1]) * self._least_count < rows[_COUNT]]
            rows[_COUNT] = rows[_COUNT].clip(self._least_count)
            self._least_count *= 2 if rows.shape[1] > MAX_ROWS else 1
        return rows

    def _merged(self, rows: Ints) -> Ints:
        """One row for each tick and type, in order."""
        rows[_TICK] -= rows[_TICK] % self._tick
        rows = rows[:, np.lexsort(rows[_TYPE::-1])]
        is_first = np.append(True, np.diff(rows[:_COUNT]).any(axis=0))[: rows.shape[1]]
        merged = rows[:, is_first]
        if len(is_first):
            merged[_COUNT] = np.add.reduceat(rows[_COUNT], np.flatnonzero(is_first))
        return merged


def _is_listed(market: Market, name: str) -> bool:
    return market.targeting is None and name in market.type_index


def _exposure(traffic: _Traffic, profile: Floats, warns: bool) -> tuple[float, Floats | None]:
    """For a log with no whole period: how many periods' worth it is, and its shape if it has all.

    Each slice counts as often as the log covers it. The market's own profile, or a flat one, gives
    the share of the slices that it never covers.
    """
    times_covered = np.sum([traffic.covered(period) for period in traffic.ends], axis=0)
    shape = traffic.all.slices / np.maximum(times_covered, 1)
    is_seen = times_covered > 0
    seen_share = is_seen.mean()
    if len(profile):
        prior = profile[np.arange(len(shape)) * len(profile) // len(shape)]
        seen_share = prior[is_seen].sum() / prior.sum() if prior[is_seen].any() else seen_share
    periods = float(traffic.all.total / shape.sum() * seen_share)
    if is_seen.mean() >= 1 - _MISSING_SHARE:
        return periods, shape
    if warns:
        logger.warning(
            "the log covers only %.3g%% of a period, so its counts are scaled by %.3g and it gives "
            "no profile. If there was no traffic in the rest, pass --whole-periods",
            100 * is_seen.mean(),
            1 / periods,
        )
    return periods, None


def with_forecast(market: Market, rates: dict[str, float], profile: Floats) -> Market:
    """A new type has no edges, but its arrivals count toward the period."""
    if market.targeting:
        return replace(market, profile=_as_shares(profile))
    return build_market(
        market.name,
        market.advertisers,
        list(rates),
        edge_advertiser=market.edge_advertiser,
        edge_type=market.edge_type,
        weight=market.weight,
        probability=market.probability,
        rate=list(rates.values()),
        limits=market.limits,
        profile=profile,
        settings=market.settings,
    )


def _as_shares(profile: Floats) -> Floats:
    return profile / profile.sum() if len(profile) else profile


def _warn_of_gaps(result: Estimate, traffic: _Traffic) -> None:
    if result.empty_periods:
        logger.warning(
            "periods with no impression at all (%d) are taken for gaps in the log, and left out",
            result.empty_periods,
        )
    if traffic.has_dates_only:
        logger.warning(
            "every time in the log is the start of a period, so each period counts as whole and "
            "the log gives no profile"
        )
    if traffic.is_cut:
        logger.warning("only the first %d types that the market lacks are kept", traffic.most_new)
    if result.market.settings.period_ms is None and len(traffic.sizes) == 1:
        logger.warning(
            "the market has no period length and the log no periods, so the whole log is one "
            "period. For daily rates and a profile, pass --period 1d"
        )
