"""Markets as they are sold: a publisher's sheet of campaigns, and keyword auctions with budgets."""

from itertools import product

import numpy as np

from stream_matcher.evaluation.generate.realistic import daily_profile, numbered, skewed
from stream_matcher.evaluation.generate.traffic import FIRST_DAY_MS
from stream_matcher.limits import MAX_CAPACITY
from stream_matcher.market.audiences import build_targeted_market
from stream_matcher.market.limits import Limits
from stream_matcher.market.model import Market, Settings, build_market
from stream_matcher.market.money import budget_in_units
from stream_matcher.market.targeting import Condition, build_targeting
from stream_matcher.numerics.arrays import Floats
from stream_matcher.times.grammar import DAY_MS

_VALUES = {
    "country": ["US", "GB", "DE", "CA", "FR", "IN", "AU", "BR", "NL", "ES", "SE", "NA"],
    "device": ["mobile", "desktop", "tablet"],
    "section": ["front", "sports", "business", "tech", "travel", "culture", "science", "food"],
}
_SOLD_SHARE = 1.0  # of the traffic, where the choice of a policy matters most


def publisher(
    campaigns: int = 30, seed: int = 0, *, impressions: int = 12_000, days: int = 10
) -> tuple[Market, dict[str, float]]:
    """Campaigns with rules, a CPM, a flight and a total budget. Also each combination's rate.

    The flights lie within the days that a generated log has.
    """
    rng = np.random.default_rng(seed)
    shares = [1 / np.arange(1, len(values) + 1) for values in _VALUES.values()]
    rate = np.prod(list(product(*shares)), axis=1)
    rate *= skewed(rng, len(rate), 0.4)
    combinations = list(map("/".join, product(*_VALUES.values())))
    rates = dict(zip(combinations, (rate * impressions / rate.sum()).tolist(), strict=True))

    conditions = [
        tuple(_condition(rng, values) for values in _VALUES.values()) for _ in range(campaigns)
    ]
    narrowness = np.array([sum(not each.excludes for each in rule) for rule in conditions])
    cents = np.maximum(50, np.rint(30 * skewed(rng, campaigns, 0.5) * 1.4**narrowness) * 10)
    weight = cents / 100_000
    targeting = build_targeting(
        list(_VALUES), conditions, np.arange(campaigns), weight, np.ones(campaigns)
    )

    lengths = rng.integers(max(1, days // 3), days + 1, campaigns)
    starts = rng.integers(0, days - lengths + 1)
    audiences = [targeting.audience(combination) or 0 for combination in combinations]
    reach = np.array(list(rates.values())) @ targeting.as_bits(audiences)
    wanted = reach**0.7 * skewed(rng, campaigns, 0.5) * lengths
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
        profile=daily_profile(),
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
    rate = skewed(rng, advertisers, 0.5)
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
