"""`auto` beside the baselines, forecast from a train log and replayed on a later test log.

    STREAM_MATCHER_DATA=FOLDER python -m benchmarks.real_logs [--plot FILE] [--no-baselines]

FOLDER/logs has a market in each subfolder, with `train.csv.gz` and `test.csv.gz`. `make data`
builds it. Generated visits are added to those.
"""

import argparse
import os
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.baselines import compare, days_of
from benchmarks.value_plot import draw_plot
from stream_matcher import Market, plan
from stream_matcher.cli.output import print_table
from stream_matcher.evaluation.estimate import estimate
from stream_matcher.evaluation.generate import advertising, draw_log
from stream_matcher.evaluation.replay import replay
from stream_matcher.logs.reading import read_log
from stream_matcher.sheets.writing import write_market

VISIT_DAYS = 28, 112  # to train on, and to test on


def real_cases(folder):
    for path in sorted(path for path in folder.iterdir() if (path / "train.csv.gz").exists()):
        market = Market.read(path)
        train, test = (list(read_log(path / f"{n}.csv.gz", market)) for n in ("train", "test"))
        yield market, train, test


def visits_case(seed):
    market = replace(advertising(600, seed, impressions=500, daily=True), name="visits")
    days = list(draw_log(market, sum(VISIT_DAYS), seed, visits=True))
    return market, days[: VISIT_DAYS[0]], days[VISIT_DAYS[0] :]


def forecast(market, train):
    """The market as `estimate --whole-periods` writes it and `plan` reads it."""
    result = estimate(market, train, whole=True)
    with tempfile.TemporaryDirectory() as folder:
        write_market(result.market, folder, rates=result.rates, history=result.history)
        return Market.read(folder)


def ratios(market, train, test, options):
    """Also the CPU time of planning, over that of planning without the history."""
    market, times_s, scores = forecast(market, train), [], {}
    for name, known in ("auto", market), ("auto, no history", replace(market, history=None)):
        plan(replace(known, rate=known.rate / 50))  # loads the compiled code
        started_s = time.process_time()
        made = plan(known, seed=options.seed)
        times_s.append(time.process_time() - started_s)
        scores[name] = replay(made, test).score.total
    scores["greedy"] = replay(plan(market, "greedy"), test).score.total
    row = {name: score.ratio() for name, score in scores.items()}
    if options.baselines:
        days = days_of(market, train)
        early, late = days[: len(days) * 2 // 3], days[len(days) * 2 // 3 :]
        seen = np.concatenate([day.types[day.types >= 0] for day in early])
        early_rate = np.bincount(seen, minlength=len(market.rate)) / len(early)
        values = compare(market, early_rate, late, days_of(market, test))
        row |= {name: value / scores["auto"].optimum for name, value in values.items()}
    return row, times_s[0] / times_s[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, help="draw the ratios as an SVG file")
    parser.add_argument("--baselines", action=argparse.BooleanOptionalAction, default=True)
    options = parser.parse_args()
    data = os.environ.get("STREAM_MATCHER_DATA")
    if not data:
        print("STREAM_MATCHER_DATA is not set, so there are only generated visits.")
    cases = [*(real_cases(Path(data, "logs")) if data else ()), visits_case(options.seed)]
    results = {case[0].name: ratios(*case, options) for case in cases}
    rows = {name: row for name, (row, _) in results.items()}
    print_table(
        ("log", *rows["visits"], "planning time"),
        [
            (name, *(f"{r:.4f}" for r in row.values()), f"{slower:.2f}")
            for name, (row, slower) in results.items()
        ],
    )
    if options.plot:
        options.plot.write_text(draw_plot(rows), encoding="utf-8")


if __name__ == "__main__":
    main()
