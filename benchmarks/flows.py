"""The two flow solvers, each on its own job and on the other's.

    python -m benchmarks.flows [EDGES]...

Cost scaling solves the planner's LP, once for a market. Augmenting paths find the hindsight
optimum, once for each period. Both jobs are run as SM's LP, since augmenting paths cannot take the
benchmark LP's limits on edges. Times are CPU time. STREAM_MATCHER_DATA adds two real markets.
"""

import argparse
import math
import os
import time
from pathlib import Path

import numpy as np

from stream_matcher import Market
from stream_matcher.cli.output import print_table
from stream_matcher.evaluation.generate import advertising, demo
from stream_matcher.evaluation.optimum import transport_problem
from stream_matcher.numerics.transport import best_flow
from stream_matcher.planning.lp.paper import solve_sm_lp

TURNS = 3
MAX_LOOKS = 5_000  # at each edge, after which augmenting paths are cut off


def timed(function, *arguments):
    start_s = time.process_time()
    result = function(*arguments)
    return time.process_time() - start_s, result


def compare(market, supply):
    """The solvers take turns on one problem, and must agree on its value."""
    problem, turns = transport_problem(market), []
    for _ in range(TURNS):
        scaling_s, solution = timed(solve_sm_lp, market, supply)
        paths_s, flow = timed(best_flow, problem, supply, MAX_LOOKS * len(market.weight))
        turns.append((scaling_s, paths_s))
        if flow is None:
            break
        assert math.isclose((flow * market.weight).sum(), solution.value, rel_tol=1e-6)
    scaling_s, paths_s = np.min(turns, axis=0)
    bound = "over " if flow is None else ""
    faster = "paths" if paths_s < scaling_s else "scaling"
    factor = max(paths_s / scaling_s, scaling_s / paths_s)
    return (
        f"{scaling_s * 1e3:,.1f}",
        f"{bound}{paths_s * 1e3:,.1f}",
        f"{faster}, {bound}{factor:.1f}",
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("edges", nargs="*", type=int, default=[3_000, 300_000], metavar="EDGES")
    markets = [make(edges) for edges in parser.parse_args().edges for make in (advertising, demo)]
    if data := os.environ.get("STREAM_MATCHER_DATA"):
        markets += [Market.read(Path(data, name)) for name in ("gmission", "caltech36")]
    compare(demo(100), demo(100).rate)  # compiles both
    rng, rows = np.random.default_rng(0), []
    for market in markets:
        arrived = rng.multinomial(market.horizon, market.rate / market.rate.sum()).astype(float)
        for job, supply in (("plan", market.rate), ("optimum", arrived)):
            rows.append((market.name, f"{len(market.weight):,}", job, *compare(market, supply)))
    print_table(("market", "edges", "job", "scaling, ms", "paths, ms", "faster, times"), rows)


if __name__ == "__main__":
    main()
