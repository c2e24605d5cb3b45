"""`replay` on a log and on one ten times as long: time should grow with it, and memory not.

    python -m benchmarks.replay [--rows 1000000] [--format csv]

Each run is the whole command in a process of its own. The peer only parses the short log.
"""

import argparse
import csv
import gzip
import json
import multiprocessing
import os
import tempfile
import time
from pathlib import Path

from benchmarks.processes import COMMAND, Cost, measure

ROWS_IN_A_DAY = 100_000


def write_inputs(folder: Path, logs: dict[Path, int]) -> None:
    import numpy as np

    from stream_matcher.evaluation.generate import advertising
    from stream_matcher.logs.writing import LogWriter
    from stream_matcher.market.impressions import Impressions
    from stream_matcher.sheets.writing import write_market
    from stream_matcher.times.grammar import DAY_MS

    market = advertising(40_000, seed=0, impressions=ROWS_IN_A_DAY, daily=True)
    write_market(market, folder)
    random = np.random.default_rng(0)
    names, shares = np.array(market.types, dtype=object), market.rate / market.rate.sum()
    for path, rows in logs.items():
        with LogWriter(path) as writer:
            for start in range(0, rows, ROWS_IN_A_DAY):
                numbers = np.arange(start, min(rows, start + ROWS_IN_A_DAY))
                ids = [f"{number:010}" for number in numbers.tolist()]
                types = random.choice(names, len(ids), p=shares).tolist()
                times_ms = 20_000 * DAY_MS + numbers * DAY_MS // ROWS_IN_A_DAY
                writer.write(Impressions.of(types, ids, time_ms=times_ms))


def replay(market: Path, log: Path) -> Cost:
    return measure(*COMMAND, "replay", market, log, "--policy", "sm", "--decisions", os.devnull)


def parse_only(log: Path) -> float:
    start_s = time.process_time()
    with (gzip.open if log.suffix == ".gz" else open)(log, "rt") as file:
        for _ in csv.DictReader(file) if ".csv" in log.suffixes else map(json.loads, file):
            pass
    return time.process_time() - start_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the short log")
    parser.add_argument("--format", choices=["csv", "csv.gz", "jsonl", "jsonl.gz"], default="csv")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        market = Path(scratch, "market")
        sizes = (1, args.rows, 10 * args.rows)
        logs = {Path(scratch, f"{rows}.{args.format}"): rows for rows in sizes}
        # A child's peak memory starts from its parent's, so this process stays small.
        writer = multiprocessing.Process(target=write_inputs, args=(market, logs))
        writer.start()
        writer.join()
        replay(market, next(iter(logs)))  # fills the cache of compiled code
        results = [replay(market, log) for log in logs]
        peer_s = parse_only(list(logs)[1])

    for rows, (cpu_s, peak_mb) in zip(sizes, results, strict=True):
        print(f"{rows:>12,} rows {cpu_s:7.1f} CPU s {peak_mb:7.0f} MB")
    (start_s, _), (short_s, short_mb), (long_s, long_mb) = results
    print(f"time   {long_s / short_s:5.2f} times")
    print(f"memory {long_mb / short_mb:5.2f} times")
    print(
        f"a row costs {(long_s - start_s) / 10 / peer_s:.1f} times the standard library's parsing"
    )


if __name__ == "__main__":
    main()
