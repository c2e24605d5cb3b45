"""Results on standard output, and progress, warnings and errors on standard error.

Ids come from other people's files and topics, and a terminal obeys the control characters in them.
So all that a command prints passes through this module, which shows those characters as text.
"""

import json
import logging
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import TYPE_CHECKING, TextIO

import click

from stream_matcher.tables.text import amount

if TYPE_CHECKING:
    from stream_matcher.evaluation.delivery import Delivery
    from stream_matcher.market.model import Market

MAX_PRINTED_ADVERTISERS = 50

# C0, DEL and C1, Unicode's line breaks and controls of direction, and halves of characters. Not all
# that `repr` escapes: a joiner or a no-break space is part of many an honest name.
_CONTROLS = re.compile(
    r"[\0-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


def visible(text: str) -> str:
    """Escapes each control character, line breaks too, and whatever the terminal cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    shown = _CONTROLS.sub(lambda control: repr(control[0])[1:-1], text)
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def say(*lines: str, err: bool = False) -> None:
    """Each argument is one line, whatever it holds."""
    click.echo("\n".join(map(visible, lines)), err=err)


class TerminalLog(logging.StreamHandler[TextIO]):
    """A message takes one line, under any formatter. Only a traceback takes more."""

    def format(self, record: logging.LogRecord) -> str:
        shown = copy(record)
        shown.msg, shown.args = visible(record.getMessage()), None
        return "\n".join(map(visible, super().format(shown).split("\n")))


def log_as_server() -> None:
    """A command that stays running also says what goes well, and when."""
    logging.getLogger("stream_matcher").setLevel(logging.INFO)
    for handler in logging.getLogger().handlers:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s: %(message)s"))


def print_json(result: object) -> None:
    say(json.dumps(result, allow_nan=False))  # in printable ASCII, so the values stay true


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is aligned left and the others right."""
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Table

    table = Table(box=SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, header in enumerate(headers):
        table.add_column(visible(header), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(visible, row))
    Console(markup=False, emoji=False).print(table)


def print_deliveries(
    market: "Market", delivery: "Delivery", **other_columns: Callable[[int], str]
) -> None:
    """The advertisers with the most value. A column gives the cell for an advertiser's index."""
    (matches, values), used = delivery.got.tolist(), delivery.used.tolist()
    columns: dict[str, Callable[[int], str]] = {
        "Advertiser": market.advertisers.__getitem__,
        "Matches": lambda index: f"{matches[index]:,.0f}",
        "Value": lambda index: amount(values[index]),
        "Limit": delivery.limit_text,
        "Used": lambda index: "" if math.isnan(used[index]) else f"{used[index]:.0%}",
        **other_columns,
    }
    order = sorted(range(len(values)), key=lambda index: -values[index])
    rows = [[cell(index) for cell in columns.values()] for index in order[:MAX_PRINTED_ADVERTISERS]]
    print_table(list(columns), rows)
    say_how_many_more(len(order))


def say_how_many_more(advertisers: int, printed: int = MAX_PRINTED_ADVERTISERS) -> None:
    """After a list of them that was cut to what is printed."""
    if advertisers > printed:
        say(f"and {advertisers - printed:,} more, which --json lists")


@contextmanager
def progress_bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that moves the bar on by so many steps."""
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), *Progress.get_default_columns()[1:]
    with Progress(*columns, console=console, transient=console.is_terminal) as progress:
        task = progress.add_task(visible(label), total=total)
        try:
            yield lambda steps: progress.advance(task, steps)
        except Exception:
            console.quiet = not console.is_terminal  # a log gets the error alone
            raise
