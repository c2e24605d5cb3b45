"""Generated markets, and logs of their traffic.

The realistic ones have any size, and the skew of real advertising: a few large segments and buyers,
and a long tail. On the worst cases, a policy earns little more than its guarantee.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_CAPACITY
from stream_matcher.market.audiences import build_targeted_market
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.limits import Limits
from stream_matcher.market.model import Market, Settings, build_market
from stream_matcher.market.money import budget_in_units
from stream_matcher.market.targeting import Condition, build_targeting
from stream_matcher.matching.rules.traffic import elapsed_when_due
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.planning.traffic import as_impressions, draw_traffic
from stream_matcher.times.grammar import DAY_MS, parse_time
from stream_matcher.times.windows import window

_EDGES_PER_TYPE = 20
_EDGES_PER_ADVERTISER = 50
_MEAN_RATE = 4.0
_CAPACITY_PER_IMPRESSION = 0.9  # near 1, where the choice of a policy matters most


_VALUES = {
    "country": ["US", "GB", "DE", "CA", "FR", "IN", "AU", "BR", "NL", "ES", "SE", "NA"],
    "device": ["mobile", "desktop", "tablet"],
    "section": ["front", "sports", "business", "tech", "travel", "culture", "science", "food"],
}
_SOLD_SHARE = 1.0  # of the traffic, where the choice of a policy matters most

FIRST_DAY_MS = parse_time("2026-01-05T00:00:00Z")
_MEAN_VISIT = 25  # impressions
_VISIT_SIGMA, _MIX_SIGMA, _VOLUME_SIGMA = 0.8, 0.7, 0.55
_VOLUMES = (0.1, 2.3)
_VISIT_STEP = 1 / 8640  # of a period, between two impressions: ten seconds of a day


def advertising(
    edges: int = 10_000,
    seed: int = 0,
    *,
    impressions: int | None = None,
    clicks: bool = False,
    daily: bool = False,
) -> Market:
    """An edge-weighted market with exactly this many edges, whole rates, and capacities.

    `impressions` is about the traffic of a period. With `clicks` an offer may fail. With `daily`
    a period is a day with an evening peak; without it, periods are numbered.
    """
    if edges < 1:
        raise InputError(f"a market needs at least one edge, not {edges}")
    rng = np.random.default_rng(seed)
    least = math.ceil(2 * math.sqrt(edges))  # keeps a small market sparse
    types = max(least, edges // _EDGES_PER_TYPE)
    advertisers = max(least, edges // _EDGES_PER_ADVERTISER)
    popularity, budget = _skewed(rng, types, 1.2), _skewed(rng, advertisers, 1.2)
    u, v = _distinct_pairs(rng, edges, budget**0.7, popularity**0.5)
    bid, quality = 2.0 * _skewed(rng, advertisers, 0.5), _skewed(rng, types, 0.4)
    weight = np.maximum(0.01, np.round(bid[u] * quality[v] * _skewed(rng, edges, 0.3), 2))
    probability = np.maximum(0.001, np.round(rng.beta(2, 8, edges), 3)) if clicks else np.ones(1)
    rate = _whole_shares(popularity, impressions or _MEAN_RATE * types)
    capacity = _whole_shares(budget, _CAPACITY_PER_IMPRESSION * rate.sum() * probability.mean())
    market = build_market(
        name="advertising",
        advertisers=numbered("advertiser", advertisers),
        types=numbered("segment", types),
        edge_advertiser=u,
        edge_type=v,
        weight=weight,
        probability=probability,
        rate=rate,
        limits=capacity,
    )
    if daily:
        return replace(market, profile=_daily_profile(), settings=Settings(period_ms=DAY_MS))
    return market


def demo(edges: int = 3_000, seed: int = 0) -> Market:
    """A market that EW, VW and SM all fit: unit rates and capacities, a weight per advertiser."""
    rng = np.random.default_rng(seed)
    size = max(math.ceil(2 * math.sqrt(edges)), edges // 6)
    u, v = _distinct_pairs(rng, edges, _skewed(rng, size, 0.8), _skewed(rng, size, 0.6))
    bid = np.maximum(0.01, np.round(2.0 * _skewed(rng, size, 0.4), 2))
    return build_market(
        "demo", numbered("advertiser", size), numbered("segment", size), u, v, weight=bid[u]
    )


def publisher(
    campaigns: int = 30, seed: int = 0, *, impressions: int = 12_000, days: int = 10
) -> tuple[Market, dict[str, float]]:
    """Campaigns with rules, a CPM, a flight and a total budget. Also each combination's rate.

    The flights lie within the days that a generated log has.
    """
    rng = np.random.default_rng(seed)
    shares = [1 / np.arange(1, len(values) + 1) for values in _VALUES.values()]
    rate = np.prod(list(product(*shares)), axis=1)
    rate *= _skewed(rng, len(rate), 0.4)
    combinations = list(map("/".join, product(*_VALUES.values())))
    rates = dict(zip(combinations, (rate * impressions / rate.sum()).tolist(), strict=True))

    conditions = [
        tuple(_condition(rng, values) for values in _VALUES.values()) for _ in range(campaigns)
    ]
    narrowness = np.array([sum(not each.excludes for each in rule) for rule in conditions])
    cents = np.maximum(50, np.rint(30 * _skewed(rng, campaigns, 0.5) * 1.4**narrowness) * 10)
    weight = cents / 100_000
    targeting = build_targeting(
        list(_VALUES), conditions, np.arange(campaigns), weight, np.ones(campaigns)
    )

    lengths = rng.integers(max(1, days // 3), days + 1, campaigns)
    starts = rng.integers(0, days - lengths + 1)
    audiences = [targeting.audience(combination) or 0 for combination in combinations]
    reach = np.array(list(rates.values())) @ targeting.as_bits(audiences)
    wanted = reach**0.7 * _skewed(rng, campaigns, 0.5) * lengths
    matches = np.minimum(wanted * _SOLD_SHARE * impressions * days / wanted.sum(), reach * lengths)
    limits = Limits.of(
        campaigns,
        capacity=MAX_CAPACITY,
        total_budget=budget_in_units(np.ceil(matches * weight)),
        start_ms=FIRST_DAY_MS + starts * DAY_MS,
        end_ms=FIRST_DAY_MS + (starts + lengths) * DAY_MS,
    )
    market = build_targeted_market(
        "publisher",
        numbered("campaign", campaigns),
        targeting,
        rates,
        limits=limits,
        profile=_daily_profile(),
        settings=Settings(period_ms=DAY_MS, attributes=tuple(_VALUES)),
    )
    return market, rates


def _condition(rng: np.random.Generator, values: list[str]) -> Condition:
    if rng.random() < 0.45:
        return Condition.parse("")
    chosen = rng.choice(values, rng.integers(1, len(values) // 2 + 1), replace=False).tolist()
    return Condition.parse("!" * (rng.random() < 0.2) + "|".join(chosen))


def adwords(
    advertisers: int = 100, seed: int = 0, *, queries: int = 12_000, tightness: float = 1.0
) -> Market:
    """As many keywords as advertisers, each of which bids on about seven and has a budget.

    The budgets add up to `tightness` times what the queries would earn at their best bids, and each
    covers at least 30 of its owner's highest.
    """
    rng = np.random.default_rng(seed)
    counts = (1 + rng.poisson(6, advertisers)).clip(1, advertisers)
    u = np.repeat(np.arange(advertisers), counts)
    v = np.concatenate([rng.choice(advertisers, count, replace=False) for count in counts])
    bid = rng.integers(1, 10, len(u)) / 10
    rate = _skewed(rng, advertisers, 0.5)
    rate *= queries / rate.sum()
    share = rng.uniform(0.2, 1.8, advertisers)
    budget = np.ceil(share / share.sum() * tightness * (rate @ _highest(bid, v, advertisers)))
    budget = np.maximum(budget, 30 * _highest(bid, u, advertisers))
    return build_market(
        "adwords",
        numbered("advertiser", advertisers),
        numbered("keyword", advertisers),
        u,
        v,
        weight=bid,
        rate=rate,
        limits=Limits.of(advertisers, MAX_CAPACITY, budget=budget_in_units(budget)),
    )


def _highest(values: Floats, owners: np.ndarray, count: int) -> Floats:
    highest = np.zeros(count)
    np.maximum.at(highest, owners, values)
    return highest


def numbered(prefix: str, count: int) -> list[str]:
    """Ids that sort in the order of their numbers."""
    digits = len(str(count - 1))
    return [f"{prefix}-{index:0{digits}}" for index in range(count)]


def _skewed(rng: np.random.Generator, count: int, sigma: float) -> Floats:
    """Lognormal numbers with a mean of 1."""
    return rng.lognormal(-(sigma**2) / 2, sigma, count)


def _whole_shares(size: Floats, total: float) -> Ints:
    """Whole numbers of at least 1 that add up to the total, if it allows that."""
    ends = np.rint(np.cumsum(size) / size.sum() * max(0.0, total - len(size)))
    return np.asarray(1 + np.diff(ends, prepend=0), dtype=np.int64)


def _distinct_pairs(
    rng: np.random.Generator, count: int, advertiser_pull: Floats, type_pull: Floats
) -> tuple[Ints, Ints]:
    pairs = np.zeros(0, dtype=np.int64)
    while missing := count - len(pairs):
        u, v = (
            rng.choice(len(pull), missing, p=pull / pull.sum())
            for pull in (advertiser_pull, type_pull)
        )
        pairs = np.sort(np.append(pairs, u * len(type_pull) + v), kind="stable")
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    return pairs // len(type_pull), pairs % len(type_pull)


def _daily_profile() -> Floats:
    """By the hour, with a peak in the evening."""
    traffic = 1 + 0.6 * np.cos((np.arange(24) - 19) * 2 * np.pi / 24)
    return np.asarray(traffic / traffic.sum())


def large_edges(edges: int = 3_000) -> Market:
    """For EW: each vertex is full, and one of its edges has the highest f there is, 1 − 1/e."""
    block = [((v + step) % 7, v, w) for v in range(7) for step, w in ((0, 3), (1, 2), (3, 1))]
    return _repeat("large-edges", block, edges)


def small_edges(edges: int = 3_000) -> Market:
    """For EW: rates and capacities of 3, which round to small edges only."""
    return _repeat("small-edges", [(0, 0, 1)], edges, rate=3, capacity=3)


def cycles(edges: int = 3_000) -> Market:
    """For VW: two types that share two advertisers, which can round to the cycle C1."""
    return _repeat("cycles", [(u, v, 1) for u in range(2) for v in range(2)], edges)


def lopsided(edges: int = 3_000) -> Market:
    """For VW: a full advertiser among part-filled ones, which needs the second modification."""
    full = [(0, v, 10) for v in range(3)]
    others = [(1, 0, 1), (2, 1, 5), (3, 1, 4), (4, 2, 5), (5, 2, 4)]
    return _repeat("lopsided", full + others, edges)


def trickle(edges: int = 3_000) -> Market:
    """For SM: rare types and uncertain offers that just fill each advertiser."""
    return _repeat("trickle", [(0, v, 1 + v) for v in range(4)], edges, rate=0.5, probability=0.5)


def coin_flips(edges: int = 3_000) -> Market:
    """For sm-uniform: p = ½, and each type's second choice is as busy as its first."""
    block = [((v + step) % 7, v, 1) for v in range(14) for step in (0, 1, 3)]
    return _repeat("coin-flips", block, edges, probability=0.5)


WORST_CASES: dict[str, Callable[[int], Market]] = {
    family.__name__.replace("_", "-"): family
    for family in (large_edges, small_edges, cycles, lopsided, trickle, coin_flips)
}


def _repeat(
    name: str,
    block: Sequence[tuple[int, int, int]],
    edges: int,
    *,
    rate: float = 1.0,
    capacity: int = 1,
    probability: float = 1.0,
) -> Market:
    """Disjoint copies of a block of (advertiser, type, weight), with about so many edges in all.

    The guarantees are for large markets. The weights steer the LP, and tell the kinds of edge or
    advertiser apart.
    """
    u, v, weight = np.array(block).T
    count = max(1, edges // len(block))
    advertisers, types = int(u.max()) + 1, int(v.max()) + 1
    number = np.arange(count)[:, None]
    return build_market(
        name=name,
        advertisers=numbered("advertiser", count * advertisers),
        types=numbered("segment", count * types),
        edge_advertiser=(number * advertisers + u).ravel(),
        edge_type=(number * types + v).ravel(),
        weight=np.tile(weight, count),
        probability=probability,
        rate=rate,
        limits=capacity,
    )


def draw_log(
    market: Market,
    periods: int,
    seed: int = 0,
    *,
    visits: bool = False,
    rates: Mapping[str, float] | None = None,
) -> Iterator[Impressions]:
    """The forecast's arrivals, with times if the market has a period length and else numbers.

    `rates` stand in for the market's own types and rates.
    """
    rng = np.random.default_rng([seed, 1])  # apart from the draws that made the market
    if rates is not None:
        market = replace(market, types=tuple(rates), rate=np.array(list(rates.values())))
    source, windows_ms = _draw_visits if visits else draw_traffic, _windows_ms(market, periods)
    counted = np.zeros(periods, dtype=np.int64)  # in each period, by the earlier batches
    for batch in source(market, range(periods), rng, windows_ms):
        period = batch.periods
        position = counted[period] + np.arange(len(batch)) - period.searchsorted(period)
        counted[period[-1]] = position[-1] + 1
        ids = list(map("{}-{}".format, period.tolist(), position.tolist()))
        if windows_ms is None:
            yield Impressions.of(list(batch.types), ids, period=period)
        else:
            yield Impressions.of(list(batch.types), ids, time_ms=batch.times_ms)


def _draw_visits(
    market: Market, periods: range, rng: np.random.Generator, windows_ms: Ints | None
) -> Iterator[Impressions]:
    """A visit is a burst of one type. Each period has a volume and a mix of its own."""
    for period in periods:
        volume = np.clip(rng.lognormal(-(_VOLUME_SIGMA**2) / 2, _VOLUME_SIGMA), *_VOLUMES)
        count = max(1, round(volume * market.horizon))
        mean_log = np.log(_MEAN_VISIT) - _VISIT_SIGMA**2 / 2
        lengths = np.ceil(rng.lognormal(mean_log, _VISIT_SIGMA, count // 5 + 5))
        visit = np.cumsum(lengths).searchsorted(np.arange(count), side="right")
        within = np.arange(count) - visit.searchsorted(visit)
        mix = market.rate * rng.lognormal(0, _MIX_SIGMA, len(market.rate))
        types = rng.choice(len(mix), visit[-1] + 1, p=mix / mix.sum()).astype(np.int32)[visit]
        starts = elapsed_when_due(market.profile, rng.random(visit[-1] + 1))
        elapsed = np.minimum(starts[visit] + within * _VISIT_STEP, 1)
        order = np.argsort(elapsed, kind="stable")
        yield as_impressions(market, types[order], period, elapsed[order], windows_ms)


def _windows_ms(market: Market, periods: int) -> Ints | None:
    length_ms, timezone = market.settings.period_ms, market.settings.timezone
    if not length_ms:
        return None
    edges_ms = [window(FIRST_DAY_MS + DAY_MS // 2, length_ms, timezone)[0]]
    for _ in range(periods):
        edges_ms.append(window(edges_ms[-1], length_ms, timezone)[1])
    return np.column_stack([edges_ms[:-1], edges_ms[1:]])
