"""`stream-matcher worker`"""

from contextlib import suppress

import click

from stream_matcher.cli.output import log_as_server
from stream_matcher.options.worker import worker_options


@click.command("worker")
@worker_options(requires_broker=True)
def command() -> None:
    """Decide the impressions on Kafka, and serve metrics."""
    log_as_server()
    with suppress(KeyboardInterrupt):  # stopping is no failure, however early
        from stream_matcher.app import app

        app.serve()
