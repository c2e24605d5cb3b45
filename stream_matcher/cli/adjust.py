"""`stream-matcher adjust`"""

import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_matcher.cli.inputs import file_options
from stream_matcher.cli.output import MAX_PRINTED_ADVERTISERS, print_json, print_table, say
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import json_option, setting
from stream_matcher.service.connection import Connection
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.text import amount, several

if TYPE_CHECKING:
    from stream_matcher.matching.state.adjustments import Spend

Spent = Mapping[str, tuple[int, int]]  # each flight's matches and money

log = logging.getLogger(__name__)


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
    from stream_matcher.service.client.adjust import adjust
    from stream_matcher.sheets.spend_table import read_spends

    spends = read_spends(table, files, may_lower=lower)
    before, _ = _read_spent(connection, market)
    is_applied = adjust(connection, market, spends)
    rows = []
    if is_applied:
        after, held = _read_spent(connection, market)
        _warn(spends, before, after, held)
        rows = [_row(name, after[name]) for name in spends if name in after]
    else:
        log.warning(
            "no worker was seen to apply the adjustment. Kafka has it, so do not send it again. It "
            "takes effect if %r has a plan when a worker comes to it, as `status` will show",
            market,
        )
    if as_json:
        print_json({"market": market, "applied": is_applied, "advertisers": rows})
    elif is_applied:
        _print(market, rows)


def _read_spent(connection: Connection, market: str) -> tuple[Spent, list[str]]:
    """With the flights that take nothing, since their spend toward a total is unknown."""
    from stream_matcher.market.limits import TOTALS
    from stream_matcher.matching.progress import has_unknown_spend
    from stream_matcher.service.client.live import read_live_market
    from stream_matcher.service.opening import TopicForbidden

    live = None
    with suppress(TopicForbidden):  # such a login may still publish, and so adjust
        live = read_live_market(connection, market)
    if live is None or live.allocator is None or live.allocator.plan.market.limits.is_plain:
        return {}, []
    sheet, ledger = live.allocator.plan.market, live.allocator.engine.ledger
    totals, is_held = ledger.by_limit(ledger.used)[TOTALS], has_unknown_spend(sheet, ledger)
    spent = {name: tuple(totals[:, index].tolist()) for name, index in sheet.flights.items()}
    return spent, [name for name, index in sheet.flights.items() if is_held[index]]


def _warn(spends: Mapping[str, "Spend"], before: Spent, after: Spent, held: list[str]) -> None:
    def is_kept(name: str, spend: "Spend") -> bool:
        made = spend.over(*before[name]) if name in before else (spend.matches, spend.money)
        pairs = zip((spend.matches, spend.money), made, strict=True)
        return any(given not in (None, own) for given, own in pairs)

    warnings = {
        "the live spend of %s is above the table's, and stays. To lower it, pass --lower": [
            name for name, spend in spends.items() if is_kept(name, spend)
        ],
        "the plan has no flight of %s, so that spend goes to the id's next one": [
            name for name in spends if name not in after
        ],
        "the spend of %s toward a total is still unknown, so it takes nothing": held,
    }
    for text, names in warnings.items():
        if names:
            log.warning(text, several(names))


def _row(name: str, spent: tuple[int, int]) -> dict[str, Any]:
    from stream_matcher.market.limits import UNKNOWN_SPEND
    from stream_matcher.market.money import in_currency

    matches, money = (None if figure >= UNKNOWN_SPEND else figure for figure in spent)
    value = None if money is None else float(in_currency(money))
    return {"advertiser": name, "total_matches": matches, "total_value": value}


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
    if len(rows) > len(cells):
        say(f"and {len(rows) - len(cells):,} more, which --json lists")
