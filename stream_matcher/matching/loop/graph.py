"""A market as compiled code reads it, and the types of impressions as indices into that."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from stream_matcher.limits import MAX_ADDED_EDGES
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.model import Market
from stream_matcher.market.money import cost_in_units
from stream_matcher.market.targeting import Audience, Targeting
from stream_matcher.matching.rule import CACHE_CELLS, UNIT, Graph
from stream_matcher.numerics.arrays import Floats, Indices, Ints
from stream_matcher.numerics.coded import Coded

UNKNOWN = -1  # in place of a type's index

_MAX_REMEMBERED_NAMES = 200_000
_UNSEEN = -2


def build_graph(market: Market, *, overbook: bool = False) -> Graph:
    """Its `allowance` is that of a period with no date, in which no flight is active."""
    advertisers = len(market.capacity)
    edges = _edge_arrays(
        market, market.edge_advertiser, market.weight, market.probability, overbook
    )
    allowance = Calendar(market).allowance(None)[: len(market.limits.table)].ravel()
    return Graph(
        type_start=market.type_start,
        capacity=market.capacity,
        is_sure=market.is_sure,
        overbooks=overbook,
        cache=np.zeros(CACHE_CELLS + advertisers),
        planned_types=len(market.types),
        is_plain=market.limits.is_plain,
        in_flight=np.ones(advertisers, dtype=np.bool_),
        allowance=allowance,
        due=allowance.copy(),
        **edges,
    )


def _edge_arrays(
    market: Market, advertiser: Indices, weight: Floats, probability: Floats, overbook: bool
) -> dict[str, Any]:
    hold = np.full(len(weight), UNIT, dtype=np.int32)
    if overbook:
        hold[:] = np.maximum(1, probability * UNIT + 1e-6)  # 0.29 * UNIT is a hair short
    return {
        "advertiser": advertiser,
        "gain": weight if market.is_sure else probability * weight,
        "weight": weight,
        "probability": probability,
        "hold": hold,
        "cost": cost_in_units(() if market.limits.is_plain else weight),
    }


class TypeTable:
    """Finds each impression's type. With targeting, it adds a type for each new audience.

    Which index such a type gets depends on what came before, and so it changes no decision. Past
    `MAX_ADDED_EDGES` they are all forgotten. If `indices_must_last`, each further audience is taken
    instead for one that every rule takes.
    """

    def __init__(
        self, market: Market, *, overbook: bool = False, indices_must_last: bool = False
    ) -> None:
        self.graph = self._planned = build_graph(market, overbook=overbook)
        self.has_merged_audiences = False
        self._market = market
        self._indices_must_last = indices_must_last
        self._by_name: dict[str, int] = {}
        self._added: dict[Audience | None, int] = {}
        self._buffers: dict[str, Any] = {}  # the graph's arrays, with room to grow

    def indices(self, types: Sequence[str]) -> Ints:
        """`UNKNOWN` stands for a type that the market lacks. Read `graph` after this call."""
        if isinstance(types, Coded) and types.names is self._market.types:
            return types.codes.astype(np.int64)
        targeting = self._market.targeting
        if targeting is None:
            return _look_up(self._market.type_index, types, UNKNOWN)
        if self._added_edges > MAX_ADDED_EDGES and not self._indices_must_last:
            self.graph, self._added, self._by_name = self._planned, {}, {}
        elif len(self._by_name) > _MAX_REMEMBERED_NAMES:
            self._by_name = {}
        indices = _look_up(self._by_name, types, _UNSEEN)
        if unseen := [types[row] for row in np.flatnonzero(indices == _UNSEEN).tolist()]:
            self._learn(targeting, dict.fromkeys(unseen))
            indices[indices == _UNSEEN] = _look_up(self._by_name, unseen, UNKNOWN)
        return indices

    def as_market(self) -> Market:
        """The market with the added types, which have no name and a rate of 0."""
        graph, added = self.graph, len(self._added)
        if not added:
            return self._market
        degrees = np.diff(graph.type_start)
        return replace(
            self._market,
            types=self._market.types + ("",) * added,
            edge_advertiser=graph.advertiser,
            edge_type=np.repeat(np.arange(len(degrees), dtype=np.int32), degrees),
            weight=graph.weight,
            probability=graph.probability,
            rate=np.append(self._market.rate, np.zeros(added)),
        )

    @property
    def _added_edges(self) -> int:
        return len(self.graph.weight) - len(self._planned.weight) + len(self._added)

    def _learn(self, targeting: Targeting, names: dict[str, None]) -> None:
        planned, new = self._market.audience_index, []
        is_full = self._indices_must_last and self._added_edges > MAX_ADDED_EDGES
        for name in names:
            audience = targeting.audience(name)
            index = UNKNOWN if audience is None else planned.get(audience)
            if index is None and audience is not None:
                if is_full and audience not in self._added:
                    audience, self.has_merged_audiences = (1 << len(targeting.weight)) - 1, True
                if audience not in self._added:
                    self._added[audience] = len(self._market.types) + len(self._added)
                    new.append(audience)
            self._by_name[name] = self._added[audience] if index is None else index
        if new:
            self._add_types(targeting, new)

    def _add_types(self, targeting: Targeting, audiences: list[Audience]) -> None:
        place, rule = targeting.edges(audiences)
        tails = _edge_arrays(
            self._market,
            advertiser=targeting.advertiser[rule],
            weight=targeting.weight[rule],
            probability=targeting.probability[rule],
            overbook=self.graph.overbooks,
        )
        degrees = np.bincount(place, minlength=len(audiences))
        tails["type_start"] = len(self.graph.weight) + np.cumsum(degrees)
        self.graph = self.graph._replace(**{name: self._grow(name, tails[name]) for name in tails})

    def _grow(self, name: str, tail: Any) -> Any:
        head = getattr(self.graph, name)
        size = len(head) + len(tail)
        if len(self._buffers.get(name, ())) < size or name not in self._buffers:
            self._buffers[name] = np.concatenate(
                [head, np.empty(len(tail) + size // 2, head.dtype)]
            )
        self._buffers[name][len(head) : size] = tail
        return self._buffers[name][:size]


def _look_up(index: dict[str, int], names: Sequence[str], default: int) -> Ints:
    return np.fromiter(map(index.get, names, repeat(default)), np.int64, len(names))
