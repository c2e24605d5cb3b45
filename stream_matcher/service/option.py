"""Declares a field of a settings class as an option: its flag, its variable and its help."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True)
class Option:
    """Annotate a field with it, as in `port: Annotated[int, Option("The port.")] = 6066`.

    The field gives the option its default, and its type says what it takes: a `bool` is a switch,
    a `Literal` a choice, a `Path` a file that exists, and a `tuple` or a `Mapping` is repeatable.
    """

    help: str
    metavar: str | None = None
    _: KW_ONLY
    flag: str = ""  # unless it is the field's name, less a unit `_s`
    variable: str = ""  # unless it is `STREAM_MATCHER_` and the flag
    least: int | None = None
    most: int | None = None
    is_folder: bool = False
    ignores_case: bool = False
    parse: Callable[[Any], Any] | None = None  # of what was given. It may raise `ValueError`
