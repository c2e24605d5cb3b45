"""Options that several commands share."""

import math
from collections.abc import Callable
from typing import Any

import click

from stream_matcher.registry import POLICY_NAMES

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
