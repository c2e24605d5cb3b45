"""The planner against SciPy on the paper's LP as written, and from 100,000 edges to a million.

    STREAM_MATCHER_DATA=... python -m benchmarks.planning

Times are CPU seconds, after a warm-up. Each case runs in a process of its own, for its peak memory.
"""

import multiprocessing
import os
import resource
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

from stream_matcher import Market, plan
from stream_matcher.evaluation import generate
from stream_matcher.limits import MAX_COPIES
from stream_matcher.numerics.circulation import min_cost_circulation
from stream_matcher.planning.lp.problem import Problem, build_network
from tests.planning import written_out

LEAST_SPEED_UP = {"gmission": 50, "caltech36": 20}
SMALL, LARGE = 100_000, 1_000_000
MAX_GROWTH = 20
MAX_MEMORY_MB = 2000
TURNS = 5
# A spawned child would report its parent's peak memory as its own.
FRESH = multiprocessing.get_context("forkserver")


def cpu_s(function, *arguments):
    start_s = time.process_time()
    function(*arguments)
    return time.process_time() - start_s


def planning_s(market, policy, repeats):
    plan(generate.demo(100), policy)
    return float(np.median([cpu_s(plan, market, policy) for _ in range(repeats)]))


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, FRESH) as pool:
        return pool.submit(function, *arguments).result()


def scipy_s(folder, limit_s):
    """The time in `linprog` alone, and whether the limit cut it off."""
    spent_s = FRESH.Value("d", limit_s)
    child = FRESH.Process(target=solve_written_out, args=(folder, spent_s))
    child.start()
    child.join()
    if child.exitcode not in (0, -signal.SIGPROF):
        sys.exit(f"SciPy failed on {folder.name} with status {child.exitcode}")
    return spent_s.value, child.exitcode != 0


def solve_written_out(folder, spent_s):
    def solve(*arguments, **options):
        signal.setitimer(signal.ITIMER_PROF, spent_s.value)  # its signal ends the process
        result = linprog(*arguments, **options)
        spent_s.value -= signal.setitimer(signal.ITIMER_PROF, 0)[0]
        return result

    written_out.main_lp(Market.read(folder), solve)


def against_scipy(folder):
    ours_s, target = planning_s(Market.read(folder), "ew", 5), LEAST_SPEED_UP[folder.name]
    theirs_s, is_cut_off = scipy_s(folder, limit_s=2 * target * ours_s)
    bound = "over " if is_cut_off else ""
    return report(
        f"{folder.name}: ew {ours_s:.3f} s, SciPy {bound}{theirs_s:.1f} s: "
        f"{bound}{theirs_s / ours_s:.0f} times (target {target})",
        theirs_s >= target * ours_s,
    )


def peak_memory_mb():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def time_and_memory(make, size, policy):
    return planning_s(make(size), policy, repeats=1), peak_memory_mb()


def both_sizes(make, policy):
    """The sizes take turns, because a shared machine's speed drifts."""
    small, large = make(SMALL), make(LARGE)
    turns = [(planning_s(small, policy, 3), planning_s(large, policy, 1)) for _ in range(TURNS)]
    return *np.median(turns, axis=0), peak_memory_mb()


def growth(make, policy):
    small_s, large_s, peak_mb = in_own_process(both_sizes, make, policy)
    return report(
        f"{make.__name__}, {policy}: {small_s:.2f} s to {large_s:.2f} s, "
        f"{large_s / small_s:.1f} times (target {MAX_GROWTH}), {peak_mb:.0f} MB",
        large_s <= MAX_GROWTH * small_s and peak_mb < MAX_MEMORY_MB,
    )


def with_copies(copies):
    return generate.advertising(SMALL, impressions=copies // 2)


def against_or_tools():
    """The main LP's network for a unit market, in our solver and in a general one."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    market = generate.demo(SMALL)
    lp = Problem.of(market, market.rate)
    network, _ = build_network(lp, np.ones(len(lp.edges), dtype=bool))
    units, cents = (network.capacity * 1e8).astype(int), np.rint(network.cost * 100).astype(int)
    solver = SimpleMinCostFlow()
    solver.add_arcs_with_capacity_and_unit_cost(network.tail, network.head, units, cents)
    ours_s = min(cpu_s(min_cost_circulation, network) for _ in range(2))
    print(f"demo, the flow alone: ours {ours_s:.2f} s, OR-Tools {cpu_s(solver.solve):.2f} s")


def report(line, is_met):
    print(line + ("" if is_met else "  MISSED"), flush=True)
    return is_met


def main():
    met = []
    if data := os.environ.get("STREAM_MATCHER_DATA"):
        met += [against_scipy(Path(data, name)) for name in LEAST_SPEED_UP]
    else:
        print("STREAM_MATCHER_DATA is not set, so the real markets are left out")
    for make in (generate.advertising, generate.demo):
        met += [growth(make, policy) for policy in ("ew", "sm")]
    seconds, peak_mb = in_own_process(time_and_memory, with_copies, MAX_COPIES, "ew")
    print(f"ew near the limit of {MAX_COPIES:,} copies: {seconds:.1f} s, {peak_mb:.0f} MB")
    if find_spec("ortools"):
        against_or_tools()
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
