"""A command's MARKET and LOG: the options that say how to read them, and their opening."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from stream_matcher.cli.output import progress_bar
from stream_matcher.errors import InputError
from stream_matcher.options.common import Command, setting
from stream_matcher.tables.options import FileOptions

if TYPE_CHECKING:
    from stream_matcher.market.impressions import Impressions
    from stream_matcher.market.model import Market
    from stream_matcher.matching.plan.model import Plan


_MARKS = {"point": ".", "comma": ","}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


def _delimiter(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    return text and _DELIMITERS.get(text.lower(), text)


def _decimal(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    return text and _MARKS.get(text, text)


def length_ms(_: click.Context, __: click.Parameter, text: str | None) -> int | None:
    """Reads an option such as `1d`."""
    from stream_matcher.sheets.settings_file import parse_duration

    try:
        return None if text is None else parse_duration(text)
    except InputError as error:
        raise click.BadParameter(str(error)) from None


def _columns(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    columns: dict[str, str] = {}
    for pair in pairs:
        field, equals, name = (part.strip() for part in pair.partition("="))
        if not equals:  # which must not pass for `FIELD=`, and so ignore a limit
            raise click.BadParameter(f"{pair} is not FIELD=NAME")
        if field in columns:
            raise click.BadParameter(f"{field} is given twice. To join columns, write {field}=A+B")
        columns[field] = name
    return columns


_MARKET_OPTIONS: dict[str, dict[str, Any]] = {
    "--encoding": {
        "metavar": "NAME",
        "help": "The files' encoding, where it is not UTF-8, UTF-16 or Windows-1252.",
    },
    "--delimiter": {
        "metavar": "CHAR",
        "callback": _delimiter,
        "help": "What separates cells, where the file does not show it.",
    },
    "--decimal": {
        "metavar": "[point|comma]",
        "callback": _decimal,
        "help": "The decimal mark, where numbers such as 1,234 leave it open.",
    },
    "--column": {
        "metavar": "FIELD=NAME",
        "multiple": True,
        "callback": _columns,
        "help": "A field's column, by name or position. type=site+device joins two. Repeatable.",
    },
    "--type-separator": {
        "metavar": "TEXT",
        "default": "/",
        "help": "Goes between the columns that a type is built from.",
    },
    "--dates": {
        "metavar": "STYLE",
        "help": "How to read times: dmy, mdy, epoch, spreadsheet, or a pattern such as %y%m%d%H.",
    },
    "--no-header": {"is_flag": True, "help": "The first row is data. Give columns by position."},
    "--sheet": {"metavar": "NAME", "help": "The sheet to take from a workbook that has several."},
    "--percent/--no-percent": {
        "default": None,
        "help": "Whether a probability of 0.85 means 0.85%.",
    },
}
_LOG_OPTIONS: dict[str, dict[str, Any]] = {
    "--log-market": {"metavar": "NAME", "help": "The market to take from a log that has several."},
}


def file_options(command: Command) -> Command:
    """Gives a command that reads a market the argument `files: FileOptions`."""
    return _with_options(command, _MARKET_OPTIONS)


def file_and_log_options(command: Command) -> Command:
    """The same, for a command that also reads a log."""
    return _with_options(command, _MARKET_OPTIONS | _LOG_OPTIONS)


def _with_options(command: Command, options: dict[str, dict[str, Any]]) -> Command:
    names = {flag: flag[2:].partition("/")[0].replace("-", "_") for flag in options}
    fields = names | {"--column": "columns"}

    @wraps(command)
    def with_files(*args: Any, **values: Any) -> None:
        files = FileOptions(**{field: values.pop(field) for field in fields.values()})
        command(*args, files=files, **values)

    for flag, settings in reversed(options.items()):
        variable = f"STREAM_MATCHER_{names[flag].upper()}"
        setting(flag, fields[flag], envvar=variable, **settings)(with_files)
    return with_files


def load_or_plan(
    path: Path, policy: str | None, seed: int, backfill: bool, files: FileOptions
) -> "Plan":
    """The plan in a plan file, or a new one for a market's folder or edges file."""
    from stream_matcher.planning.storage import is_plan_file, read_plan

    if is_plan_file(path):
        stored = read_plan(path)
        _refuse_changes(path, stored, policy=policy, seed=seed, backfill=backfill)
        return stored

    from stream_matcher.planning.planner import DEFAULT_POLICY, plan
    from stream_matcher.sheets.reading import read_market

    market = read_market(path, files)
    with planning(policy):
        return plan(market, policy or DEFAULT_POLICY, seed, backfill)


@contextmanager
def planning(policy: str | None) -> Iterator[None]:
    """Shows that the command is at work."""
    from rich.console import Console

    from stream_matcher.planning.planner import DEFAULT_POLICY

    with Console(stderr=True).status("Planning"), ExitStack() as helpers:
        if (policy or DEFAULT_POLICY) == "auto":
            _compile_rules_meanwhile(helpers)
        yield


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
    from stream_matcher.api import open_log

    with progress_bar(label, log.stat().st_size if log.is_file() else None) as advance:
        yield open_log(log, market, files, advance, keep_counts)
