"""Plays a plan through all its flights, and finds the best that any plan could do there.

A long span is sampled: one period that is played stands for several.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from stream_matcher.market.calendar import Calendar
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.limits import TOTAL_CAPACITY
from stream_matcher.market.model import Market
from stream_matcher.market.money import UNITS_PER_CURRENCY
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.plan.model import Plan
from stream_matcher.numerics.arrays import Floats
from stream_matcher.numerics.coded import Coded
from stream_matcher.planning.stages import SteadyStage
from stream_matcher.planning.trials import Arrivals


class Sample(NamedTuple):
    window_ms: tuple[int, int]  # the period that is played
    periods: range  # those that it stands for, by number


def sample_periods(market: Market, stages: Sequence[SteadyStage], most: int) -> list[Sample]:
    """About so many, and at least one for each stage that counts."""
    calendar, length_ms, samples = Calendar(market), market.settings.period_ms or 0, []
    for stage in (stage for stage in stages if stage.share):
        count = int(np.clip(round(most * stage.share), 1, len(stage.periods)))
        start_ms = stage.start_ms or max(0, stages[1].start_ms - length_ms)
        cuts = [stage.periods.start + n * len(stage.periods) // count for n in range(count + 1)]
        for periods in map(range, cuts, cuts[1:]):
            middle_ms = start_ms + (periods.start - cuts[0]) * length_ms + length_ms // 2
            samples.append(Sample(calendar.window(middle_ms), periods))
    return samples


def play_flights(
    plan: Plan, samples: Sequence[Sample], traffic: Iterable[Iterable[Arrivals]]
) -> Floats:
    """A row of matches and one of value, by advertiser. `traffic` has a period for each sample."""
    engine, calendar = Engine(plan), Calendar(plan.market)
    used, room = (
        engine.ledger.by_limit(cells) for cells in (engine.ledger.used, engine.ledger.room)
    )
    got = np.zeros((2, len(plan.market.advertisers)))
    for ((start_ms, end_ms), periods), batches in zip(samples, traffic, strict=False):
        own = np.zeros(got.shape)
        for batch in batches:
            times_ms = start_ms + (batch.elapsed * (end_ms - 1 - start_ms)).astype(np.int64)
            own += engine.decide(
                Impressions.of(Coded(plan.market.types, batch.types), time_ms=times_ms)
            ).by_advertiser()
        # The periods that it stands for deliver the same, as far as the totals allow.
        spent = own * np.array([[1], [UNITS_PER_CURRENCY]])
        left = calendar.paced_totals(periods[-1]) - used[TOTAL_CAPACITY:]
        fits = np.divide(left, spent, out=np.full(got.shape, np.inf), where=spent > 0)
        repeats = fits.min(axis=0).clip(0, calendar.periods_active(periods[1:]))
        skipped = (spent * repeats).astype(np.int64)
        used[TOTAL_CAPACITY:] += skipped
        room[TOTAL_CAPACITY:] -= skipped
        got += own * (1 + repeats)
    return got
