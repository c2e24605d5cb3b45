"""The commands that act on a running cluster: `check`, `status`, `record` and `retire`."""

import logging
import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_matcher.cli.output import (
    MAX_PRINTED_ADVERTISERS,
    print_json,
    print_table,
    progress_bar,
    say,
    say_how_many_more,
)
from stream_matcher.errors import InputError, ServiceError
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import NumberRange, json_option, setting
from stream_matcher.service.connection import Connection
from stream_matcher.tables.output import write_table
from stream_matcher.tables.text import amount

if TYPE_CHECKING:
    from stream_matcher.market.impressions import Impressions


@click.command("check")
@json_option
@broker_options(required=True)
def check_command(as_json: bool, connection: Connection) -> None:
    """Say whether a Kafka cluster is fit, and change nothing."""
    from stream_matcher.service.check import check_cluster
    from stream_matcher.service.requirements import Level

    findings = check_cluster(connection)
    problems = sum(finding.level is Level.PROBLEM for finding in findings)
    if as_json:
        print_json({"fit": not problems, "findings": list(map(asdict, findings))})
    else:
        for finding in findings:
            say(f"{finding.level}: {finding}")
        verdict = f"not fit: {problems} problem{'s' * (problems > 1)}" if problems else "fit"
        say(f"The cluster is {verdict}.")
    click.get_current_context().exit(1 if problems else 0)


@click.command("status")
@click.option("--market", metavar="NAME", help="Show only this market.")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write each flight's spend as CSV, for adjust.",
)
@json_option
@broker_options(required=True)
def status_command(
    market: str | None, out: Path | None, as_json: bool, connection: Connection
) -> None:
    """Show each market's plan and spend, and why a campaign is behind."""
    from stream_matcher.service.client.live import read_live_markets, read_loss_ms
    from stream_matcher.service.client.status import describe, spend_table

    live = sorted(read_live_markets(connection, market), key=lambda each: each.name)
    if market is not None and not live:
        loss = " since Kafka lost its shard's state" * bool(read_loss_ms(connection, market))
        raise ServiceError(f"no worker has taken a plan for the market {market!r}{loss}")
    if out and len(live) != 1:
        raise InputError(f"--out is for one market, and there are {len(live)}: give --market")
    if out:
        write_table(out, spend_table(live[0]))
    markets = list(map(describe, live))
    if as_json:
        advertisers = [row for each in markets for row in each.pop("advertisers")]
        print_json({"markets": markets, "advertisers": advertisers})
        return
    for index, each in enumerate(markets):
        say(*[""] * bool(index), *_heading(each), "")
        _print_advertisers(each["advertisers"])
        _print_causes(each["advertisers"])
    if out:
        say("", f"Wrote each flight's spend to {out}.")
    if not markets:
        say("No worker has taken a plan yet.")


def _heading(market: dict[str, Any]) -> list[str]:
    plan = f"{market['market']}: plan {market['plan']} ({market['policy'] or 'unreadable'})"
    if market["period"] is None:
        return [f"{plan}, published {market['published']}. No impression has come yet."]
    return [
        f"{plan}, published {market['published']}",
        f"Period {market['period']}: {market['impressions']:,} impressions, "
        f"a value of {amount(market['value'])}, {market['pending_offers']:,} offers pending",
    ]


def _print_advertisers(advertisers: list[dict[str, Any]]) -> None:
    def against(row: dict[str, Any], figure: str, limit: str) -> str:
        show = amount if "budget" in limit else "{:,}".format
        if row[limit] is None:
            return "" if row[figure] is None or "total" in limit else show(row[figure])
        return f"{'unknown' if row[figure] is None else show(row[figure])} of {show(row[limit])}"

    largest = sorted(advertisers, key=lambda row: (-(row["total_value"] or 0), -row["matches"]))
    rows = largest[:MAX_PRINTED_ADVERTISERS]
    columns = {
        "Advertiser": [row["advertiser"] for row in rows],
        "Matches": [against(row, "matches", "capacity") for row in rows],
        "Value": [against(row, "value", "budget") for row in rows],
        "Flight's matches": [against(row, "total_matches", "total_capacity") for row in rows],
        "Flight's value": [against(row, "total_value", "total_budget") for row in rows],
        "Pace": ["" if row["pace"] is None else _percent(row["pace"]) for row in rows],
    }
    shown = {title: cells for title, cells in columns.items() if any(cells)}
    print_table(list(shown), zip(*shown.values(), strict=True))
    say_how_many_more(len(largest))


def _percent(pace: float) -> str:
    """Only a campaign on schedule reads 100%."""
    return f"{min(pace, 0.99) if pace < 1 else pace:.0%}"


def _print_causes(advertisers: list[dict[str, Any]]) -> None:
    behind = sorted((row for row in advertisers if row["cause"]), key=lambda row: row["pace"] or 0)
    lines = [
        f"{row['advertiser']} is {'stopped' if row['pace'] is None else 'behind'}: {row['detail']}."
        for row in behind[:MAX_PRINTED_ADVERTISERS]
    ]
    if lines:
        say("", *lines)
    say_how_many_more(len(behind))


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
def record_command(
    market: str,
    out: Path,
    from_now: bool,
    follow: bool,
    idle: float,
    as_json: bool,
    connection: Connection,
) -> None:
    """Save a market's live impressions as a log, in the order decided."""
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
        say(f"Recorded {count:,} impressions of {market} in {out}.")


@click.command("retire")
@click.argument("name")
@json_option
@broker_options(required=True)
def retire_command(name: str, as_json: bool, connection: Connection) -> None:
    """Remove a market's plan, state and metrics."""
    from stream_matcher.service.client.publish import retire

    if not name:  # as from a shell variable that is not set
        raise InputError("the market's NAME is empty")
    retire(connection, name)
    if as_json:
        print_json({"market": name, "retired": True})
    else:
        say(f"Retired {name}: from now on its impressions get no_plan.")
