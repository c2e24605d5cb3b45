"""A market: who may be matched with what, for how much, and how often it is expected."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.errors import InputError
from stream_matcher.numerics.arrays import Floats, Indices, Ints

MAX_CAPACITY = 10**12  # the ledger counts millionths of a unit in 64 bits
MAX_DEDUPE_LIMIT = 10_000_000  # a snapshot of that many ids must fit in one transaction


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


@dataclass(frozen=True, eq=False, repr=False)
class Market:
    """A bipartite graph of advertisers and impression types, with a forecast.

    Ids are sorted. Edges are sorted by type, then by falling `probability * weight`, so the order
    of a file's rows changes nothing and a scan of a type's edges can stop early.
    """

    name: str
    advertisers: tuple[str, ...]
    types: tuple[str, ...]
    edge_advertiser: Indices
    edge_type: Indices
    weight: Floats
    probability: Floats
    rate: Floats
    capacity: Ints
    profile: Floats = field(default_factory=lambda: np.zeros(0))  # sums to 1, or is empty
    settings: Settings = Settings()

    @cached_property
    def type_start(self) -> Ints:
        """Type v owns the edges from `type_start[v]` up to `type_start[v + 1]`."""
        return np.searchsorted(self.edge_type, np.arange(len(self.types) + 1, dtype=np.int32))

    @cached_property
    def type_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.types)}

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
    capacity: ArrayLike = 1,
    profile: ArrayLike = (),
    settings: Settings = Settings(),
) -> Market:
    """Put distinct edges, given as indices into the two lists of ids, in a market's order."""
    advertiser_order, type_order = _sorted_order(advertisers), _sorted_order(types)
    sources = np.argsort(advertiser_order)[np.asarray(edge_advertiser, dtype=np.int64)]
    targets = np.argsort(type_order)[np.asarray(edge_type, dtype=np.int64)]
    if not len(sources):
        raise InputError(f"market {name!r} has no edges")
    weights, probabilities = _floats(weight, len(sources)), _floats(probability, len(sources))
    order = np.lexsort((sources, -weights * probabilities, targets))
    shares = np.asarray(profile, dtype=np.float64)
    capacities = np.broadcast_to(np.asarray(capacity, dtype=np.int64), len(advertisers))
    return Market(
        name=name,
        advertisers=tuple(advertisers[index] for index in advertiser_order),
        types=tuple(types[index] for index in type_order),
        edge_advertiser=sources[order].astype(np.int32),
        edge_type=targets[order].astype(np.int32),
        weight=weights[order],
        probability=probabilities[order],
        rate=_floats(rate, len(types))[type_order],
        capacity=capacities[advertiser_order],
        profile=shares / shares.sum() if len(shares) else shares,
        settings=settings,
    )


def _sorted_order(ids: Sequence[str]) -> list[int]:
    return sorted(range(len(ids)), key=ids.__getitem__)


def _floats(values: ArrayLike, count: int) -> Floats:
    return np.broadcast_to(np.asarray(values, dtype=np.float64), count)
