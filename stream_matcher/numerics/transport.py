"""The transportation problem by shortest augmenting paths, in floating point.

Types supply and advertisers take. Each advertiser has a price, 0 while it has room, and a type's
flow always runs on the edges where its profit, weight less price, is highest. That is the
Hungarian method with quantities. It needs no scaling to integers and no set-up, and a search ends
at the first way out, so where paths are short it is far faster than `circulation.py`. It finds the
hindsight optimum.
"""

from typing import NamedTuple

import numpy as np

from stream_matcher.numerics.arrays import Flags, Floats, Indices, Ints
from stream_matcher.numerics.compiled import inlined, kernel

_NONE = -1


class TransportProblem(NamedTuple):
    type_start: Ints
    edge_type: Indices
    advertiser: Indices
    weight: Floats  # falling within a type
    capacity: Floats


class _Flows(NamedTuple):
    flow: Floats
    room: Floats
    price: Floats
    # The edges that may carry flow into each advertiser, as linked lists.
    first_inflow: Indices
    next_inflow: Indices
    is_listed: Flags


class _Search(NamedTuple):
    """Dijkstra's algorithm over advertisers. A distance is the profit lost in getting there."""

    distance: Floats
    reached_by: Indices  # for an advertiser, the edge that would bring it more
    left_by: Indices  # for a type, the edge that would carry less
    scanned_in: Ints  # for a type, the number of the last search that scanned it
    reached: Indices
    heap: Indices
    heap_slot: Indices
    counts: Ints
    exit_distance: Floats  # one cell


# The cells of `_Search.counts`. The exit is an advertiser with room, or a type that gives up.
_NUMBER, _REACHED, _HEAP_SIZE, _EXIT_ADVERTISER, _EXIT_TYPE, _STEPS = range(6)


def best_flow(network: TransportProblem, supply: Floats, max_steps: int) -> Floats | None:
    """The flow of greatest weight, or None if that takes more than `max_steps` looks at an edge."""
    edges, advertisers = len(network.weight), len(network.capacity)
    solution = _Flows(
        flow=np.zeros(edges),
        room=network.capacity.copy(),
        price=np.zeros(advertisers),
        first_inflow=np.full(advertisers, _NONE, dtype=np.int32),
        next_inflow=np.empty(edges, dtype=np.int32),
        is_listed=np.zeros(edges, dtype=np.bool_),
    )
    search = _Search(
        distance=np.full(advertisers, np.inf),
        reached_by=np.empty(advertisers, dtype=np.int32),
        left_by=np.empty(len(supply), dtype=np.int32),
        scanned_in=np.zeros(len(supply), dtype=np.int64),
        reached=np.empty(advertisers, dtype=np.int32),
        heap=np.empty(advertisers, dtype=np.int32),
        heap_slot=np.empty(advertisers, dtype=np.int32),
        counts=np.zeros(6, dtype=np.int64),
        exit_distance=np.zeros(1),
    )
    # Valuable types go first, as they are the least likely to be displaced.
    sources = np.flatnonzero((supply > 0) & (np.diff(network.type_start) > 0))
    sources = sources[np.argsort(-network.weight[network.type_start[sources]], kind="stable")]
    return solution.flow if _solve(network, solution, search, sources, supply, max_steps) else None


@kernel
def _solve(
    network: TransportProblem,
    solution: _Flows,
    search: _Search,
    sources: Ints,
    supply: Floats,
    max_steps: int,
) -> bool:
    for source in sources:
        left = supply[source]
        while left > 0:
            if search.counts[_STEPS] > max_steps:
                return False
            _find_path(network, solution, search, source)
            left -= _augment(network, solution, search, source, left)
    return True


@inlined
def _find_path(network: TransportProblem, solution: _Flows, search: _Search, source: int) -> None:
    """Find the cheapest way to place more of the source, and raise the prices along the way."""
    counts, limit = search.counts, search.exit_distance
    counts[_NUMBER] += 1
    counts[_REACHED] = counts[_HEAP_SIZE] = 0
    limit[0] = np.inf
    _scan(network, solution, search, source, 0.0, -np.inf)
    while counts[_HEAP_SIZE] and search.distance[search.heap[0]] < limit[0]:
        advertiser = _pop(search)
        distance = search.distance[advertiser]
        previous, edge = _NONE, solution.first_inflow[advertiser]
        while edge != _NONE and distance < limit[0]:
            holder = network.edge_type[edge]
            if solution.flow[edge] == 0:
                _unlist(solution, advertiser, previous, edge)
            else:
                previous = edge
                if search.scanned_in[holder] != counts[_NUMBER]:
                    search.left_by[holder] = edge
                    profit = network.weight[edge] - solution.price[advertiser]
                    _scan(network, solution, search, holder, distance + profit, distance)
            counts[_STEPS] += 1
            edge = solution.next_inflow[edge]
    for advertiser in search.reached[: counts[_REACHED]]:
        solution.price[advertiser] += max(0.0, limit[0] - search.distance[advertiser])
        search.distance[advertiser] = np.inf


@inlined
def _scan(
    network: TransportProblem,
    solution: _Flows,
    search: _Search,
    holder: int,
    giving_up: float,
    nearest: float,
) -> None:
    """Offer a type's flow to its neighbours. `giving_up` is the distance if it goes to none."""
    counts, limit = search.counts, search.exit_distance
    search.scanned_in[holder] = counts[_NUMBER]
    if giving_up < limit[0]:
        limit[0], counts[_EXIT_ADVERTISER], counts[_EXIT_TYPE] = giving_up, _NONE, holder
    for edge in range(network.type_start[holder], network.type_start[holder + 1]):
        at_no_price = giving_up - network.weight[edge]
        if at_no_price >= limit[0]:
            break
        counts[_STEPS] += 1
        advertiser = network.advertiser[edge]
        # Rounding must not bring an advertiser nearer than one that is already settled.
        distance = max(nearest, at_no_price + solution.price[advertiser])
        if distance >= min(limit[0], search.distance[advertiser]):
            continue
        search.reached_by[advertiser] = edge
        if solution.room[advertiser] > 0:
            limit[0], counts[_EXIT_ADVERTISER], counts[_EXIT_TYPE] = distance, advertiser, holder
        else:
            _push(search, advertiser, distance)


@inlined
def _augment(
    network: TransportProblem, solution: _Flows, search: _Search, source: int, amount: float
) -> float:
    """Move as much as the path takes, up to `amount`, and return it."""
    last, holder = search.counts[_EXIT_ADVERTISER], search.counts[_EXIT_TYPE]
    while holder != source:
        edge = search.left_by[holder]
        amount = min(amount, solution.flow[edge])
        holder = network.edge_type[search.reached_by[network.advertiser[edge]]]
    if last != _NONE:
        amount = min(amount, solution.room[last])
        solution.room[last] -= amount
        _add_flow(network, solution, search.reached_by[last], amount)
    holder = search.counts[_EXIT_TYPE]
    while holder != source:
        solution.flow[search.left_by[holder]] -= amount
        edge = search.reached_by[network.advertiser[search.left_by[holder]]]
        _add_flow(network, solution, edge, amount)
        holder = network.edge_type[edge]
    return amount


@inlined
def _add_flow(network: TransportProblem, solution: _Flows, edge: int, amount: float) -> None:
    solution.flow[edge] += amount
    if not solution.is_listed[edge]:
        solution.is_listed[edge] = True
        solution.next_inflow[edge] = solution.first_inflow[network.advertiser[edge]]
        solution.first_inflow[network.advertiser[edge]] = edge


@inlined
def _unlist(solution: _Flows, advertiser: int, previous: int, edge: int) -> None:
    solution.is_listed[edge] = False
    if previous == _NONE:
        solution.first_inflow[advertiser] = solution.next_inflow[edge]
    else:
        solution.next_inflow[previous] = solution.next_inflow[edge]


@inlined
def _push(search: _Search, advertiser: int, distance: float) -> None:
    """Put an advertiser in the binary heap, or move it up."""
    counts = search.counts
    if search.distance[advertiser] == np.inf:
        search.reached[counts[_REACHED]] = advertiser
        search.heap_slot[advertiser] = counts[_HEAP_SIZE]
        counts[_REACHED] += 1
        counts[_HEAP_SIZE] += 1
    search.distance[advertiser] = distance
    slot = search.heap_slot[advertiser]
    while slot and search.distance[search.heap[(slot - 1) // 2]] > distance:
        _place(search, search.heap[(slot - 1) // 2], slot)
        slot = (slot - 1) // 2
    _place(search, advertiser, slot)


@inlined
def _pop(search: _Search) -> int:
    heap, distance = search.heap, search.distance
    search.counts[_HEAP_SIZE] -= 1
    size = search.counts[_HEAP_SIZE]
    nearest, last, slot = heap[0], heap[size], 0
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        if child + 1 < size and distance[heap[child + 1]] < distance[heap[child]]:
            child += 1
        if distance[heap[child]] >= distance[last]:
            break
        _place(search, heap[child], slot)
        slot = child
    _place(search, last, slot)
    return int(nearest)


@inlined
def _place(search: _Search, advertiser: int, slot: int) -> None:
    search.heap[slot] = advertiser
    search.heap_slot[advertiser] = slot
