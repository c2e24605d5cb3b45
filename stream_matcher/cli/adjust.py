"""`stream-matcher adjust`"""

from pathlib import Path
from typing import Any

import click

from stream_matcher.cli.inputs import file_options
from stream_matcher.cli.output import (
    MAX_PRINTED_ADVERTISERS,
    print_json,
    print_table,
    say,
    say_how_many_more,
)
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import json_option, setting
from stream_matcher.service.connection import Connection
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.text import amount


@click.command("adjust")
@click.argument("table", metavar="FILE", type=click.Path(path_type=Path))
@setting("--market", required=True, metavar="NAME", help="The market whose spend to set.")
@click.option("--lower", is_flag=True, help="Also set a spend that is below the live one.")
@json_option
@broker_options(required=True)
@file_options
def command(
    table: Path, market: str, lower: bool, as_json: bool, connection: Connection, files: FileOptions
) -> None:
    """Set what flights have spent toward their totals.

    FILE is a table of advertiser, and total_value, total_matches or both.
    """
    from stream_matcher.market.amounts import spend_as_json
    from stream_matcher.service.client.adjust import adjust_and_report
    from stream_matcher.sheets.spend_table import read_spends

    after = adjust_and_report(connection, market, read_spends(table, files, may_lower=lower))
    rows = [
        {"advertiser": name, **spend_as_json(spent, prefix="total_")}
        for name, spent in (after or {}).items()
    ]
    if as_json:
        print_json({"market": market, "applied": after is not None, "advertisers": rows})
    elif after is not None:
        _print(market, rows)


def _print(market: str, rows: list[dict[str, Any]]) -> None:
    say(f"Adjusted {market}.")
    cells = [
        (
            row["advertiser"],
            "unknown" if row["total_matches"] is None else f"{row['total_matches']:,}",
            "unknown" if row["total_value"] is None else amount(row["total_value"]),
        )
        for row in rows[:MAX_PRINTED_ADVERTISERS]
    ]
    if cells:
        say("")
        print_table(("Advertiser", "Flight's matches", "Flight's value"), cells)
    say_how_many_more(len(rows))
