"""`stream-matcher generate`"""

from pathlib import Path

import click

from stream_matcher.cli.output import print_json, say
from stream_matcher.errors import InputError
from stream_matcher.options.common import json_option, seed_option
from stream_matcher.sheets.folder import MARKET_FILES

KINDS = (
    "advertising",
    "publisher",
    "demo",
    "large-edges",
    "small-edges",
    "cycles",
    "lopsided",
    "trickle",
    "coin-flips",
)
_LOG_NAME = "arrivals.csv"


@click.command("generate")
@click.argument("kind", type=click.Choice(KINDS), metavar="KIND")
@click.option(
    "--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="The folder."
)
@click.option("--edges", type=click.IntRange(1), default=3_000, show_default=True, metavar="N")
@click.option(
    "--periods",
    type=click.IntRange(0),
    default=10,
    show_default=True,
    metavar="N",
    help="The length of the log.",
)
@click.option(
    "--impressions",
    type=click.IntRange(1, 10**12),
    metavar="N",
    help="A period's traffic. Default: 4 for each type of advertising, 12,000 for publisher.",
)
@click.option(
    "--campaigns",
    type=click.IntRange(1, 20_000),
    metavar="N",
    help="publisher: the rows of the sheet. Default: 30.",
)
@click.option(
    "--visits",
    is_flag=True,
    help="The log comes in bursts, and its periods differ from each other.",
)
@click.option("--clicks", is_flag=True, help="advertising: offers may fail.")
@click.option("--daily", is_flag=True, help="advertising: periods are days, not numbers.")
@click.option("--force", is_flag=True, help="Replace a market or log that is in the folder.")
@seed_option
@json_option
def command(
    kind: str,
    out: Path,
    edges: int,
    periods: int,
    impressions: int | None,
    campaigns: int | None,
    visits: bool,
    clicks: bool,
    daily: bool,
    force: bool,
    seed: int,
    as_json: bool,
) -> None:
    """Write a generated market, and a log of its traffic as arrivals.csv.

    \b
    KIND is one of:
      advertising               skewed rates, degrees, capacities and weights
      publisher                 a sheet of campaigns, and a log with their attributes
      demo                      fits ew, vw and sm
      large-edges, small-edges  worst cases of ew0, ew-eta and ew
      cycles, lopsided          worst cases of vw
      trickle, coin-flips       worst cases of sm and of sm-uniform
    """
    from dataclasses import replace

    from stream_matcher.evaluation import generate
    from stream_matcher.limits import MAX_IN_VISITS
    from stream_matcher.logs.writing import LogWriter
    from stream_matcher.sheets.writing import write_market

    if kind != "advertising" and (clicks or daily or (impressions and kind != "publisher")):
        raise InputError("--impressions, --clicks and --daily apply only to the kind advertising")
    if kind != "publisher" and campaigns:
        raise InputError("--campaigns applies only to the kind publisher")
    if not force:
        _refuse_to_replace(out)
    rates = None
    if kind == "advertising":
        market = generate.advertising(
            edges, seed, impressions=impressions, clicks=clicks, daily=daily
        )
    elif kind == "publisher":
        market, rates = generate.publisher(
            campaigns or 30, seed, impressions=impressions or 12_000, days=max(1, periods)
        )
    else:
        market = generate.demo(edges, seed) if kind == "demo" else generate.WORST_CASES[kind](edges)
    if visits and market.horizon > MAX_IN_VISITS:
        raise InputError(f"--visits takes at most {MAX_IN_VISITS:,} impressions in a period")
    write_market(replace(market, name=out.absolute().name), out, rates=rates)
    written = 0
    with LogWriter(out / _LOG_NAME, market.settings.attributes) as log:
        for batch in generate.draw_log(market, periods, seed, visits=visits, rates=rates):
            log.write(batch)
            written += len(batch)

    counts = {
        "advertisers": len(market.advertisers),
        "types": len(market.types),
        "edges": len(market.weight),
        "periods": periods,
        "impressions": written,
    }
    if as_json:
        print_json({"market": str(out), "log": str(out / _LOG_NAME), **counts})
    else:
        sizes = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        say(f"Wrote {out} and {out / _LOG_NAME}: {sizes}.")


def _refuse_to_replace(folder: Path) -> None:
    for name in (*MARKET_FILES, "campaigns.csv", _LOG_NAME):
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists: choose another --out, or give --force")
