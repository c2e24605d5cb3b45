"""Tries plans on the same traffic before they go live: on drawn periods, or on the history."""

from collections.abc import Iterator, Sequence
from itertools import cycle, islice

import numpy as np

from stream_matcher.market.model import Market
from stream_matcher.matching.plan.model import Plan
from stream_matcher.numerics.arrays import Floats
from stream_matcher.planning.flights import play_flights, sample_periods
from stream_matcher.planning.past import Past
from stream_matcher.planning.stages import SteadyStage
from stream_matcher.planning.trials import Arrivals, Trial, draw_arrivals

_ARRIVALS = 500_000  # for each plan, where the limits on the trials allow it
_MIN_TRIALS, _MAX_TRIALS = 4, 2_000
_MAX_SAMPLES, _MAX_FLIGHT_TRIALS = 100, 10


class Rehearsal:
    """A trial is one period, or in a market with flights one run through all of them.

    The market's size fixes the number of trials, so that a result can be reproduced.
    """

    def __init__(self, market: Market, stages: Sequence[SteadyStage], rng: np.random.Generator):
        self._market, self._rng = market, rng
        affordable = _ARRIVALS // market.horizon
        most_samples = min(_MAX_SAMPLES, affordable // _MIN_TRIALS)
        self.samples = sample_periods(market, stages, most_samples) if len(stages) > 1 else []
        self.spans = [sample.periods for sample in self.samples] or [range(1)]
        self.periods = sum(map(len, self.spans))  # of one trial
        most_trials = _MAX_FLIGHT_TRIALS if self.samples else _MAX_TRIALS
        self.trials = int(np.clip(affordable // len(self.spans), _MIN_TRIALS, most_trials))

    def on_drawn_traffic(self, plans: Sequence[Plan]) -> Floats:
        """By plan and trial, the value of a mean period."""
        values = np.zeros((len(plans), self.trials))
        if self.samples:
            for trial in range(self.trials):
                traffic = list(self.drawn_periods(len(self.samples)))
                values[:, trial] = [self.deliver(plan, traffic)[1].sum() for plan in plans]
            return values / self.periods
        trials = list(map(Trial, plans))
        for arrivals in draw_arrivals(self._market, self.trials, self._rng):
            for each, earned in zip(trials, values, strict=True):
                earned += np.bincount(arrivals.period, each.decide(arrivals).value, self.trials)
        return values

    def drawn_periods(self, count: int) -> Iterator[list[Arrivals]]:
        for number in range(count):
            batches = draw_arrivals(self._market, 1, self._rng)
            yield [batch._replace(period=batch.period + number) for batch in batches]

    def past_periods(self) -> list[list[Arrivals]]:
        """The history's latest periods. For flights they are repeated as often as it takes."""
        count = len(self.samples) or self.trials
        periods = [[each] for each in Past(self._market).arrivals(count, self._rng)]
        return list(islice(cycle(periods), len(self.samples) or len(periods)))

    def deliver(self, plan: Plan, traffic: Sequence[list[Arrivals]]) -> Floats:
        """A row of matches and one of value, by advertiser, in a mean trial on these periods."""
        if self.samples:
            return play_flights(plan, self.samples, traffic)
        trial, got = Trial(plan), np.zeros((2, len(self._market.advertisers)))
        for batch in (batch for period in traffic for batch in period):
            got += trial.decide(batch).by_advertiser()
        return got / len(traffic)
