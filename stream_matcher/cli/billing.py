"""`stream-matcher billing`"""

import logging
import re
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_matcher.cli.output import print_json, print_table, progress_bar, say
from stream_matcher.errors import InputError
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import json_option, setting
from stream_matcher.service.connection import Connection
from stream_matcher.tables.cells.ids import escape
from stream_matcher.tables.output import write_table

if TYPE_CHECKING:
    from stream_matcher.service.client.billing import Bill

_MAX_PRINTED_ROWS = 2000

logger = logging.getLogger(__name__)


def _date(_: click.Context, __: click.Parameter, text: str | None) -> date | None:
    if text is None:
        return None
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        with suppress(ValueError):
            return date.fromisoformat(text)
    raise click.BadParameter(f"{text!r} is not a date such as 2026-03-31")


@click.command("billing")
@setting("--market", required=True, metavar="NAME", help="The market to bill.")
@click.option("--from", "first", metavar="DATE", callback=_date, help="The first day to count.")
@click.option("--to", "last", metavar="DATE", callback=_date, help="The last day to count.")
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="Write the rows as CSV."
)
@json_option
@broker_options(required=True)
def command(
    market: str,
    first: date | None,
    last: date | None,
    out: Path | None,
    as_json: bool,
    connection: Connection,
) -> None:
    """Add up a market's matches and their value, by day and advertiser."""
    from stream_matcher.service.client.billing import BillRow, read_bill

    first, last = first or date.min, last or date.max
    if last < first:
        raise InputError(f"--to {last} is before --from {first}")
    with progress_bar(f"Adding up {market}", 1) as advance:
        bill = read_bill(connection, market, first, last, advance)
    if bill.cut_through:
        logger.warning(
            "Kafka's retention has cut into the range: the days up to and including %s may lack "
            "matches. Bill those from a copy of the topics, or give a later --from",
            bill.cut_through,
        )
    if out:
        rows = (row._replace(advertiser=escape(row.advertiser)) for row in bill.rows)
        write_table(out, [BillRow._fields, *rows])
    if as_json:
        print_json({"market": market} | _as_json(bill))
    else:
        _print(bill, out)


def _as_json(bill: "Bill") -> dict[str, object]:
    return {
        "rows": [
            row._asdict() | {"date": str(row.date), "value": float(row.value)} for row in bill.rows
        ],
        "complete": bill.cut_through is None,
        "cut_through": bill.cut_through and str(bill.cut_through),
        "pending_offers": bill.pending_offers,
    }


def _print(bill: "Bill", out: Path | None) -> None:
    values = [row.value for row in bill.rows]
    digits = max([2, *(len(f"{value:f}".partition(".")[2]) for value in values)])
    if out:
        say(f"Wrote {len(bill.rows):,} rows to {out}.")
    elif bill.rows:
        cells = (
            (str(day), advertiser, f"{matches:,}", f"{value:,.{digits}f}")
            for day, advertiser, matches, value in bill.rows[:_MAX_PRINTED_ROWS]
        )
        print_table(("Date", "Advertiser", "Matches", "Value"), cells)
        if len(bill.rows) > _MAX_PRINTED_ROWS:
            say(f"and {len(bill.rows) - _MAX_PRINTED_ROWS:,} more, which --out and --json list")
    matches = sum(row.matches for row in bill.rows)
    say(f"In all: {matches:,} matches, with a value of {sum(values):,.{digits}f}.")
    if bill.pending_offers:
        say(f"Offers that are still pending, and may add to this: {bill.pending_offers:,}")
