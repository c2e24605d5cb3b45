"""How an option is made, and those that several commands share."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, Field, fields
from functools import partial
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click

from stream_matcher.registry import POLICY_NAMES
from stream_matcher.service.option import Option

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


class NumberRange(click.FloatRange):
    """Click's own lets NaN through, which compares as within any range."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


def setting(flag: str, *names: str, **details: Any) -> Decorator:
    """An option that a deployment can also set through a `STREAM_MATCHER_*` variable."""
    details.setdefault("envvar", "STREAM_MATCHER_" + flag[2:].upper().replace("-", "_"))
    return click.option(flag, *names, show_envvar=True, show_default=True, **details)


def options_of(settings: type, required: Collection[str] = ()) -> Decorator:
    """Gives the command an argument for each field that is annotated with an `Option`."""

    def decorate(command: Command) -> Command:
        for field in reversed(_declared(settings)):
            command = _option_for(field, is_required=field.name in required)(command)
        return command

    return decorate


def take_values(settings: type, arguments: dict[str, Any]) -> dict[str, Any]:
    """Removes from a command's arguments those that `options_of` gave it."""
    return {field.name: arguments.pop(field.name) for field in _declared(settings)}


def _declared(settings: type) -> list[Field[Any]]:
    return [field for field in fields(settings) if get_origin(field.type) is Annotated]


def _option_for(field: Field[Any], is_required: bool) -> Decorator:
    kind, option = get_args(field.type)
    if get_origin(kind) in (Union, UnionType):  # with None
        kind = get_args(kind)[0]
    details = {"help": option.help, "metavar": option.metavar, **_values_of(kind, option)}
    if field.default not in (MISSING, None):
        details["default"] = field.default
    if option.variable:
        details["envvar"] = option.variable
    if option.parse:
        details["callback"] = partial(_parse, option.parse)
    flag = option.flag or "--" + field.name.removesuffix("_s").replace("_", "-")
    return setting(flag, field.name, required=is_required, **details)


def _values_of(kind: Any, option: Option) -> dict[str, Any]:
    if kind is bool:
        return {"is_flag": True}
    if kind in (int, float):
        return {"type": (click.IntRange if kind is int else NumberRange)(option.least, option.most)}
    if kind is Path and option.is_folder:
        return {"type": click.Path(file_okay=False, path_type=Path)}
    if kind is Path:
        return {"type": click.Path(exists=True, dir_okay=False, path_type=Path)}
    if get_origin(kind) is Literal:
        return {"type": click.Choice(get_args(kind), case_sensitive=not option.ignores_case)}
    return {"multiple": get_origin(kind) in (tuple, Mapping)}


def _parse(parse: Callable[[Any], Any], _: click.Context, __: click.Parameter, value: Any) -> Any:
    try:
        return parse(value)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as one JSON object."
)
policy_option = setting(
    "--policy",
    metavar="P",
    help=f"One of {', '.join(POLICY_NAMES)}. The default is auto.",
)
seed_option = setting(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    metavar="N",
    default=0,
    help="Fixes every random draw.",
)
backfill_option = setting(
    "--backfill",
    is_flag=True,
    help="Give an impression that the policy drops to any advertiser with room.",
)
