"""Markets with the skew of real advertising: a few large segments and buyers, and a long tail."""

import math
from dataclasses import replace

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.market.model import Market, Settings, build_market
from stream_matcher.numerics.arrays import Floats, Ints

_EDGES_PER_TYPE = 20
_EDGES_PER_ADVERTISER = 50
_MEAN_RATE = 4.0
_CAPACITY_PER_IMPRESSION = 0.9  # near 1, where the choice of a policy matters most
_DAY_MS = 86_400_000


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
    popularity, budget = skewed(rng, types, 1.2), skewed(rng, advertisers, 1.2)
    u, v = _distinct_pairs(rng, edges, budget**0.7, popularity**0.5)
    bid, quality = 2.0 * skewed(rng, advertisers, 0.5), skewed(rng, types, 0.4)
    weight = np.maximum(0.01, np.round(bid[u] * quality[v] * skewed(rng, edges, 0.3), 2))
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
    return _with_daily_swing(market) if daily else market


def demo(edges: int = 3_000, seed: int = 0) -> Market:
    """A market that EW, VW and SM all fit: unit rates and capacities, a weight per advertiser."""
    rng = np.random.default_rng(seed)
    size = max(math.ceil(2 * math.sqrt(edges)), edges // 6)
    u, v = _distinct_pairs(rng, edges, skewed(rng, size, 0.8), skewed(rng, size, 0.6))
    bid = np.maximum(0.01, np.round(2.0 * skewed(rng, size, 0.4), 2))
    return build_market(
        "demo", numbered("advertiser", size), numbered("segment", size), u, v, weight=bid[u]
    )


def numbered(prefix: str, count: int) -> list[str]:
    """Ids that sort in the order of their numbers."""
    digits = len(str(count - 1))
    return [f"{prefix}-{index:0{digits}}" for index in range(count)]


def skewed(rng: np.random.Generator, count: int, sigma: float) -> Floats:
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


def daily_profile() -> Floats:
    """By the hour, with a peak in the evening."""
    traffic = 1 + 0.6 * np.cos((np.arange(24) - 19) * 2 * np.pi / 24)
    return np.asarray(traffic / traffic.sum())


def _with_daily_swing(market: Market) -> Market:
    return replace(market, profile=daily_profile(), settings=Settings(period_ms=_DAY_MS))
