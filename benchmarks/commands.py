"""The CPU time of the commands, against what any Python program would need for the job.

    python -m benchmarks.commands [--rounds 5] [--rows 2000000]

Each command is a process of its own, and takes turns with its peer.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.processes import COMMAND, measure

IMPORTS = "import numba, scipy.optimize"
READING = """
import csv, datetime, sys
for row in csv.DictReader(open(sys.argv[1])):
    datetime.datetime.fromisoformat(row["time"])
"""
ROWS_IN_A_DAY = 100_000


def compare(title, ours, peer, rounds):
    measure(*ours)  # fills the cache of compiled code
    pairs = [(measure(*ours).cpu_s, measure(*peer).cpu_s) for _ in range(rounds)]
    ratios = sorted(mine / theirs for mine, theirs in pairs)
    print(
        f"{title}: {statistics.median(ratios):.2f} times ({ratios[0]:.2f} to {ratios[-1]:.2f}), "
        f"{statistics.median(mine for mine, _ in pairs):.1f} CPU s"
    )


def first_plan(cache):
    started_s = time.monotonic()
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    subprocess.run(
        [*COMMAND, "plan", "examples/news"], env=environment, capture_output=True, check=True
    )
    print(f"the first plan, with an empty cache: {time.monotonic() - started_s:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--rows", type=int, default=2_000_000)
    options = parser.parse_args()
    python = sys.executable, "-c"
    plan = *COMMAND, "plan", "examples/news"
    compare("plan, against the imports", plan, (*python, IMPORTS), options.rounds)
    with tempfile.TemporaryDirectory() as scratch:
        market, stored = Path(scratch, "market"), Path(scratch, "plan")
        size = f"--impressions={ROWS_IN_A_DAY}", f"--periods={options.rows // ROWS_IN_A_DAY}"
        measure(*COMMAND, "generate", "advertising", "--daily", *size, "--out", market)
        measure(*COMMAND, "plan", market, "--out", stored)
        log = market / "arrivals.csv"
        replay = *COMMAND, "replay", stored, log
        compare("replay, against reading", replay, (*python, READING, log), options.rounds)
        first_plan(Path(scratch, "cache"))


if __name__ == "__main__":
    main()
