"""The options of every command that reads a market or a log."""

import functools
from typing import Any

import click

from stream_matcher.options.common import Command, setting
from stream_matcher.tables.options import FileOptions

_MARKS = {"point": ".", "comma": ","}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


def _delimiter(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    return text and _DELIMITERS.get(text.lower(), text)


def _decimal(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    return text and _MARKS.get(text, text)


def _columns(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    columns: dict[str, str] = {}
    for pair in pairs:
        field, _equals, name = (part.strip() for part in pair.partition("="))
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

    @functools.wraps(command)
    def with_files(*args: Any, **values: Any) -> None:
        files = FileOptions(**{field: values.pop(field) for field in fields.values()})
        command(*args, files=files, **values)

    for flag, settings in reversed(options.items()):
        variable = f"STREAM_MATCHER_{names[flag].upper()}"
        setting(flag, fields[flag], envvar=variable, **settings)(with_files)
    return with_files
