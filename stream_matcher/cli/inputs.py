"""Opens a command's MARKET and LOG, and keeps its outputs from replacing them."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from stream_matcher.errors import InputError
from stream_matcher.tables.options import FileOptions

if TYPE_CHECKING:
    from stream_matcher.market.impressions import Impressions
    from stream_matcher.market.model import Market
    from stream_matcher.matching.plan.model import Plan


def load_or_plan(
    path: Path, policy: str | None, seed: int, backfill: bool, files: FileOptions
) -> "Plan":
    """The plan in a plan file, or a new one for a market's folder or edges file."""
    from stream_matcher.planning.storage import is_plan_file, read_plan

    if is_plan_file(path):
        stored = read_plan(path)
        _refuse_changes(path, stored, policy=policy, seed=seed, backfill=backfill)
        return stored

    from rich.console import Console

    from stream_matcher.planning.planner import DEFAULT_POLICY, plan
    from stream_matcher.sheets.reading import read_market

    market = read_market(path, files)
    policy = policy or DEFAULT_POLICY
    with Console(stderr=True).status("Planning"), ExitStack() as helpers:
        if policy == "auto":
            _compile_rules_meanwhile(helpers)
        return plan(market, policy, seed, backfill)


def _compile_rules_meanwhile(helpers: ExitStack) -> None:
    """If the planner must be compiled, other cores compile the rules that `auto` will compare."""
    from stream_matcher.matching.loop.warm_up import RULE_JOBS
    from stream_matcher.numerics import ahead

    @cache
    def start() -> None:
        helpers.enter_context(ahead.compiling(RULE_JOBS, min(2, ahead.usable_cores() - 1)))

    ahead.before_compiling.append(start)
    helpers.callback(ahead.before_compiling.remove, start)


def _refuse_changes(path: Path, stored: "Plan", **options: object) -> None:
    context = click.get_current_context()
    for option, value in options.items():
        is_typed = context.get_parameter_source(option) is ParameterSource.COMMANDLINE
        is_same = value == getattr(stored, option) or (value == "auto" and stored.comparison)
        if is_typed and not is_same:
            raise InputError(
                f"{path} is a finished plan with {option} = {getattr(stored, option)}, which "
                f"--{option} cannot change: leave the option out, or give the market's folder"
            )


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse to write over a command's own input, or twice to one file."""
    from stream_matcher.sheets.folder import find_files

    taken = {file.resolve() for path in inputs for file in (path, *find_files(path).values())}
    for output in filter(None, outputs):
        if output.resolve() in taken and not output.is_char_device():
            raise InputError(f"{output} is already in use by this command: write somewhere else")
        taken.add(output.resolve())


@contextmanager
def reading_log(
    label: str, log: Path, market: "Market", files: FileOptions, keep_counts: bool = False
) -> Iterator[Iterator["Impressions"]]:
    """A log's batches, under a progress bar. Most mistakes show before the block is entered."""
    from stream_matcher.cli.output import progress_bar
    from stream_matcher.logs.reading import read_log

    with progress_bar(label, log.stat().st_size if log.is_file() else None) as advance:
        batches = read_log(log, market, files, advance, keep_counts=keep_counts)
        if (first := next(batches, None)) is None:
            raise InputError(f"{log}: the log has no impressions")
        yield chain([first], batches)
