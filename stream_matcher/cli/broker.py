"""`stream-matcher broker`"""

import signal
from contextlib import suppress
from pathlib import Path

import click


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
def command(port: int, data: Path | None) -> None:
    """Run a one-node Apache Kafka on this machine, until Ctrl-C.

    It prints `ready HOST:PORT` once it serves. The first start downloads Kafka.
    """
    from stream_matcher.local import Broker

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a script's `&` leaves it ignored
    click.echo("Starting Apache Kafka...", err=True)
    with suppress(KeyboardInterrupt), Broker(data, port) as broker:
        click.echo(f"ready {broker.address}")
        broker.wait()
