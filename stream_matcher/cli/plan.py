"""`stream-matcher plan`"""

import logging
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_matcher.cli.inputs import check_outputs, file_options, load_or_plan
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import (
    backfill_option,
    json_option,
    policy_option,
    seed_option,
    setting,
)
from stream_matcher.service.connection import Connection
from stream_matcher.tables.options import FileOptions

if TYPE_CHECKING:
    from stream_matcher.evaluation.revision import StatusQuo
    from stream_matcher.market.model import Market
    from stream_matcher.matching.plan.model import Plan


@click.command("plan")
@click.argument("market", type=click.Path(path_type=Path))
@policy_option
@backfill_option
@seed_option
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="Write the plan to this file."
)
@setting("--name", metavar="NAME", help="Replaces the market's own name.")
@click.option(
    "--dry-run", is_flag=True, help="Show what the plan would change at --broker. Publish nothing."
)
@json_option
@broker_options(required=False)
@file_options
def command(
    market: Path,
    policy: str | None,
    backfill: bool,
    seed: int,
    out: Path | None,
    name: str | None,
    dry_run: bool,
    as_json: bool,
    connection: Connection | None,
    files: FileOptions,
) -> None:
    """Plan a market, and write or publish the plan.

    MARKET is a folder, an edges file, or a file from `plan --out`.
    """
    from stream_matcher.cli.plan_report import report_plan
    from stream_matcher.matching.plan.file import encode_plan
    from stream_matcher.matching.plan.model import renamed
    from stream_matcher.sheets.settings_file import check_market_name
    from stream_matcher.tables.output import replacing

    if dry_run and not connection:
        raise click.UsageError("--dry-run compares the plan with a live market: give --broker")
    if name is not None:
        check_market_name(name)
    check_outputs([out], inputs=[market])

    @cache
    def status_quo_of(market_name: str) -> "StatusQuo | None":
        if not connection:
            return None
        from stream_matcher.service.client.status_quo import read_status_quo

        return read_status_quo(connection, market_name)

    def as_it_stands(sheet: "Market") -> "Market":
        from stream_matcher.evaluation.revision import from_live

        status_quo = status_quo_of(name or sheet.name)
        return from_live(sheet, status_quo.live, status_quo.now_ms) if status_quo else sheet

    with replacing(out) if out else nullcontext() as file:  # a bad path fails at once
        plan = load_or_plan(market, policy, seed, backfill, files, as_it_stands)
        if name is not None:
            plan = renamed(plan, name)
        if file:
            file.write(encode_plan(plan))
    status_quo, published_to = status_quo_of(plan.market.name), None
    if connection and not dry_run:
        _publish(connection, plan)
        published_to = connection.servers
    report_plan(plan, status_quo, as_json=as_json, out=out, published_to=published_to)


def _publish(connection: Connection, plan: "Plan") -> None:
    from stream_matcher.service.client.publish import publish

    if plan.market.settings.period_ms is None:
        logging.getLogger(__name__).warning(
            "market %r has no period length, so capacities refill only when an impression's "
            '`period` field rises, and never without it. For days, put period = "1d" in '
            "market.toml.",
            plan.market.name,
        )
    publish(connection, plan)
