"""`stream-matcher simulate`"""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_matcher.cli.inputs import check_outputs, file_options
from stream_matcher.cli.output import print_json, print_table, progress_bar, say
from stream_matcher.options.common import backfill_option, json_option, seed_option, setting
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.text import amount, ratio_text

if TYPE_CHECKING:
    from stream_matcher.evaluation.simulate import PolicyResult, Simulation

_REPORT_CHECKPOINTS = 8
_JSON_KEYS = (
    *("policy", "chosen", "value", "optimum", "ratio"),
    *("ci95", "lp_value", "guarantee", "floor"),
)


@click.command("simulate")
@click.argument("market", type=click.Path(path_type=Path))
@setting(
    "--policy",
    "policies",
    metavar="P",
    multiple=True,
    help="One of the policies of `plan`; auto by default. Repeat it to compare several.",
)
@backfill_option
@click.option(
    "--trials",
    type=click.IntRange(1, 10_000_000),
    metavar="N",
    default=200,
    show_default=True,
    help="Periods to draw.",
)
@seed_option
@click.option(
    "--report",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the comparison as an HTML page.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Processes to use. The results do not depend on it.  [default: one for each core]",
)
@json_option
@file_options
def command(
    market: Path,
    policies: tuple[str, ...],
    backfill: bool,
    trials: int,
    seed: int,
    report: Path | None,
    jobs: int | None,
    as_json: bool,
    files: FileOptions,
) -> None:
    """Compare policies on periods drawn from the forecast.

    MARKET is a folder or an edges file. All policies get the same arrivals, and are scored against
    the hindsight optimum of each period.
    """
    from stream_matcher.evaluation.report import render_simulation
    from stream_matcher.evaluation.simulate import simulate
    from stream_matcher.numerics.ahead import usable_cores
    from stream_matcher.planning.planner import DEFAULT_POLICY
    from stream_matcher.sheets.reading import read_market
    from stream_matcher.tables.output import replacing

    check_outputs([report], inputs=[market])
    with replacing(report) if report else nullcontext() as file:  # a bad path fails first
        forecast = read_market(market, files)
        with progress_bar("Simulating", trials) as advance:
            simulation = simulate(
                forecast,
                list(dict.fromkeys(policies)) or [DEFAULT_POLICY],
                trials=trials,
                seed=seed,
                backfill=backfill,
                checkpoints=_REPORT_CHECKPOINTS if report else 1,
                processes=jobs or usable_cores(),
                on_trial=lambda: advance(1),
            )
        if file:
            file.write(render_simulation(simulation))
    if as_json:
        results = [{key: getattr(each, key) for key in _JSON_KEYS} for each in simulation.results]
        print_json({"market": forecast.name, "trials": trials, "seed": seed, "results": results})
    else:
        _print(simulation)


def _print(simulation: "Simulation") -> None:
    market = simulation.market
    say(
        f"{market.name}: means of {simulation.trials:,} periods of {market.horizon:,} impressions",
        "",
    )
    headers = ("policy", "value", "optimum", "ratio", "95%", "LP value", "floor")
    print_table(headers, map(_row, simulation.results))


def _row(result: "PolicyResult") -> list[str]:
    return [
        result.policy + ("" if result.chosen == result.policy else f" ({result.chosen})"),
        amount(result.value),
        amount(result.optimum),
        ratio_text(result.ratio),
        "" if result.ci95 is None else f"± {result.ci95:.4f}",
        amount(result.lp_value),
        f"{result.floor:.4g}" if result.floor else "",
    ]
