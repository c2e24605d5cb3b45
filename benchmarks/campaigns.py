"""What `auto` earns on campaigns and on keyword auctions, and what a large sheet costs.

python -m benchmarks.campaigns [flights] [adwords] [scale] [--seeds N]
"""

import argparse
import csv
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.baselines import Arena, days_of, msvv
from benchmarks.processes import COMMAND, measure
from benchmarks.real_logs import forecast
from stream_matcher import Market, plan
from stream_matcher.cli.output import print_table
from stream_matcher.evaluation.generate import adwords, draw_log, publisher
from stream_matcher.evaluation.replay import replay

SCALE_VALUES = {"country": 60, "device": 3, "browser": 6, "section": 20, "age": 6, "site": 10_000}
SCALE_CAMPAIGNS, SCALE_ROWS, SCALE_DAYS = 2000, 1_000_000, 10


def ratio(market, policy, log):
    return replay(plan(market, policy), log).score.total.ratio()


def flights(options):
    """Thirty campaigns, one plan, ten days. The forecast is from another ten days."""
    rows = []
    for seed in range(options.seeds):
        market, rates = publisher(seed=seed)
        train, test = (list(draw_log(market, 10, seed + n, rates=rates)) for n in (100, 200))
        market = forecast(market, train)
        rows.append(
            (str(seed), *(f"{ratio(market, p, test):.4f}" for p in ("auto", "greedy", "sm")))
        )
    print_table(("seed", "auto", "greedy", "sm"), rows)


def keywords(options):
    """The forecast is from one earlier period. In the second case each rate is then off."""
    rows = []
    for seed in range(options.seeds):
        truth = adwords(seed=seed)
        market = forecast(truth, draw_log(truth, 1, seed + 100))
        auto, greedy = plan(market), plan(market, "greedy")
        for sigma in 0, 0.5:
            rate = truth.rate * np.random.default_rng(seed).lognormal(0, sigma, len(truth.rate))
            real = replace(truth, rate=rate * truth.rate.sum() / rate.sum())
            test = list(draw_log(real, 1, seed + 200))
            ours, theirs = (replay(made, test).score.total for made in (auto, greedy))
            rival = msvv(Arena(market), days_of(market, test)) / ours.optimum
            rows.append(
                (
                    str(seed),
                    str(sigma),
                    *(f"{r:.4f}" for r in (ours.ratio(), rival, theirs.ratio())),
                )
            )
    print_table(("seed", "σ", "auto", "MSVV", "greedy"), rows)


def scale(_):
    """`estimate` and `plan` on a large sheet, against a plain market with as many edges."""
    with tempfile.TemporaryDirectory() as scratch:
        sheet, plain = Path(scratch, "sheet"), Path(scratch, "plain")
        _write_large_sheet(sheet)
        _run("plan", "examples/campaigns")  # fills the cache of compiled code
        ours = _estimate_and_plan(sheet)
        edges = len(Market.read(sheet / "forecast").weight)
        size = (
            f"--edges={edges}",
            f"--impressions={SCALE_ROWS // SCALE_DAYS}",
            f"--periods={SCALE_DAYS}",
        )
        _run("generate", "advertising", "--daily", *size, "--out", plain)
        theirs = _estimate_and_plan(plain)
    print(f"the sheet: {ours[0]:.1f} CPU s and {ours[1]:.0f} MB, on {edges:,} edges")
    print(f"the plain market: {theirs[0]:.1f} CPU s and {theirs[1]:.0f} MB")
    print(f"time: {ours[0] / theirs[0]:.2f} times")


def _write_large_sheet(folder):
    rng = np.random.default_rng(0)
    folder.mkdir()
    shares = {name: 1 / np.arange(1, count + 1) for name, count in SCALE_VALUES.items()}

    def values(name, size):
        return rng.choice(len(shares[name]), size, p=shares[name] / shares[name].sum())

    def rule(name):
        chosen = values(name, rng.integers(1, 50 if name == "site" else 3))
        return "|".join(f"v{n}" for n in set(chosen.tolist())) * (rng.random() < 0.5)

    (folder / "market.toml").write_text(f'period = "1d"\nattributes = {list(SCALE_VALUES)}\n')
    with (folder / "campaigns.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["advertiser", *SCALE_VALUES, "cpm", "total_budget", "start", "end"])
        for number in range(SCALE_CAMPAIGNS):
            cpm, start = round(rng.lognormal(1.5, 0.5), 2), rng.integers(1, SCALE_DAYS - 1)
            days = [f"2026-03-{day:02}" for day in (start, rng.integers(start, SCALE_DAYS + 1))]
            budget = round(cpm * rng.lognormal(0, 1) * SCALE_ROWS / SCALE_CAMPAIGNS / 2000, 2)
            writer.writerow([f"c{number}", *map(rule, SCALE_VALUES), cpm, budget, *days])
    times_s = 1772323200 + np.arange(SCALE_ROWS) * SCALE_DAYS * 86400 // SCALE_ROWS
    columns = [[f"v{n}" for n in values(name, SCALE_ROWS).tolist()] for name in SCALE_VALUES]
    with (folder / "arrivals.csv").open("w", newline="") as file:
        rows = zip(
            np.datetime_as_string(times_s.astype("datetime64[s]"), timezone="UTC"),
            *columns,
            strict=True,
        )
        csv.writer(file).writerows([["time", *SCALE_VALUES], *rows])


def _estimate_and_plan(folder):
    first = _run("estimate", folder, folder / "arrivals.csv", "--out", folder / "forecast")
    second = _run("plan", folder / "forecast", "--out", folder / "plan")
    return first[0] + second[0], max(first[1], second[1])


def _run(*arguments):
    return measure(*COMMAND, *arguments)


def main():
    parts = {"flights": flights, "adwords": keywords, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    if not parts.keys() >= set(options.parts):
        parser.error(f"the parts are {', '.join(parts)}")
    for name in options.parts or parts:
        print(f"\n== {name}")
        parts[name](options)


if __name__ == "__main__":
    main()
