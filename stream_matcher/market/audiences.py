"""Makes the paper's graph from targeting rules: a type for each audience that the forecast has."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stream_matcher.limits import MAX_PLANNED_EDGES
from stream_matcher.market.limits import Limits
from stream_matcher.market.model import Market, Settings, build_market
from stream_matcher.market.targeting import Audience, Targeting
from stream_matcher.numerics.arrays import Floats, Ints

logger = logging.getLogger(__name__)


def build_targeted_market(
    name: str,
    advertisers: Sequence[str],
    targeting: Targeting,
    rates: Mapping[str, float],
    *,
    limits: Limits,
    profile: Floats | tuple[()] = (),
    settings: Settings,
) -> Market:
    """`advertisers` must be sorted, and `rates` are by combination.

    Each audience is named by the first of its combinations.
    """
    names, rate_of = _gather(targeting, rates)
    audiences = sorted(names, key=names.__getitem__)
    rate = np.array([rate_of[audience] for audience in audiences])
    degree = np.array([audience.bit_count() for audience in audiences])
    if degree.sum() > MAX_PLANNED_EDGES:
        logger.warning(
            "the rules of %r tell %d kinds of traffic apart, so the planner takes a sample of "
            "them. All are still served, but no proved floor holds",
            name,
            len(audiences),
        )
        kept, rate = _sample(_importance(targeting, audiences, rate), rate, degree)
        audiences = [audiences[index] for index in kept.tolist()]
        targeting = replace(targeting, is_sampled=True)
    edge_type, rule = targeting.edges(audiences)
    market = build_market(
        name,
        advertisers,
        [names[audience] for audience in audiences],
        edge_advertiser=targeting.advertiser[rule],
        edge_type=edge_type,
        weight=targeting.weight[rule],
        probability=targeting.probability[rule],
        rate=rate,
        limits=limits,
        profile=profile,
        settings=settings,
    )
    return replace(market, targeting=targeting)


def _gather(
    targeting: Targeting, rates: Mapping[str, float]
) -> tuple[dict[Audience, str], dict[Audience, float]]:
    names: dict[Audience, str] = {}
    rate_of: dict[Audience, float] = {}
    for combination in sorted(rates):
        if rates[combination] and (audience := targeting.audience(combination)) is not None:
            names.setdefault(audience, combination)
            rate_of[audience] = rate_of.get(audience, 0.0) + rates[combination]
    if not any(names):  # a market needs an edge, even if nothing is expected on it
        audience = targeting.audience(targeting.example(0)) or 0
        names[audience], rate_of[audience] = targeting.example(0), 0.0
    return names, rate_of


def _importance(targeting: Targeting, audiences: list[Audience], rate: Floats) -> Floats:
    """Half is an audience's share of all traffic, and half its share of each rule's own.

    Without the second half, a sample would miss most narrow campaigns.
    """
    parts, rates = targeting.in_parts(len(audiences)), rate.astype(np.float32)
    reach = np.sum([rates[part] @ targeting.as_bits(audiences[part]) for part in parts], axis=0)
    rarity = np.divide(1, reach, out=np.zeros_like(reach), where=reach > 0)
    own = rate * np.concatenate([targeting.as_bits(audiences[part]) @ rarity for part in parts])
    return np.asarray(rate / rate.sum() + own / own.sum())


def _sample(importance: Floats, rate: Floats, degree: Ints) -> tuple[Ints, Floats]:
    """A systematic sample that fits the limit, and rates that make up for what is left out."""
    low, high = 0.0, 1 / importance.min()
    while high - low > 1e-3 * high:
        middle = (low + high) / 2
        is_small = np.minimum(1, middle * importance) @ degree <= MAX_PLANNED_EDGES
        low, high = (middle, high) if is_small else (low, middle)
    chance = np.minimum(1, low * importance)
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    rates = rate[kept] / chance[kept]
    return kept, rates * rate.sum() / rates.sum()
