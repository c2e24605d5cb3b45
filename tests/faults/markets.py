"""The markets under load. Capacity runs out in each period, so a forgotten match would show."""

from dataclasses import dataclass

import numpy as np

from stream_matcher import plan
from stream_matcher.market.model import Settings, build_market
from tests.faults.campaigns import Campaigns

ADVERTISERS = [f"advertiser-{number}" for number in range(24)]
TYPES = [f"type-{number}" for number in range(30)]
OFFER_TIMEOUT_MS = 3000

_EDGES_PER_TYPE = 4
_CAPACITY_PER_IMPRESSION = 0.7


@dataclass(frozen=True)
class MarketKind:
    name: str
    policies: tuple[str, ...]  # its plans take turns
    period_s: int
    is_timed: bool = False  # otherwise its impressions number their periods
    outcomes: str | None = None  # where probabilities are below 1
    overbook: bool = False

    def plan(self, impressions_per_s, edition):
        """Each edition has its own seed, and so its own hash."""
        policy = self.policies[edition % len(self.policies)]
        market = self._market(impressions_per_s * self.period_s, edition)
        return plan(market, policy, seed=edition, backfill=edition % 3 == 2)

    def _market(self, impressions, edition):
        rng = np.random.default_rng(list(self.name.encode()))
        sources = np.concatenate(
            [rng.choice(len(ADVERTISERS), _EDGES_PER_TYPE, replace=False) for _ in TYPES]
        )
        targets = np.repeat(np.arange(len(TYPES)), _EDGES_PER_TYPE)
        probability = rng.choice([0.3, 0.6, 1.0] if self.outcomes else [1.0], len(sources))
        mean = impressions * _CAPACITY_PER_IMPRESSION * probability.mean() / len(ADVERTISERS)
        capacity = np.ceil(mean * rng.uniform(0.5, 1.5, len(ADVERTISERS)))
        names = list(ADVERTISERS)
        # A settlement does not say which plan's capacity it met, so there it stays the same.
        if self.outcomes != "feedback":
            capacity[edition % 4 :: 4] //= 2
            names[edition % len(names)] = "newcomer"  # and the one it replaces comes back
        settings = Settings(
            period_ms=self.period_s * 1000 if self.is_timed else None,
            outcomes=self.outcomes or "feedback",
            offer_timeout_ms=OFFER_TIMEOUT_MS,
            overbook=self.overbook,
        )
        return build_market(
            self.name,
            names,
            TYPES,
            sources,
            targets,
            weight=rng.integers(1, 10, len(names))[sources],
            probability=probability,
            rate=max(1, impressions // len(TYPES)),
            limits=capacity,
            settings=settings,
        )


RELEASED_MARKETS = (
    MarketKind("news", ("ew", "vw"), period_s=20),
    MarketKind("sport", ("vw", "ranking", "ew0"), period_s=7, is_timed=True),
    MarketKind("video", ("price", "greedy"), period_s=15, is_timed=True),
    MarketKind("search", ("sm", "price"), period_s=3, outcomes="simulated"),
    MarketKind("sales", ("sm", "greedy"), period_s=10, outcomes="feedback"),
    MarketKind("clicks", ("price", "sm"), 5, is_timed=True, outcomes="feedback", overbook=True),
)
CAMPAIGNS = Campaigns()
MARKETS = (*RELEASED_MARKETS, CAMPAIGNS)
