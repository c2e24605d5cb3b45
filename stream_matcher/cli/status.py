"""`stream-matcher status`"""

from typing import Any

import click

from stream_matcher.errors import ServiceError
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import json_option
from stream_matcher.service.connection import Connection


@click.command("status")
@click.option("--market", metavar="NAME", help="Show only this market.")
@json_option
@broker_options(required=True)
def command(market: str | None, as_json: bool, connection: Connection) -> None:
    """Show each market's plan and period, and its advertisers' spend."""
    from stream_matcher.cli.output import print_json
    from stream_matcher.service.client.status import read_status

    markets = read_status(connection, market)
    if market is not None and not markets:
        raise ServiceError(f"no worker has taken a plan for the market {market!r}")
    if as_json:
        advertisers = [row for each in markets for row in each.pop("advertisers")]
        print_json({"markets": markets, "advertisers": advertisers})
        return
    for index, each in enumerate(markets):
        click.echo("\n" * bool(index) + _heading(each))
        _print_advertisers(each["advertisers"])
    if not markets:
        click.echo("No worker has taken a plan yet.")


def _heading(market: dict[str, Any]) -> str:
    from stream_matcher.market.amounts import amount

    plan = f"{market['market']}: plan {market['plan']} ({market['policy'] or 'unreadable'})"
    if market["period"] is None:
        return f"{plan}, published {market['published']}. No impression has come yet.\n"
    return (
        f"{plan}, published {market['published']}\nPeriod {market['period']}: "
        f"{market['impressions']:,} impressions, a value of {amount(market['value'])}, "
        f"{market['pending_offers']:,} offers pending\n"
    )


def _print_advertisers(advertisers: list[dict[str, Any]]) -> None:
    from stream_matcher.cli.output import MAX_PRINTED_ADVERTISERS, print_table
    from stream_matcher.market.amounts import amount

    def against(row: dict[str, Any], figure: str, limit: str) -> str:
        show = amount if "budget" in limit else "{:,}".format
        if row[limit] is None:
            return "" if row[figure] is None or "total" in limit else show(row[figure])
        return f"{show(row[figure])} of {show(row[limit])}"

    largest = sorted(advertisers, key=lambda row: (-(row["total_value"] or 0), -row["matches"]))
    rows = largest[:MAX_PRINTED_ADVERTISERS]
    columns = {
        "Advertiser": [row["advertiser"] for row in rows],
        "Matches": [against(row, "matches", "capacity") for row in rows],
        "Value": [against(row, "value", "budget") for row in rows],
        "Flight's matches": [against(row, "total_matches", "total_capacity") for row in rows],
        "Flight's value": [against(row, "total_value", "total_budget") for row in rows],
        "Pace": ["" if row["pace"] is None else f"{row['pace']:.0%}" for row in rows],
    }
    shown = {title: cells for title, cells in columns.items() if any(cells)}
    print_table(list(shown), zip(*shown.values(), strict=True))
    if len(largest) > len(rows):
        click.echo(f"and {len(largest) - len(rows):,} more, which --json lists")
