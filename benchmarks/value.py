"""What `auto` and `price` earn, and what they cost.

    STREAM_MATCHER_DATA=FOLDER python -m benchmarks.value [PART]... [--seed N]

The parts are `ratios`, `forecasts`, `planning` and `decisions`; the default is all of them.
docs/reference/data.md says how to build the folder of real markets.
"""

import argparse
import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.planning import cpu_s, in_own_process, planning_s, scipy_s, time_and_memory
from stream_matcher import Market, Plan, plan
from stream_matcher.cli.output import print_table
from stream_matcher.evaluation.generate import advertising, demo
from stream_matcher.evaluation.optimum import Hindsight
from stream_matcher.evaluation.simulate import simulate
from stream_matcher.market.impressions import Impressions
from stream_matcher.market.limits import Limits
from stream_matcher.market.model import Settings
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.numerics.ahead import usable_cores
from stream_matcher.numerics.coded import Coded
from stream_matcher.planning.planner import Planner
from stream_matcher.planning.playing import Player
from stream_matcher.planning.traffic import draw_traffic, draw_types, type_indices
from stream_matcher.times.grammar import DAY_MS

# Market, multiple of its rates and capacities, trials, and the best of the 16 algorithms in Huang,
# Lee, Lu and Shu, Online Matching Meets Sampling Without Replacement (arXiv 2410.06868).
RATIO_CASES = (
    ("hi-tech", 1, 4000, 0.955),
    ("caltech36", 1, 400, 0.929),
    ("ce-gn", 1, 200, 0.984),
    ("beause", 1, 200, 0.962),
    ("gmission", 1, 200, None),
    ("gmission-stochastic", 1, 250, None),
    ("gmission", 20, 50, None),
)
FORECAST_PERIODS = 40
DECISIONS, BATCH, PYTHON_DECISIONS, REPEATS = 200_000, 8192, 50_000, 9
MILLION = 1_000_000


def data_folder() -> Path:
    return Path(os.environ["STREAM_MATCHER_DATA"])


def real_market(name: str, multiple: int = 1) -> Market:
    market = Market.read(data_folder() / name)
    label = name if multiple == 1 else f"{name} × {multiple}"
    return replace(
        market,
        name=label,
        rate=market.rate * multiple,
        limits=Limits.of(len(market.capacity), market.capacity * multiple),
    )


def ratios(options: argparse.Namespace) -> None:
    rows = []
    for name, multiple, trials, published in RATIO_CASES:
        market = real_market(name, multiple)
        auto, greedy, paper = simulate(
            market=market,
            policies=["auto", "greedy", "paper"],
            trials=trials,
            seed=options.seed,
            processes=usable_cores(),
        ).results
        rows.append(
            (
                market.name,
                f"{auto.ratio:.4f} ± {auto.ci95:.4f}",
                str(published or ""),
                f"{greedy.ratio:.3f}",
                f"{paper.ratio:.3f} {paper.chosen}",
                f"{auto.floor:.4g}",
            )
        )
    print_table(("market", "auto", "published", "greedy", "paper", "floor"), rows)


def forecasts(options: argparse.Namespace) -> None:
    market = replace(real_market("gmission"), settings=Settings(period_ms=DAY_MS))
    profiles = {"none": np.zeros(0), "flat": np.full(24, 1 / 24), "swing": daily_swing(0)}
    plans = {
        name: plan(replace(market, profile=profile), seed=options.seed)
        for name, profile in profiles.items()
    }
    greedy = plan(market, "greedy")
    hindsight = Hindsight(market)
    optimum_of = cache(lambda arrived: hindsight.optimum(np.array(arrived)))  # cases share draws
    score = partial(ratios_under, optimum_of=optimum_of, seed=options.seed)
    cases = []
    for name, profile in profiles.items():
        for volume in (0.65, 0.8, 1.0, 1.2, 1.4):
            truth = replace(market, rate=market.rate * volume, profile=profile)
            cases.append((name, f"volume × {volume}", truth, 0.0))
        cases.append((name, "rates off, σ = 0.5", replace(market, profile=profile), 0.5))
    for hour in (0, 6, 12, 18):
        truth = replace(market, profile=daily_swing(hour))
        cases.append(("none", f"swing, peak at {hour}:00", truth, 0.0))
    print_table(
        ("plan's profile", "real traffic", "auto", "greedy"),
        [
            (name, label, *score([plans[name], greedy], truth, sigma))
            for name, label, truth, sigma in cases
        ],
    )


def daily_swing(peak_hour: int) -> np.ndarray:
    return (1 + 0.6 * np.cos((np.arange(24) + 0.5 - peak_hour) * 2 * np.pi / 24)) / 24


def ratios_under(
    plans: list[Plan], truth: Market, sigma: float, optimum_of: Callable, seed: int
) -> list[str]:
    """Each period, the true rates are also off by lognormal factors that keep their total.

    The first period is not scored, since in it nothing is known yet of the real volume.
    """
    rng, player = np.random.default_rng(seed), Player.of_trials(plans)
    values, optimum = np.zeros(len(plans)), 0.0
    for period in range(1 + FORECAST_PERIODS):
        rate = truth.rate * rng.lognormal(0, sigma, len(truth.rate))
        real = replace(truth, rate=rate * truth.rate.sum() / rate.sum())
        (batch,) = draw_traffic(real, range(period, period + 1), rng)
        earned = [decided.value.sum() for decided in player.play(batch)]
        if period:
            values += earned
            optimum += optimum_of(tuple(np.bincount(type_indices(batch), minlength=len(rate))))
    return [f"{value / optimum:.3f}" for value in values]


def planning(_: argparse.Namespace) -> None:
    auto_s = planning_s(real_market("gmission"), "auto", repeats=1)
    theirs_s, is_cut_off = scipy_s(data_folder() / "gmission", limit_s=3 * auto_s)
    print(f"gmission: auto {auto_s:.1f} s, SciPy {'over ' * is_cut_off}{theirs_s:.1f} s")
    for daily in (False, True):
        make = partial(advertising, daily=daily)
        ew_s, _ = in_own_process(time_and_memory, make, MILLION, "ew")
        auto_s, auto_mb = in_own_process(time_and_memory, make, MILLION, "auto")
        print(
            f"a million edges{', daily' * daily}: auto {auto_s:.1f} s in {auto_mb:.0f} MB, "
            f"ew {ew_s:.1f} s: {auto_s / ew_s:.1f} times"
        )


def decisions(options: argparse.Namespace) -> None:
    markets = [real_market("gmission"), real_market("caltech36"), real_market("gmission", 20)]
    for market in (*markets, advertising(MILLION), demo(MILLION)):
        planner, rng = Planner(market), np.random.default_rng(options.seed)
        types = draw_types(market, (math.ceil(DECISIONS / market.horizon), market.horizon), rng)
        runs = {"Python, plain": python_greedy(market, types, stops_early=False)}
        runs["Python, sorted"] = python_greedy(market, types, stops_early=True)
        for policy in ("greedy", "price", "ew", "vw", "sm"):
            if policy in planner.fitting():
                runs[policy] = compiled_loop(planner.plan(policy), types)
        # Taking turns and keeping the best of each shields the ratios from a noisy machine.
        best = np.min([[run() for run in runs.values()] for _ in range(REPEATS)], axis=0)
        plain, presorted, greedy = best[:3]
        print(f"\n{market.name}, {len(market.weight):,} edges")
        print_table(
            ("loop", "ns", "cost over greedy", "speed over plain", "over sorted"),
            [
                (
                    name,
                    f"{s * 1e9:.0f}",
                    *(f"{x:.1f}" for x in (s / greedy, plain / s, presorted / s)),
                )
                for name, s in zip(runs, best, strict=True)
            ],
        )


def compiled_loop(made: Plan, types: np.ndarray) -> Callable[[], float]:
    """A function that gives the CPU seconds of one decision, in batches as the worker has them."""
    periods = np.repeat(np.arange(len(types)), types.shape[1])

    def decide(engine: Engine) -> None:
        for first in range(0, types.size, BATCH):
            batch = slice(first, first + BATCH)
            drawn = Coded(made.market.types, types.ravel()[batch])
            engine.decide(Impressions.of(drawn, period=periods[batch]))

    return lambda: cpu_s(decide, Engine(made)) / types.size


def python_greedy(market: Market, types: np.ndarray, stops_early: bool) -> Callable[[], float]:
    """Greedy on lists, with no random ties. Edges are sorted, so it can stop at a free one."""
    edges = list(zip(market.edge_advertiser.tolist(), market.weight.tolist(), strict=True))
    starts = market.type_start.tolist()
    neighbours = [edges[starts[v] : starts[v + 1]] for v in range(len(market.types))]
    periods = types[: math.ceil(PYTHON_DECISIONS / market.horizon)].tolist()

    def decide() -> None:
        for period in periods:
            left, chosen = market.capacity.tolist(), []
            for arrival in period:
                best, best_weight = None, 0.0
                for advertiser, weight in neighbours[arrival]:
                    if left[advertiser] > 0 and weight > best_weight:
                        best, best_weight = advertiser, weight
                        if stops_early:
                            break
                if best is not None:
                    left[best] -= 1
                chosen.append(best)

    return lambda: cpu_s(decide) / (len(periods) * market.horizon)


def main() -> None:
    parts = {part.__name__: part for part in (ratios, forecasts, planning, decisions)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not parts.keys() >= set(options.parts):
        parser.error(f"the parts are {', '.join(parts)}")
    if not os.environ.get("STREAM_MATCHER_DATA"):
        parser.error("set STREAM_MATCHER_DATA to the folder of real markets")
    for name in options.parts or parts:
        print(f"\n== {name}")
        parts[name](options)


if __name__ == "__main__":
    main()
