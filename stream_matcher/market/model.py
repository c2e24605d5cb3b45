"""A market: who may be matched with what, for how much, and how often it is expected."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.errors import InputError
from stream_matcher.market.limits import Limits, Outset
from stream_matcher.market.money import cost_in_units
from stream_matcher.market.targeting import Audience, Targeting
from stream_matcher.numerics.arrays import Floats, Indices, Ints


@dataclass(frozen=True)
class Settings:
    """The keys of `market.toml`, but for the name."""

    period_ms: int | None = None
    timezone: str = "UTC"
    outcomes: Literal["feedback", "simulated"] = "feedback"
    offer_timeout_ms: int = 300_000
    overbook: bool = False
    dedupe_ms: int | None = None
    dedupe_limit: int = 1_000_000  # ids
    attributes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class History:
    """Past traffic, in its order. A row is some impressions of one type that came together."""

    period_start: Ints  # past period p has the rows from `period_start[p]` up to the next
    type: Indices
    count: Floats
    # A row's impressions came between these shares of its period's length, or else of its traffic.
    since: Floats
    until: Floats

    @property
    def periods(self) -> int:
        return len(self.period_start) - 1


@dataclass(frozen=True, eq=False, repr=False)
class Market:
    """A bipartite graph of advertisers and impression types, with a forecast.

    Ids are sorted. Edges are sorted by type, then by falling `probability * weight`, so the order
    of a file's rows changes nothing and a scan of a type's edges can stop early. Only a market with
    targeting has edges beyond these: those of audiences that its forecast lacks.
    """

    name: str
    advertisers: tuple[str, ...]
    types: tuple[str, ...]
    edge_advertiser: Indices
    edge_type: Indices
    weight: Floats
    probability: Floats
    rate: Floats
    limits: Limits
    profile: Floats = field(default_factory=lambda: np.zeros(0))  # sums to 1, or is empty
    settings: Settings = Settings()
    targeting: Targeting | None = None
    history: History | None = None  # for the planner alone: a plan does not store it
    has_forecast: bool = True  # nor this. False where the rates only stand in for missing ones
    outset: Outset | None = None  # nor this. Without it, flights are planned whole and unspent
    has_strict_pace: bool = False  # as plans of format 2 had: a period's share may fit no match

    @property
    def capacity(self) -> Ints:
        return self.limits.capacity

    @cached_property
    def type_start(self) -> Ints:
        """Type v owns the edges from `type_start[v]` up to `type_start[v + 1]`."""
        return np.searchsorted(self.edge_type, np.arange(len(self.types) + 1, dtype=np.int32))

    @cached_property
    def type_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.types)}

    @cached_property
    def advertiser_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.advertisers)}

    @cached_property
    def flights(self) -> dict[str, int]:
        """The index of each advertiser that has one."""
        return {self.advertisers[n]: n for n in np.flatnonzero(self.limits.has_flight).tolist()}

    @cached_property
    def audience_index(self) -> dict[Audience | None, int]:
        """The type of each audience that the forecast has."""
        audiences = map(self.targeting.audience, self.types) if self.targeting else ()
        return {audience: index for index, audience in enumerate(audiences)}

    def find_type(self, name: str) -> int | None:
        """The index of the type that an impression counts as, if the forecast has one."""
        if self.targeting is None:
            return self.type_index.get(name)
        return self.audience_index.get(self.targeting.audience(name))

    @property
    def has_campaigns(self) -> bool:
        """It goes beyond the paper's model, with budgets, flights or targeting."""
        return not self.limits.is_plain or self.targeting is not None

    @cached_property
    def is_sure(self) -> bool:
        """Every offer succeeds."""
        return bool(((self.targeting or self).probability == 1).all())

    @cached_property
    def highest_weight(self) -> Floats:
        """Of each advertiser's edges."""
        rules, highest = self.targeting, np.zeros(len(self.advertisers))
        advertiser = rules.advertiser if rules else self.edge_advertiser
        np.maximum.at(highest, advertiser, (rules or self).weight)
        return highest

    @cached_property
    def one_match(self) -> Ints:
        """The part of each total that is sure to fit a match, or else all of it."""
        dearest = cost_in_units(self.highest_weight)
        return np.minimum(self.limits.totals, np.stack([np.ones_like(dearest), dearest]))

    @cached_property
    def horizon(self) -> int:
        """The paper's n: the arrivals expected in a period."""
        return max(1, round(float(self.rate.sum())))

    def __repr__(self) -> str:
        return (
            f"<Market {self.name!r}: {len(self.advertisers)} advertisers, "
            f"{len(self.types)} types, {len(self.weight)} edges>"
        )


def build_market(
    name: str,
    advertisers: Sequence[str],
    types: Sequence[str],
    edge_advertiser: ArrayLike,
    edge_type: ArrayLike,
    *,
    weight: ArrayLike = 1.0,
    probability: ArrayLike = 1.0,
    rate: ArrayLike = 1.0,
    limits: Limits | ArrayLike = 1,
    profile: ArrayLike = (),
    settings: Settings = Settings(),
) -> Market:
    """Put distinct edges, given as indices into the two lists of ids, in a market's order.

    In place of `limits`, a plain market may give just its capacities.
    """
    advertiser_order, type_order = _sorted_order(advertisers), _sorted_order(types)
    sources = np.argsort(advertiser_order)[np.asarray(edge_advertiser, dtype=np.int64)]
    targets = np.argsort(type_order)[np.asarray(edge_type, dtype=np.int64)]
    if not len(sources):
        raise InputError(f"market {name!r} has no edges")
    weights, probabilities = _floats(weight, len(sources)), _floats(probability, len(sources))
    order = np.lexsort((sources, -weights * probabilities, targets))
    shares = np.asarray(profile, dtype=np.float64)
    limits = limits if isinstance(limits, Limits) else Limits.of(len(advertisers), limits)
    return Market(
        name=name,
        advertisers=tuple(advertisers[index] for index in advertiser_order),
        types=tuple(types[index] for index in type_order),
        edge_advertiser=sources[order].astype(np.int32),
        edge_type=targets[order].astype(np.int32),
        weight=weights[order],
        probability=probabilities[order],
        rate=_floats(rate, len(types))[type_order],
        limits=limits[advertiser_order],
        profile=shares / shares.sum() if len(shares) else shares,
        settings=settings,
    )


def _sorted_order(ids: Sequence[str]) -> list[int]:
    return sorted(range(len(ids)), key=ids.__getitem__)


def _floats(values: ArrayLike, count: int) -> Floats:
    return np.broadcast_to(np.asarray(values, dtype=np.float64), count)
