"""The commands that start a Kafka of their own: `broker` and `demo`."""

from __future__ import annotations

import signal
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_matcher.cli.output import print_json, print_table, progress_bar, say
from stream_matcher.options.common import json_option, seed_option

if TYPE_CHECKING:
    from stream_matcher.local.demo import Demo, Result


_LEGEND = (
    "ratio         value over the optimum, which knows each period's impressions in advance",
    'proved floor  what the paper proves of "of LP", on average and on every market',
    "auto          the default: the policy that earns most in simulation; it keeps the best floor",
)


@click.command("broker")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="PORT",
    default=9092,
    show_default=True,
    help="The port on 127.0.0.1; 0 picks a free one.",
)
@click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Keep the topics here. Without it they are gone when the broker stops.",
)
def broker_command(port: int, data: Path | None) -> None:
    """Run a one-node Apache Kafka on this machine, until Ctrl-C.

    It prints `ready HOST:PORT` once it serves. The first start downloads Kafka.
    """
    from stream_matcher.local import Broker

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a script's `&` leaves it ignored
    say("Starting Apache Kafka...", err=True)
    with suppress(KeyboardInterrupt), Broker(data, port) as broker:
        say(f"ready {broker.address}")
        broker.wait()


@click.command("demo")
@click.option(
    "--periods",
    type=click.IntRange(1, 10_000),
    metavar="N",
    default=100,
    show_default=True,
    help="The length of the stream.",
)
@seed_option
@json_option
def demo_command(periods: int, seed: int, as_json: bool) -> None:
    """Watch the paper's policies decide a generated stream through Kafka.

    It starts its own broker and worker, and stops them at the end.
    """
    from stream_matcher.local.demo import POLICIES, Demo

    demo = Demo(periods, seed)
    with ExitStack() as stack:
        say("Starting Apache Kafka and a worker (the first run downloads Kafka)...", err=True)
        demo.start_service(stack)
        say("Planning (the first run compiles the hot loops)...", err=True)
        demo.plan()
        demo.wait_for_worker()
        with progress_bar("Deciding", len(POLICIES) * demo.impressions) as advance:
            results = [demo.stream(policy, advance) for policy in POLICIES]
    if as_json:
        through = "kafka" if demo.connection else "in-process"
        rows = list(map(asdict, results))
        print_json({"through": through, "impressions": demo.impressions, "results": rows})
    else:
        _print_demo(demo, results)


def _print_demo(demo: Demo, results: list[Result]) -> None:
    def row(result: Result) -> list[str]:
        amounts = (f"{value:,.0f}" for value in (result.value, result.optimum))
        ratios = (f"{ratio:.3f}" for ratio in (result.ratio, result.lp_ratio))
        floor = f"floor {result.floor:.4g}" if result.floor else "none"
        return [
            result.policy,
            *amounts,
            *ratios,
            f"{result.guarantee:.4g}" if result.guarantee else floor,
        ]

    through = "through Apache Kafka" if demo.connection else "in-process, WITHOUT Kafka"
    say(
        "",
        f"{demo.impressions:,} impressions for {len(demo.market.advertisers)} advertisers, "
        f"decided by each policy {through}",
        "",
    )
    print_table(["policy", "value", "optimum", "ratio", "of LP", "proved floor"], map(row, results))
    say("", *_LEGEND)
