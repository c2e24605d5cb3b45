"""Min-cost circulation by cost scaling (Goldberg and Tarjan), for networks with a hub.

Each node has a height. An arc with room is downhill if cost + height[head] < height[tail], and a
circulation with no downhill arc is optimal. Each phase allows a smaller slope ε: it fills the arcs
that are steeper, then pushes the excess downhill, raising nodes that have no way down.

Three things keep the work close to linear in the arcs. The hub, which touches every vertex, stays
at height 0 and is never scanned: excess is pushed to it, then deficits are pulled from it. Heights
are reset from distances now and then. And it stops as soon as the duality gap proves the value.

It solves the planner's LPs. `transport.py` is the other flow solver, and
`python -m benchmarks.flows` tries each on the other's job.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_matcher.numerics.arrays import Floats, Indices, Ints
from stream_matcher.numerics.compiled import inlined, kernel
from stream_matcher.numerics.prefetch import prefetch, prefetch_lines

HUB = 0

_GAP = 2e-7  # the share of the best value that a result may fall short by
_EPSILON_STEP = 16
_MAX_PHASES = 50
_LONG_QUEUE_SHARE = 1 / 64  # of the nodes
_TOTAL_UNITS = 2**60
_NONE = -1
_LOOKAHEAD = 4  # places in the queue between one step of prefetching and the next
_PREFETCHED_LINES = 6  # of a node's arcs
# One record, so that a look at an arc costs one cache line.
_ARC = np.dtype(
    [("cost", "f8"), ("room", "i8"), ("back_room", "i8"), ("head", "i4"), ("back", "i4")]
)


class Network(NamedTuple):
    tail: Indices
    head: Indices
    capacity: Floats
    cost: Floats  # at least one is negative


class _Residual(NamedTuple):
    first: Indices  # node v has the arcs from `first[v]` up to `first[v + 1]`
    arcs: NDArray[Any]
    height: Floats
    excess: Ints
    current: Indices  # a node has no downhill arc before this one
    queue: Indices


class _Buckets(NamedTuple):
    """Dial's queue for shortest paths: a doubly linked list of the nodes at each distance."""

    distance: Indices
    first: Indices
    after: Indices
    before: Indices


def min_cost_circulation(network: Network) -> Floats:
    """The flow on each arc of the cheapest circulation. Raises `RuntimeError` if it stalls."""
    nodes = int(max(network.tail.max(), network.head.max())) + 1
    # Flows are whole units. A power of two keeps whole capacities exact.
    scale = 2.0 ** min(900, int(np.log2(_TOTAL_UNITS) - np.log2(network.capacity.sum())))
    network = network._replace(cost=network.cost / -network.cost.min())
    graph, forward = _residual(network, nodes, (network.capacity * scale).astype(np.int64))
    buckets = _Buckets(*(np.empty(max(nodes, 1024), dtype=np.int32) for _ in _Buckets._fields))
    for phase in range(1, _MAX_PHASES):
        epsilon = float(_EPSILON_STEP) ** -phase
        _fill_steep_arcs(graph, epsilon)
        for _ in ("excess", "deficits"):
            _push_all(graph, buckets, epsilon)
            _reverse(graph)
        flow: Floats = graph.arcs["back_room"][forward].astype(np.float64)
        if _duality_gap(graph) <= _GAP * -(flow * network.cost).sum():
            return flow / scale
    raise RuntimeError("the min-cost flow did not converge")


def _residual(network: Network, nodes: int, units: Ints) -> tuple[_Residual, Indices]:
    """The graph with no flow, and the place of each of the network's arcs in it."""
    degree = np.bincount(network.tail, minlength=nodes) + np.bincount(network.head, minlength=nodes)
    first = np.append(0, np.cumsum(degree)).astype(np.int32)
    height = np.zeros(nodes)
    np.minimum.at(height, network.tail, network.cost)  # so that only the hub's arcs start downhill
    graph = _Residual(
        first=first,
        arcs=np.zeros(first[-1], dtype=_ARC),
        height=height,
        excess=np.zeros(nodes, dtype=np.int64),
        current=first[:-1].copy(),
        queue=np.zeros(nodes, dtype=np.int32),
    )
    forward = np.empty(len(units), dtype=np.int32)
    _link(network, units, graph.current, graph.arcs, forward)
    return graph, forward


@kernel
def _link(network: Network, units: Ints, free: Indices, arcs: Any, forward: Indices) -> None:
    for index in range(len(units)):
        tail, head, cost = network.tail[index], network.head[index], network.cost[index]
        arc, back = arcs[free[tail]], arcs[free[head]]
        arc["cost"], arc["head"], arc["back"] = cost, head, free[head]
        back["cost"], back["head"], back["back"] = -cost, tail, free[tail]
        arc["room"] = back["back_room"] = units[index]
        forward[index] = free[tail]
        free[tail] += 1
        free[head] += 1


@kernel
def _fill_steep_arcs(graph: _Residual, epsilon: float) -> None:
    for node in range(len(graph.height)):
        for arc in graph.arcs[graph.first[node] : graph.first[node + 1]]:
            if arc["room"] and graph.height[node] - _level(graph, arc) > epsilon:
                _push(graph, node, arc, arc["room"])


@kernel
def _duality_gap(graph: _Residual) -> float:
    gap = 0.0
    for node in range(len(graph.height)):
        for arc in graph.arcs[graph.first[node] : graph.first[node + 1]]:
            gap += arc["room"] * max(0.0, graph.height[node] - _level(graph, arc))
    return gap


@kernel
def _reverse(graph: _Residual) -> None:
    """Turn every arc around, which turns deficits into excess."""
    for arc in graph.arcs:
        arc["cost"], arc["room"], arc["back_room"] = -arc["cost"], arc["back_room"], arc["room"]
    for node in range(len(graph.height)):
        graph.height[node], graph.excess[node] = -graph.height[node], -graph.excess[node]


@kernel
def _push_all(graph: _Residual, buckets: _Buckets, epsilon: float) -> None:
    """Leave no excess but at the hub. First in, first out, so that small amounts merge."""
    nodes, scans = len(graph.height), 0
    _rewind(graph)
    while True:
        start = end = 0
        for node in range(1, nodes):
            graph.queue[end] = node
            end += graph.excess[node] > 0
        if not end:
            return
        # A long queue is listed anew after one lap, so that memory is read in order.
        lap_end = end if end > nodes * _LONG_QUEUE_SHARE else _NONE
        while start != end and start != lap_end and scans < len(graph.arcs):
            node, start = graph.queue[start], start + 1 if start + 1 < nodes else 0
            _look_ahead(graph, start)
            end, more_scans = _discharge(graph, node, epsilon, end)
            scans += more_scans
        if scans >= len(graph.arcs):  # about what a reset costs
            _reset_heights(graph, buckets, epsilon)
            _rewind(graph)
            scans = 0


@inlined
def _look_ahead(graph: _Residual, start: int) -> None:
    """Prefetch for the nodes next in the queue. Past its end are earlier ones, which do no harm."""
    if start + 3 * _LOOKAHEAD < len(graph.queue):
        prefetch(graph.first, graph.queue[start + 3 * _LOOKAHEAD])
        later = graph.queue[start + 2 * _LOOKAHEAD]
        prefetch_lines(graph.arcs, graph.first[later], _PREFETCHED_LINES)
        prefetch(graph.excess, later)
        _prefetch_at_heads(graph, graph.queue[start + _LOOKAHEAD], graph.height)


@inlined
def _prefetch_at_heads(graph: _Residual, node: int, by_node: NDArray[Any]) -> None:
    first = graph.first[node]
    for arc in graph.arcs[first : min(graph.first[node + 1], first + 2 * _PREFETCHED_LINES)]:
        prefetch(by_node, arc["head"])


@inlined
def _rewind(graph: _Residual) -> None:
    for node in range(len(graph.current)):
        graph.current[node] = graph.first[node]


@inlined
def _discharge(graph: _Residual, node: int, epsilon: float, end: int) -> tuple[int, int]:
    """Push all of a node's excess. Returns the queue's new end, and the work done."""
    index, stop, scans = graph.current[node], graph.first[node + 1], 0
    while graph.excess[node] > 0:
        if index == stop:
            index = _raise(graph, node, epsilon)
            scans += stop - graph.first[node]
        arc = graph.arcs[index]
        if arc["room"] and _level(graph, arc) < graph.height[node]:
            amount, head = min(graph.excess[node], arc["room"]), arc["head"]
            _push(graph, node, arc, amount)
            if head != HUB and 0 < graph.excess[head] <= amount:
                graph.queue[end] = head
                end = end + 1 if end + 1 < len(graph.queue) else 0
            scans += 4
        index += graph.excess[node] > 0
    graph.current[node] = index
    return end, scans


@inlined
def _raise(graph: _Residual, node: int, epsilon: float) -> int:
    """Put a node ε above its lowest way out. Returns the arc to start looking from."""
    lowest = np.inf
    for arc in graph.arcs[graph.first[node] : graph.first[node + 1]]:
        lowest = min(lowest, _level(graph, arc) if arc["room"] else np.inf)
    graph.height[node] = lowest + max(epsilon, abs(lowest) * 1e-15)  # ε alone may round to nothing
    return int(graph.first[node])


@inlined
def _level(graph: _Residual, arc: Any) -> float:
    """The height of its tail at which an arc is flat."""
    return float(arc["cost"] + graph.height[arc["head"]])


@inlined
def _push(graph: _Residual, node: int, arc: Any, amount: int) -> None:
    back = graph.arcs[arc["back"]]
    arc["room"] = back["back_room"] = arc["room"] - amount
    arc["back_room"] = back["room"] = arc["back_room"] + amount
    graph.excess[node] -= amount
    graph.excess[arc["head"]] += amount


@inlined
def _reset_heights(graph: _Residual, buckets: _Buckets, epsilon: float) -> None:
    """Raise each node by its distance, in steps of ε, to the hub or a deficit."""
    far, unreached = len(buckets.first), 0
    for node in range(far):
        buckets.first[node], buckets.distance[node] = _NONE, far
    for node in range(len(graph.height)):
        if node == HUB or graph.excess[node] < 0:
            _enter(buckets, node, 0)
        unreached += node != HUB and graph.excess[node] > 0
    distance = start = end = 0
    while unreached and distance < far:
        if start == end:
            end = _queue_bucket(buckets, distance, graph.queue, end)
            distance += start == end
            continue
        node, start = graph.queue[start], start + 1
        if start + _LOOKAHEAD < end:
            _look_ahead(graph, start)
            _prefetch_at_heads(graph, graph.queue[start + _LOOKAHEAD], buckets.distance)
        unreached -= node != HUB and graph.excess[node] > 0
        _reach_neighbours(graph, buckets, node, epsilon)
    for node in range(len(graph.height)):
        graph.height[node] += min(buckets.distance[node], distance) * epsilon


@inlined
def _reach_neighbours(graph: _Residual, buckets: _Buckets, node: int, epsilon: float) -> None:
    distance = buckets.distance[node]
    for arc in graph.arcs[graph.first[node] : graph.first[node + 1]]:
        other = arc["head"]
        if arc["back_room"] and buckets.distance[other] > distance:
            steps = (graph.height[node] - _level(graph, arc)) / epsilon + 1
            if steps < buckets.distance[other] - distance:
                if buckets.distance[other] < len(buckets.first):
                    _leave(buckets, other)
                _enter(buckets, other, distance + int(max(0.0, steps)))


@inlined
def _queue_bucket(buckets: _Buckets, distance: int, queue: Indices, end: int) -> int:
    """Empty a bucket into the queue, where prefetching sees what is next. Returns its new end."""
    node, buckets.first[distance] = buckets.first[distance], _NONE
    while node != _NONE:
        queue[end], node, end = node, buckets.after[node], end + 1
    return end


@inlined
def _enter(buckets: _Buckets, node: int, distance: int) -> None:
    after = buckets.first[distance]
    buckets.distance[node], buckets.after[node], buckets.before[node] = distance, after, _NONE
    if after != _NONE:
        buckets.before[after] = node
    buckets.first[distance] = node


@inlined
def _leave(buckets: _Buckets, node: int) -> None:
    before, after = buckets.before[node], buckets.after[node]
    if before == _NONE:
        buckets.first[buckets.distance[node]] = after
    else:
        buckets.after[before] = after
    if after != _NONE:
        buckets.before[after] = before
