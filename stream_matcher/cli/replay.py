"""`stream-matcher replay`"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from stream_matcher.cli.inputs import check_outputs, file_and_log_options, load_or_plan, reading_log
from stream_matcher.cli.output import print_deliveries, print_json, print_table, say
from stream_matcher.errors import InputError
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import (
    NumberRange,
    backfill_option,
    json_option,
    policy_option,
    seed_option,
)
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.text import amount, ratio_text

if TYPE_CHECKING:
    from stream_matcher.evaluation.replay import Decider, Replay
    from stream_matcher.evaluation.scoring import Standing
    from stream_matcher.market.events import Decision
    from stream_matcher.matching.plan.model import Plan
    from stream_matcher.service.connection import Connection

_PRINTED_PERIODS = 14
_PATH = click.Path(path_type=Path)


@click.command("replay")
@click.argument("market", type=_PATH)
@click.argument("log", type=_PATH)
@policy_option
@backfill_option
@seed_option
@click.option(
    "--decisions",
    type=_PATH,
    metavar="FILE",
    help="Write each decision as a line of JSON, gzipped if the name ends in .gz.",
)
@click.option(
    "--report",
    type=_PATH,
    metavar="FILE",
    help="Write an HTML page that compares every policy that fits on this log.",
)
@click.option(
    "--speed",
    type=NumberRange(0, min_open=True),
    metavar="X",
    help="Play the log at X times its own pace.  [default: as fast as possible]",
)
@json_option
@file_and_log_options
@broker_options(required=False)
def command(
    market: Path,
    log: Path,
    policy: str | None,
    backfill: bool,
    seed: int,
    decisions: Path | None,
    report: Path | None,
    speed: float | None,
    as_json: bool,
    files: FileOptions,
    connection: Connection | None,
) -> None:
    """Decide a log and score it against the hindsight optimum.

    MARKET is a folder, an edges file or a file from `plan --out`. LOG is a table or JSON Lines.
    With --broker the running workers decide, apart from every live market.
    """
    from stream_matcher.api import ReplayFigures
    from stream_matcher.evaluation.replay import paced, replay
    from stream_matcher.evaluation.report import render_replay

    if not log.exists():  # before planning, which may take a while
        raise InputError(f"{log}: No such file or directory")
    check_outputs([decisions, report], inputs=[market, log])
    with _outputs(decisions, report) as (decisions_file, report_file):
        plan = load_or_plan(market, policy, seed, backfill, files)
        with (
            reading_log("Replaying", log, plan.market, files) as batches,
            _decider(connection, plan) as decider,
        ):
            result = replay(
                plan,
                paced(batches, speed) if speed else batches,
                decider=decider,
                on_decisions=_writer(decisions, decisions_file),
                compare=report is not None,
            )
        if report_file:
            report_file.write(render_replay(result, log.name))
    if as_json:
        print_json(vars(ReplayFigures.of(result)))
    else:
        _print(result)


@contextmanager
def _outputs(*paths: Path | None) -> Iterator[list[BinaryIO | None]]:
    from stream_matcher.tables.output import replacing

    with ExitStack() as stack:
        opened = [stack.enter_context(replacing(path)) if path else None for path in paths]
        try:
            yield opened
        except BaseException:
            for path in paths:
                if path and path.is_file():  # or it might be taken for this run's
                    logging.getLogger(__name__).warning("%s is left as it was", path)
            raise


@contextmanager
def _decider(connection: Connection | None, plan: Plan) -> Iterator[Decider | None]:
    if connection is None:
        yield None
        return
    from stream_matcher.service.client.replay import decide_through_broker

    with ExitStack() as stack:  # closing the generator retires the replay's market
        yield lambda batches: stack.enter_context(
            closing(decide_through_broker(connection, plan, batches))
        )


def _writer(path: Path | None, file: BinaryIO | None) -> Callable[[list[Decision]], int] | None:
    from msgspec.json import Encoder

    from stream_matcher.tables.output import packed_for

    if path is None or file is None:
        return None
    encode = Encoder().encode_lines
    return lambda decisions: file.write(packed_for(path, encode(decisions)))


def _print(result: Replay) -> None:
    def row(label: object, standing: Standing) -> list[str]:
        money = map(amount, (standing.values[0], standing.optimum))
        return [str(label), f"{standing.impressions:,}", *money, ratio_text(standing.ratio())]

    plan, score = result.plans[0], result.score
    listed = islice(score.periods.items(), _PRINTED_PERIODS)
    rows = [row(result.label(period), standing) for period, standing in listed]
    if score.period_count > len(rows):
        rows.append([f"and {score.period_count - len(rows):,} more"])
    if score.period_count > 1:
        rows.append(row("total", score.total))
    say(f"{plan.market.name}: policy {plan.policy}, plan {plan.hash}", "")
    print_table(["period", "impressions", "value", "optimum", "ratio"], rows)
    if plan.market.limits.has_total.any() and score.period_count > 1:
        say("The optimum is that of the whole log, so one period can beat its part of it.")
    if plan.market.has_campaigns:
        say("")
        print_deliveries(plan.market, result.delivery())
    counts = {
        "matched": score.matches[0].sum(),
        "of unknown types": score.unknown,
        "late": result.late,
        "duplicates left out": result.duplicates,
    }
    shown = (f"{count:,} {what}" for what, count in counts.items() if count or what == "matched")
    say("", ", ".join(shown))
