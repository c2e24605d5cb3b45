"""Shares out each total among the stages of its flight, by one LP over all of them.

Even shares are not the best. A campaign that has many days left should give way to one that is
about to end, and catch up afterwards. So it keeps a part of what is due in *reserve*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_matcher.market.calendar import Calendar
from stream_matcher.market.limits import UNLIMITED
from stream_matcher.market.model import Market
from stream_matcher.market.money import UNITS_PER_CURRENCY, cost_in_units
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.planning.flights import best_over_flights
from stream_matcher.planning.stages import SteadyStage, with_limits

_DISCOUNT = 1e-4  # of two stages that are as good, the earlier is the safer
_LEAST_SHARE = 0.1  # of an even one, so that a campaign that is to wait still has a price


@dataclass(frozen=True)
class Lookahead:
    """For one stage. A reserve is `fixed + growth × what is due of the total`."""

    market: Market  # steady, with the planned shares in place of the even ones
    effort: float  # the share of a policy's usual work that one stage deserves
    fixed: Floats  # a row of matches and one of money
    growth: Floats


def look_ahead(market: Market, stages: Sequence[SteadyStage]) -> list[Lookahead]:
    effort, count = 1 / max(1, len(stages) - 2), len(market.advertisers)
    if not market.limits.has_total.any():
        return [Lookahead(s.market, effort, np.zeros((2, count)), np.zeros(count)) for s in stages]
    calendar = Calendar(market)
    totals, length = market.limits.totals, calendar.length
    active = np.array([calendar.periods_active(stage.periods) for stage in stages])
    # These three are shares of the totals, before the first stage and after each.
    due = np.insert(np.cumsum(active / length * market.limits.has_total, axis=0), 0, 0, axis=0)
    planned = np.insert(_planned_so_far(market, stages, totals), 0, 0, axis=0)
    reserve = (due - planned - (1 - planned[-1])).clip(0)  # what is never spent is no reserve

    results, dearest = [], cost_in_units(market.highest_weight)
    for index, stage in enumerate(stages):
        newly_due = due[index + 1] - due[index]
        saved = reserve[index + 1] - reserve[index]
        growth = np.divide(saved, newly_due, out=np.zeros(count), where=newly_due > 0)
        fixed = reserve[index + 1] - growth * due[index + 1]
        shares = totals / length * np.maximum(1 - growth, _LEAST_SHARE)
        shares = np.maximum(np.ceil(shares), np.minimum(totals, [np.ones(count), dearest]))
        own = np.where(totals == UNLIMITED, UNLIMITED, shares.clip(0, UNLIMITED).astype(np.int64))
        limits = np.vstack([market.capacity, market.limits.budget, own])
        steady = with_limits(market, limits, active[index] / len(stage.periods))
        in_units = np.where(totals == UNLIMITED, 0.0, totals * fixed)
        results.append(Lookahead(steady, effort, in_units, growth))
    return results


def _planned_so_far(market: Market, stages: Sequence[SteadyStage], totals: Ints) -> Floats:
    """By the end of each stage, as a share of each advertiser's tighter total."""
    counted = [index for index, stage in enumerate(stages) if stage.share]
    spans = [stages[index].periods for index in counted]
    delivery = np.zeros((len(stages), *totals.shape))
    delivery[counted] = best_over_flights(market, spans, [market.rate] * len(spans), _DISCOUNT)
    so_far = np.cumsum(delivery, axis=0) * np.array([[1], [UNITS_PER_CURRENCY]])
    return np.asarray((so_far / totals.clip(1)).max(axis=1).clip(0, 1))
