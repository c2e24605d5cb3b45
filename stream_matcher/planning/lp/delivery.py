"""The most that some periods' impressions could have earned under all kinds of limit, by one LP.

    maximize    Σ w·p·f
    subject to  Σ f ≤ the impressions that came, for each type and stretch of time
                Σ p·f ≤ capacity and Σ w·p·f ≤ budget, for each advertiser and period
                the same sums up to each period ≤ the totals that are due by its end

An edge exists only in the stretches in which its advertiser is in flight.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from stream_matcher.limits import MAX_CAPACITY
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.limits import (
    BUDGET,
    CAPACITY,
    EACH_PERIOD,
    TOTAL_BUDGET,
    TOTALS,
    UNLIMITED,
)
from stream_matcher.market.model import Market
from stream_matcher.market.money import in_currency
from stream_matcher.numerics.arrays import Flags, Floats, Ints
from stream_matcher.numerics.circulation import HUB, Network, min_cost_circulation
from stream_matcher.planning.lp.problem import maximize


class Stretch(NamedTuple):
    """Impressions of one period, during which no flight started or ended."""

    period: int  # an index into the allowances
    types: Ints
    counts: Ints | Floats
    in_flight: Flags


class _Lp(NamedTuple):
    """The first five have an entry for each variable f."""

    source: Ints  # an index into `supply`
    period: Ints
    advertiser: Ints
    weight: Floats
    probability: Floats
    supply: Floats
    limits: Floats  # by period, limit and advertiser; infinite where there is none


def best_delivery(
    market: Market, stretches: Sequence[Stretch], allowances: Ints, discount: float = 0
) -> Floats:
    """For each period, a row of matches and one of value, with a column for each advertiser.

    `allowances` has a table of limits for each period. Each counts for less than the one before by
    `discount`, which breaks ties.
    """
    lp, (periods, _, advertisers) = _build(market, stretches, allowances), allowances.shape
    if not len(lp.source):
        return np.zeros((periods, 2, advertisers))
    weight, probability = np.ones((2, advertisers))
    weight[lp.advertiser], probability[lp.advertiser] = lp.weight, lp.probability
    is_flow = (weight[lp.advertiser] == lp.weight) & (probability[lp.advertiser] == lp.probability)
    aim = lp.weight * lp.probability * (1 - discount * lp.period)
    f = _solve_as_flow(lp, aim, weight, probability) if is_flow.all() else _solve_by_highs(lp, aim)
    account, matches = lp.period * advertisers + lp.advertiser, f * lp.probability
    sums = (
        np.bincount(account, each, periods * advertisers) for each in (matches, matches * lp.weight)
    )
    return np.stack([each.reshape(periods, advertisers) for each in sums], axis=1)


def best_over_flights(
    market: Market, spans: Sequence[range], arrived: Iterable[Floats | Ints], discount: float = 0
) -> Floats:
    """`best_delivery`, where each of a span's periods has the same impressions.

    Of the totals, it has only what the market's outset leaves.
    """
    calendar, stretches, allowances = Calendar(market), [], []
    spent = np.where(market.limits.totals == UNLIMITED, 0, calendar.outset.spent)
    for index, (periods, counts) in enumerate(zip(spans, arrived, strict=False)):
        active, types = calendar.periods_active(periods), np.flatnonzero(counts)
        allowance = calendar.allowance(periods[-1])
        in_all = market.limits.full[EACH_PERIOD] * active.astype(np.float64)
        allowance[EACH_PERIOD] = np.minimum(in_all, UNLIMITED)
        allowance[TOTALS] = (allowance[TOTALS] - spent).clip(0)
        allowances.append(allowance)
        stretches.append(Stretch(index, types, counts[types] * len(periods), active > 0))
    return best_delivery(market, stretches, np.array(allowances), discount)


def _build(market: Market, stretches: Sequence[Stretch], allowances: Ints) -> _Lp:
    parts, sources = [np.zeros((3, 0), np.int64)], 0
    is_worth_it = market.weight * market.probability > 0
    for period, types, _, in_flight in stretches:
        firsts, degrees = market.type_start[types], np.diff(market.type_start)[types]
        source = np.repeat(np.arange(len(types)), degrees)
        edges = np.arange(len(source)) + (firsts - np.cumsum(degrees) + degrees)[source]
        is_open = in_flight & (allowances[period] > 0).all(axis=0)
        columns = np.stack([sources + source, np.full(len(edges), period), edges])
        parts.append(columns[:, is_open[market.edge_advertiser[edges]] & is_worth_it[edges]])
        sources += len(types)
    source, periods, edges = np.concatenate(parts, axis=1)
    limits = np.where(allowances == UNLIMITED, np.inf, allowances)
    limits[:, CAPACITY][allowances[:, CAPACITY] >= MAX_CAPACITY] = np.inf
    limits[:, [BUDGET, TOTAL_BUDGET]] = in_currency(limits[:, [BUDGET, TOTAL_BUDGET]])
    return _Lp(
        source=source,
        period=periods,
        advertiser=market.edge_advertiser[edges].astype(np.int64),
        weight=market.weight[edges],
        probability=market.probability[edges],
        supply=np.concatenate([np.zeros(0), *(stretch.counts for stretch in stretches)]),
        limits=limits,
    )


def _solve_as_flow(lp: _Lp, aim: Floats, weight: Floats, probability: Floats) -> Floats:
    """With one weight and probability for each advertiser, every limit is a number of offers.

    An advertiser has two nodes in each period. The second ones form a chain, which carries its
    offers so far.
    """
    periods, _, advertisers = lp.limits.shape
    matches = np.minimum(lp.limits[:, CAPACITY::2], lp.limits[:, BUDGET::2] / weight)
    reach = np.bincount(lp.advertiser, lp.supply[lp.source], advertisers)
    offers = np.minimum(matches / probability, reach)
    sources = HUB + 1 + np.arange(len(lp.supply))
    intake = sources[-1] + 1 + np.arange(periods * advertisers).reshape(periods, advertisers)
    chain = intake + intake.size
    arcs = [
        (sources[lp.source], intake[lp.period, lp.advertiser], lp.supply[lp.source]),
        (np.full(len(sources), HUB), sources, lp.supply),
        (intake, chain, offers[:, 0]),
        (chain, np.vstack([chain[1:], np.full(advertisers, HUB)]), offers[:, 1]),
    ]
    tail, head, capacity = (np.concatenate(each, axis=None) for each in zip(*arcs, strict=True))
    cost = np.append(-aim, np.zeros(len(tail) - len(lp.source)))
    network = Network(tail.astype(np.int32), head.astype(np.int32), capacity, cost)
    return min_cost_circulation(network)[: len(lp.source)]


def _solve_by_highs(lp: _Lp, aim: Floats) -> Floats:
    """Beside each f, it has a variable for what each advertiser has spent of a total so far."""
    periods, _, advertisers = lp.limits.shape
    count, accounts = len(lp.source), periods * advertisers
    gain = lp.weight * lp.probability
    scale = gain.mean()  # HiGHS's tolerances are absolute
    limits = (lp.limits / np.array([1, scale, 1, scale])[:, None]).transpose(1, 0, 2)

    def sums(rows: Ints, entries: Floats, size: int) -> object:
        return scipy.sparse.csr_array((entries, (rows, np.arange(count))), (size, count))

    account = lp.period * advertisers + lp.advertiser
    matches, money = sums(account, lp.probability, accounts), sums(account, gain / scale, accounts)
    growth = scipy.sparse.eye_array(accounts, k=-advertisers) - scipy.sparse.eye_array(accounts)
    matrix = scipy.sparse.block_array(
        [
            [sums(lp.source, np.ones(count), len(lp.supply)), None, None],
            [matches, None, None],
            [money, None, None],
            [matches, growth, None],
            [money, None, growth],
        ],
        format="csr",
    )
    totals = limits[TOTALS].ravel()
    right = np.concatenate(
        [lp.supply, limits[EACH_PERIOD], np.where(np.isinf(totals), np.inf, 0)], axis=None
    )
    rows, highest = np.flatnonzero(np.isfinite(right)), np.append(np.full(count, np.inf), totals)
    bounds = np.column_stack([np.zeros(len(highest)), highest])
    gains = np.append(aim / scale, np.zeros(len(totals)))
    return maximize(gains, matrix[rows], right[rows], bounds=bounds)[:count]
