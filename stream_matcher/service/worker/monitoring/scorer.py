"""A child process that computes hindsight optima and drift, so that no decision waits for them.

It reads pickled requests from standard input, and ends when its parent closes that or dies.
"""

import os
import pickle
from typing import NamedTuple

from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Ints


class Snapshot(NamedTuple):
    """A market's current period."""

    plan_hash: str
    value: float
    arrived: Ints
    position: int
    elapsed: float
    allowance: Ints | None  # what may be spent in this period, unless the limits are plain


class Request(NamedTuple):
    new_markets: dict[str, Market]  # by plan hash
    obsolete: set[str]
    snapshots: list[Snapshot]


class LiveScore(NamedTuple):
    hindsight_ratio: float | None
    volume_drift: float | None
    mix_drift: float | None


def serve() -> None:
    from stream_matcher.evaluation.drift import measure_drift  # the parent needs neither
    from stream_matcher.evaluation.optimum import Hindsight

    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a solver's chatter must not mix with them
    solvers: dict[str, tuple[Market, Hindsight]] = {}

    def score(snapshot: Snapshot) -> LiveScore:
        market, hindsight = solvers[snapshot.plan_hash]
        optimum = hindsight.optimum(snapshot.arrived, snapshot.allowance)
        drift = measure_drift(market, snapshot.arrived, snapshot.position, snapshot.elapsed)
        return LiveScore(snapshot.value / optimum if optimum else None, *drift)

    try:
        while True:
            request: Request = pickle.load(requests)
            solvers = {key: kept for key, kept in solvers.items() if key not in request.obsolete}
            solvers |= {key: (new, Hindsight(new)) for key, new in request.new_markets.items()}
            pickle.dump([score(snapshot) for snapshot in request.snapshots], answers)
            answers.flush()
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)  # a plain exit would try to flush the dead pipe
