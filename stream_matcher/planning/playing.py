"""Plays plans on the same traffic, whatever its source, and rehearses them before they go live."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Self

import numpy as np

from stream_matcher.market.amounts import UNITS
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.limits import TOTALS
from stream_matcher.market.model import Market, Settings
from stream_matcher.matching.loop.engine import Decided, Engine
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.state.ledger import reset_room
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.planning.stages import SteadyStage
from stream_matcher.planning.traffic import TRIAL_PERIOD_MS, Past, draw_traffic

_ARRIVALS = 500_000  # for each plan of a rehearsal, where the limits on the trials allow it
_MIN_TRIALS, _MAX_TRIALS = 4, 2_000
_MAX_SAMPLES, _MAX_FLIGHT_TRIALS = 100, 10


class Player:
    """Has some plans of one market decide the same impressions, with simulated outcomes.

    Each starts with the spend of the market's outset.

    Attributes:
        delivered: So far. For each plan a row of matches and one of value, by advertiser.
    """

    def __init__(self, market: Market, plans: Iterable[Plan]) -> None:
        self._engines = list(map(Engine, plans))
        if market.outset and not market.limits.is_plain:
            for ledger in (engine.ledger for engine in self._engines):
                ledger.total_spent[:] = market.outset.spent
                reset_room(ledger)
        self.delivered: Floats = np.zeros((len(self._engines), 2, len(market.advertisers)))

    @classmethod
    def of_trials(cls, plans: Sequence[Plan]) -> Self:
        """For traffic that was given no windows. The market must have no flights."""
        market = plans[0].market
        if market.settings.period_ms:
            market = replace(market, settings=Settings(TRIAL_PERIOD_MS))
        return cls(market, (replace(plan, market=market) for plan in plans))

    def play(self, batch: Impressions) -> list[Decided]:
        """Each plan's decisions."""
        decided = [engine.decide(batch) for engine in self._engines]
        for delivered, own in zip(self.delivered, decided, strict=True):
            delivered += own.by_advertiser()
        return decided

    def play_period(self, batches: Iterable[Impressions], stands_for: range) -> None:
        """One period. The others that it stands for deliver the same, as far as totals allow."""
        before, self.delivered = self.delivered, np.zeros(self.delivered.shape)
        for batch in batches:
            self.play(batch)
        if len(stands_for) > 1:
            for engine, delivered in zip(self._engines, self.delivered, strict=True):
                delivered *= 1 + _charge_repeats(engine, delivered, stands_for)
        self.delivered += before


def _charge_repeats(engine: Engine, delivered: Floats, periods: range) -> Floats:
    """Spend the totals as if the first period came again. Returns how often, by advertiser."""
    ledger, calendar = engine.ledger, engine.calendar
    if engine.plan.market.limits.is_plain:
        return np.full(len(ledger.matches), len(periods) - 1.0)
    used, room = ledger.total_spent, ledger.by_limit(ledger.room)[TOTALS]
    spent = delivered * UNITS
    left = calendar.paced_totals(periods[-1]) - used
    fits = np.divide(left, spent, out=np.full(spent.shape, np.inf), where=spent > 0)
    repeats: Floats = fits.min(axis=0).clip(0, calendar.periods_active(periods[1:]))
    skipped = (spent * repeats).astype(np.int64)
    used += skipped
    room -= skipped
    return repeats


class Rehearsal:
    """Trials of a market's plans, on drawn periods or on the history.

    A trial is one period, or in a market with flights one run through all of them. Long flights are
    sampled: a period that is played stands for a *span* of several. The market's size fixes the
    number of trials, so that a result can be reproduced.
    """

    def __init__(self, market: Market, stages: Sequence[SteadyStage], rng: np.random.Generator):
        self._market, self._rng = market, rng
        self.has_flights = len(stages) > 1 or market.outset is not None
        self.spans, self._windows_ms, most_trials = [range(1)], None, _MAX_TRIALS
        affordable = _ARRIVALS // market.horizon
        if self.has_flights:
            most_samples = min(_MAX_SAMPLES, affordable // _MIN_TRIALS)
            self.spans, self._windows_ms = _sample_periods(market, stages, most_samples)
            most_trials = _MAX_FLIGHT_TRIALS
        self.periods = sum(map(len, self.spans))  # of one trial
        self.trials = int(np.clip(affordable // len(self.spans), _MIN_TRIALS, most_trials))

    def on_drawn_traffic(self, plans: Sequence[Plan]) -> Floats:
        """By plan and trial, the value of a mean period."""
        values = np.zeros((len(plans), self.trials))
        if self.has_flights:
            for trial in range(self.trials):
                values[:, trial] = self.deliver(plans, self.drawn_periods())[:, 1].sum(axis=1)
            return values / self.periods
        player = Player.of_trials(plans)  # short periods are played many to a batch
        for batch in draw_traffic(self._market, range(self.trials), self._rng):
            for earned, decided in zip(values, player.play(batch), strict=True):
                earned += np.bincount(batch.periods, decided.value, self.trials)
        return values

    def drawn_periods(self, most: int = _MAX_TRIALS) -> Iterator[Iterator[Impressions]]:
        """One for each span of the flights, or else for each trial up to `most`."""
        for number in range(self._count(most)):
            yield draw_traffic(self._market, range(number, number + 1), self._rng, self._windows_ms)

    def past_periods(self) -> list[list[Impressions]]:
        """The history's latest. For flights they are repeated as often as it takes."""
        past = Past(self._market)
        return [[b] for b in past.traffic(self._count(past.periods), self._rng, self._windows_ms)]

    def deliver(self, plans: Sequence[Plan], periods: Iterable[Iterable[Impressions]]) -> Floats:
        """`Player.delivered` in a mean trial on these periods."""
        player = Player(self._market, plans) if self.has_flights else Player.of_trials(plans)
        played = 0
        for batches, span in zip(periods, cycle(self.spans)):
            player.play_period(batches, span)
            played += 1
        return player.delivered / (played // len(self.spans))

    def _count(self, most: int) -> int:
        return len(self.spans) if self.has_flights else min(most, self.trials)


def _sample_periods(
    market: Market, stages: Sequence[SteadyStage], most: int
) -> tuple[list[range], Ints]:
    """About so many spans, at least one for each stage that counts, and the window of each."""
    calendar, length_ms = Calendar(market), market.settings.period_ms or 0
    spans, windows_ms = [], []
    for stage in (stage for stage in stages if stage.share):
        count = int(np.clip(round(most * stage.share), 1, len(stage.periods)))
        has_start = stage.start_ms or market.outset
        start_ms = stage.start_ms if has_start else max(0, stages[1].start_ms - length_ms)
        cuts = [stage.periods.start + n * len(stage.periods) // count for n in range(count + 1)]
        for span in map(range, cuts, cuts[1:]):
            middle_ms = start_ms + (span.start - cuts[0]) * length_ms + length_ms // 2
            spans.append(span)
            windows_ms.append(calendar.window(middle_ms))
    return spans, np.array(windows_ms)


def half_width(samples: Floats) -> float:
    """Of the 95% interval for the mean of two or more samples, by Student's t."""
    from scipy.special import stdtrit  # slow to import

    scale = np.abs(samples).max() or 1.0  # squares of huge weights would overflow
    deviation = scale * (samples / scale).std(ddof=1)
    return float(stdtrit(len(samples) - 1, 0.975) * deviation / np.sqrt(len(samples)))
