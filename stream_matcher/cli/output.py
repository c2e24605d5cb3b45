"""Results on standard output, progress on standard error."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click
from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from stream_matcher.evaluation.delivery import Delivery
    from stream_matcher.market.model import Market

MAX_PRINTED_ADVERTISERS = 50


def print_json(result: object) -> None:
    click.echo(json.dumps(result, allow_nan=False))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is aligned left and the others right."""
    table = Table(box=SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, header in enumerate(headers):
        table.add_column(header, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))  # as `Text`, an id in brackets is not taken for markup
    Console().print(table)


def print_deliveries(market: "Market", delivery: "Delivery") -> None:
    """The advertisers with the most value."""
    from stream_matcher.market.money import amount

    (matches, values), used = delivery.got.tolist(), delivery.used.tolist()
    order = sorted(range(len(values)), key=lambda index: -values[index])
    rows = [
        (
            market.advertisers[index],
            f"{matches[index]:,.0f}",
            amount(values[index]),
            delivery.limit_text(index),
            "" if math.isnan(used[index]) else f"{used[index]:.0%}",
        )
        for index in order[:MAX_PRINTED_ADVERTISERS]
    ]
    print_table(("Advertiser", "Matches", "Value", "Limit", "Used"), rows)
    if len(order) > len(rows):
        click.echo(f"and {len(order) - len(rows):,} more, which --json lists")


@contextmanager
def progress_bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that moves the bar on by so many steps."""
    console = Console(stderr=True)
    with Progress(console=console, transient=console.is_terminal) as progress:
        task = progress.add_task(label, total=total)
        try:
            yield lambda steps: progress.advance(task, steps)
        except Exception:
            console.quiet = not console.is_terminal  # a log gets the error alone
            raise
