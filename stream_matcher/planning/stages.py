"""Turns a market with flights into a few markets that are the same in every period.

The paper's model has one period that repeats. So the planner cuts time into *stages*, in which the
same flights are active, and plans each as such a steady market. There, a total is an even share for
each period, and a budget is also a capacity wherever it comes down to one. A market with an outset
has no stages before it, and its shares are of what was left then.

Even shares are not the best. A campaign that has many days left should give way to one that is
about to end, and catch up afterwards. So it may keep a part of what is due in *reserve*.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from stream_matcher.limits import LAST_MS, MAX_STAGES
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.limits import EACH_PERIOD, UNKNOWN_SPEND, UNLIMITED, Limits
from stream_matcher.market.model import Market
from stream_matcher.market.money import UNITS_PER_CURRENCY
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.planning.budgets import cost_range
from stream_matcher.planning.lp.delivery import best_over_flights

_EDGES_IN_ALL_STAGES = 1_000_000
_DISCOUNT = 1e-4  # of two stages that are as good, the earlier is the safer
_LEAST_SHARE = 0.1  # of an even one, so that a campaign that is to wait still has a price


@dataclass(frozen=True)
class SteadyStage:
    start_ms: int
    periods: range  # by number. One stands for a stage with no start or no end
    share: float  # its weight in a mean period
    market: Market
    is_exact: bool  # every advertiser may really spend in each period what `market` says


def cut_into_stages(
    market: Market, most: int = MAX_STAGES, beside: Sequence[Market] = ()
) -> list[SteadyStage]:
    """Where there are more than `most`, or than the market's size allows, neighbours are merged.

    The flights of the markets `beside` cut time too, so that all can be tried on the same periods.
    """
    if all(each.limits.is_plain for each in (market, *beside)):
        return [SteadyStage(0, range(1), 1.0, market, is_exact=True)]
    calendar = Calendar(market)
    all_limits = [(each.limits, Calendar(each)) for each in (market, *beside)]
    starts_ms = sorted({ms for each in all_limits for ms in _period_starts_ms(*each)})
    if market.outset:
        outset_ms = _start_ms(market.outset.period, calendar)
        starts_ms = [outset_ms, *(ms for ms in starts_ms if ms > outset_ms)]
    if not starts_ms:
        return [_steady_stage(market, calendar, 0, range(1), share=1.0)]
    most = int(np.clip(_EDGES_IN_ALL_STAGES // len(market.weight), 1, most))
    kept = np.unique(np.linspace(0, len(starts_ms) - 1, most + 1).round().astype(int))
    starts_ms = [starts_ms[index] for index in kept]
    cuts = list(map(calendar.number, starts_ms))
    if not market.outset:
        starts_ms, cuts = [0, *starts_ms], [cuts[0] - 1, *cuts]
    spans = [range(a, b) for a, b in pairwise([*cuts, cuts[-1] + 1])]
    lengths = np.array(list(map(len, spans)), dtype=np.float64)
    for end in 0, -1:  # those two count only if a flight is open on that side
        is_now = market.outset is not None and end == 0  # and so any advertiser counts
        lengths[end] *= len(spans) == 1 or any(
            ((own.periods_active(spans[end]) > 0) & (limits.has_flight | is_now)).any()
            for limits, own in all_limits
        )
    return [
        _steady_stage(market, calendar, start_ms, span, share)
        for start_ms, span, share in zip(starts_ms, spans, lengths / lengths.sum(), strict=True)
    ]


def typical_period(market: Market) -> Market:
    """One steady market for all flights. Each limit is scaled by how much of them it is active."""
    return max(cut_into_stages(market, most=1), key=lambda stage: stage.share).market


def on_schedule_where_unknown(market: Market) -> Market:
    """The market itself, unless its outset lacks the spend toward a total that is still to run."""
    if market.outset is None:
        return market
    calendar, (period, spent, _) = Calendar(market), market.outset
    is_unknown = (spent >= UNKNOWN_SPEND) & market.limits.has_total & (period < calendar.stop)
    if not is_unknown.any():
        return market
    due = np.where(market.limits.totals == UNLIMITED, 0, calendar.due(period - 1))
    return replace(market, outset=market.outset._replace(spent=np.where(is_unknown, due, spent)))


def _period_starts_ms(limits: Limits, calendar: Calendar) -> list[int]:
    """Of each period in which other flights are active than in the one before."""
    starts, ends = (
        np.intersect1d(moments_ms, limits.turning_points_ms).tolist()
        for moments_ms in (limits.start_ms, limits.end_ms)
    )
    return sorted(
        {calendar.window(ms)[0] for ms in starts} | {calendar.window(ms - 1)[1] for ms in ends}
    )


def _start_ms(period: int, calendar: Calendar) -> int:
    return bisect_left(range(LAST_MS), period, key=calendar.number)


def _steady_stage(
    market: Market, calendar: Calendar, start_ms: int, periods: range, share: float
) -> SteadyStage:
    active = calendar.periods_active(periods) / len(periods)
    rest, length = _still_to_spend(market, calendar)
    even = np.where(rest == UNLIMITED, UNLIMITED, rest // length)
    # A total that is too small for a match in each period is still worth planning for.
    least = np.minimum(market.one_match, rest)
    is_whole = (active == 0) | (active == 1) & (even >= least).all(axis=0)
    is_exact = bool(is_whole.all()) and _flights_fill_their_periods(market.limits, calendar)
    steady = _steady_market(market, np.maximum(even, least), active)
    return SteadyStage(start_ms, periods, float(share), steady, is_exact)


def _still_to_spend(market: Market, calendar: Calendar) -> tuple[Ints, Ints]:
    """What is left of each total at the outset, and the periods that its flight has left."""
    totals, (since, spent, _) = market.limits.totals, calendar.outset
    rest = np.where(totals == UNLIMITED, UNLIMITED, (totals - spent).clip(0))
    return rest, np.clip(calendar.stop - since, 1, calendar.length)


def _flights_fill_their_periods(limits: Limits, calendar: Calendar) -> bool:
    return all(
        calendar.window(ms)[0] == ms or calendar.number(ms) < calendar.outset.period
        for ms in limits.turning_points_ms.tolist()
    )


def _steady_market(market: Market, shares: Ints, active: Floats) -> Market:
    """Each period gets these shares of the totals, scaled by how much of the stage is `active`."""
    capacity, budget = np.minimum(market.limits.full[EACH_PERIOD], shares).clip(0)
    capacity = np.ceil(capacity * active).astype(np.int64)
    is_scaled = (budget < UNLIMITED) & (active < 1)
    budget = np.where(is_scaled, np.ceil(budget * active).astype(np.int64), budget)
    cheapest, _ = cost_range(market)
    is_limited = (budget < UNLIMITED) & (cheapest > 0)
    capacity = np.where(is_limited, np.minimum(capacity, budget // cheapest.clip(1)), capacity)
    return replace(market, limits=Limits.of(len(budget), capacity, budget=budget), outset=None)


@dataclass(frozen=True)
class Lookahead:
    """For one stage. A reserve is `fixed + growth × what is due of the total`."""

    market: Market  # steady, with the planned shares in place of the even ones
    effort: float  # the share of a policy's usual work that one stage deserves
    fixed: Floats  # a row of matches and one of money
    growth: Floats


def look_ahead(market: Market, stages: Sequence[SteadyStage]) -> list[Lookahead]:
    """Shares out each total among the stages of its flight, by one LP over all of them."""
    open_ended = 1 if market.outset else 2  # stages, in which there is seldom a flight
    effort, count = 1 / max(1, len(stages) - open_ended), len(market.advertisers)
    if not market.limits.has_total.any():
        return [Lookahead(s.market, effort, np.zeros((2, count)), np.zeros(count)) for s in stages]
    calendar = Calendar(market)
    totals, length = market.limits.totals, calendar.length
    active = np.array([calendar.periods_active(stage.periods) for stage in stages])
    gone = calendar.periods_active(range(int(calendar.first.min()), stages[0].periods.start))
    # These three are shares of the totals, before the first stage and after each.
    due = np.cumsum(np.vstack([gone, active]) / length * market.limits.has_total, axis=0)
    planned = _planned_so_far(market, stages, calendar.outset.spent)
    reserve = (due - planned - (1 - planned[-1])).clip(0)  # what is never spent is no reserve

    rest, periods_left = _still_to_spend(market, calendar)
    even = np.minimum(totals / length, rest / periods_left)  # arrears are a reserve to draw on
    results, least = [], np.minimum(market.one_match, rest)
    for index, stage in enumerate(stages):
        newly_due = due[index + 1] - due[index]
        saved = reserve[index + 1] - reserve[index]
        growth = np.divide(saved, newly_due, out=np.zeros(count), where=newly_due > 0)
        fixed = reserve[index + 1] - growth * due[index + 1]
        shares = even * np.maximum(1 - growth, _LEAST_SHARE)
        shares = np.maximum(np.ceil(shares), least)
        own = np.where(totals == UNLIMITED, UNLIMITED, shares.clip(0, UNLIMITED).astype(np.int64))
        steady = _steady_market(market, own, active[index] / len(stage.periods))
        in_units = np.where(totals == UNLIMITED, 0.0, totals * fixed)
        results.append(Lookahead(steady, effort, in_units, growth))
    return results


def _planned_so_far(market: Market, stages: Sequence[SteadyStage], spent: Ints) -> Floats:
    """Before the first stage and after each, as a share of each advertiser's tighter total."""
    totals = market.limits.totals
    counted = [index for index, stage in enumerate(stages) if stage.share]
    spans = [stages[index].periods for index in counted]
    delivery = np.zeros((len(stages), *totals.shape))
    delivery[counted] = best_over_flights(market, spans, [market.rate] * len(spans), _DISCOUNT)
    so_far = np.cumsum(delivery, axis=0) * np.array([[1], [UNITS_PER_CURRENCY]])
    so_far = spent + np.insert(so_far, 0, 0, axis=0)
    return np.asarray((so_far / totals.clip(1)).max(axis=1).clip(0, 1))
