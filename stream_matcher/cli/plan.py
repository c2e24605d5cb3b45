"""`stream-matcher plan`"""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from stream_matcher.cli.inputs import check_outputs, file_options, length_ms, load_or_plan, planning
from stream_matcher.cli.output import log_as_server
from stream_matcher.errors import InputError
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import (
    backfill_option,
    json_option,
    policy_option,
    seed_option,
    setting,
)
from stream_matcher.registry import POLICY_NAMES
from stream_matcher.service.connection import Connection
from stream_matcher.tables.options import FileOptions

if TYPE_CHECKING:
    from stream_matcher.evaluation.revision import StatusQuo
    from stream_matcher.market.model import Market
    from stream_matcher.matching.plan.model import Plan
    from stream_matcher.service.planner.recipe import Recipe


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
@click.option("--learn", is_flag=True, help="Take the forecast from the traffic at --broker.")
@click.option(
    "--every",
    "every_ms",
    metavar="LENGTH",
    callback=length_ms,
    help="Stay running. Plan again at this interval, such as 1h, and when the files change.",
)
@setting("--host", default="127.0.0.1", help="Where /metrics listens, with --every.")
@setting("--port", type=click.IntRange(1, 65535), default=6067, help="Its port.")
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
    learn: bool,
    every_ms: int | None,
    host: str,
    port: int,
    as_json: bool,
    connection: Connection | None,
    files: FileOptions,
) -> None:
    """Plan a market, and write or publish the plan.

    MARKET is a folder, an edges file, or a file from `plan --out`.
    """
    for flag, is_given in {"--dry-run": dry_run, "--learn": learn, "--every": every_ms}.items():
        if is_given and not connection:
            raise click.UsageError(f"{flag} acts on a live market: give --broker")
    if every_ms and (out or dry_run or as_json):
        raise click.UsageError("--every takes none of --out, --dry-run and --json")
    with suppress(KeyboardInterrupt) if every_ms else nullcontext():  # to stop a job is no failure
        from stream_matcher.planning.storage import is_plan_file
        from stream_matcher.sheets.settings_file import check_market_name

        if name is not None:
            check_market_name(name)
        if (learn or every_ms) and is_plan_file(market):
            raise InputError(f"{market} is a finished plan: --learn and --every need its sheet")
        order = _Order(market, files, name, policy, seed, backfill, learn)
        if connection and every_ms:
            _run_job(order, connection, every_ms / 1000, host, port)
        else:
            _plan_once(order, connection, out, dry_run, as_json)


@dataclass(frozen=True)
class _Order:
    """What to plan, and how."""

    path: Path
    files: FileOptions
    name: str | None
    policy: str | None
    seed: int
    backfill: bool
    learns: bool

    def read_sheet(self) -> "Market":
        from stream_matcher.sheets.reading import read_market

        market = read_market(self.path, self.files)
        return replace(market, name=self.name or market.name)

    def load_or_plan(self) -> "Plan":
        from stream_matcher.matching.plan.model import renamed

        plan = load_or_plan(self.path, self.policy, self.seed, self.backfill, self.files)
        return plan if self.name is None else renamed(plan, self.name)

    def recipe(self) -> "Recipe":
        from stream_matcher.service.planner.recipe import Recipe

        return Recipe(self.policy, self.seed, self.backfill, self.learns)


def _plan_once(
    order: _Order, connection: Connection | None, out: Path | None, dry_run: bool, as_json: bool
) -> None:
    from stream_matcher.cli.plan_report import report_plan
    from stream_matcher.matching.plan.file import encode_plan
    from stream_matcher.tables.output import replacing

    check_outputs([out], inputs=[order.path])
    with replacing(out) if out else nullcontext() as file:  # a bad path fails at once
        plan, status_quo = (
            _plan_against(connection, order) if connection else (order.load_or_plan(), None)
        )
        if file:
            file.write(encode_plan(plan))
    published_to = None
    if connection and not dry_run:
        _publish(connection, plan, order.path)
        published_to = connection.servers
    report_plan(plan, status_quo, as_json=as_json, out=out, published_to=published_to)


def _plan_against(connection: Connection, order: _Order) -> tuple["Plan", "StatusQuo"]:
    from stream_matcher.planning.storage import is_plan_file
    from stream_matcher.service.client.status_quo import read_status_quo

    if is_plan_file(order.path):
        stored = order.load_or_plan()
        return stored, read_status_quo(connection, stored.market.name)
    sheet, recipe = order.read_sheet(), order.recipe()
    status_quo = read_status_quo(connection, sheet.name)
    with planning(order.policy):
        return recipe.plan(recipe.prepare(connection, sheet, status_quo)), status_quo


def _publish(connection: Connection, plan: "Plan", source: Path) -> None:
    from stream_matcher.planning.storage import is_plan_file
    from stream_matcher.service.client.publish import publish, warn_of_no_period
    from stream_matcher.service.formats.wire import FROM_FILE, FROM_SHEET

    warn_of_no_period(plan.market)
    publish(connection, plan, FROM_FILE if is_plan_file(source) else FROM_SHEET)


def _run_job(order: _Order, connection: Connection, every_s: float, host: str, port: int) -> None:
    """What no edit of the files could mend stops it at once."""
    from stream_matcher.service.planner.job import Job
    from stream_matcher.service.planner.metrics import JobStatus
    from stream_matcher.service.planner.watching import SheetWatch

    if order.policy not in (None, *POLICY_NAMES):
        names = ", ".join(POLICY_NAMES)
        raise InputError(f"there is no policy {order.policy!r}: choose one of {names}")
    if not (order.path.is_dir() or order.path.is_file()):
        raise InputError(f"{order.path} is no folder or file that --every could watch")
    log_as_server()
    status = JobStatus(every_s)
    port_source = click.get_current_context().get_parameter_source("port")
    status.serve(host, port, must=port_source is not ParameterSource.DEFAULT)
    Job(connection, SheetWatch(order.path, order.read_sheet), order.recipe(), every_s, status).run()
