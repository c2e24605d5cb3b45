"""`stream-matcher record`"""

import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import NumberRange, json_option, setting
from stream_matcher.service.connection import Connection

if TYPE_CHECKING:
    from stream_matcher.market.impressions import Impressions


@click.command("record")
@setting("--market", required=True, metavar="NAME", help="The market to record.")
@click.option(
    "--out",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The log to write: .csv or .jsonl, with .gz to compress.",
)
@click.option("--from-now", is_flag=True, help="Leave out what Kafka already holds.")
@click.option("--follow", is_flag=True, help="Go on until Ctrl-C, however quiet the market is.")
@click.option(
    "--idle",
    type=NumberRange(0),
    default=10,
    show_default=True,
    metavar="SECONDS",
    help="Stop after this long with no impression. 0 stops on catching up.",
)
@json_option
@broker_options(required=True)
def command(
    market: str,
    out: Path,
    from_now: bool,
    follow: bool,
    idle: float,
    as_json: bool,
    connection: Connection,
) -> None:
    """Save a market's live impressions as a log, in the order decided."""
    from stream_matcher.cli.output import print_json, progress_bar
    from stream_matcher.logs.writing import LogWriter
    from stream_matcher.service.client.record import find_decisions, record

    start = find_decisions(connection, market, from_now=from_now)  # before the file is emptied
    count = 0
    with LogWriter(out) as writer, progress_bar(f"Recording {market}", None) as advance:

        def write(batch: "Impressions") -> None:
            nonlocal count
            writer.write(batch)
            count += len(batch)
            advance(len(batch))

        record(connection, market, start, write, math.inf if follow else idle)
    if not count:
        logging.getLogger(__name__).warning("no impression of %r was decided under a plan", market)
    if as_json:
        print_json({"market": market, "impressions": count, "out": str(out)})
    else:
        click.echo(f"Recorded {count:,} impressions of {market} in {out}.")
