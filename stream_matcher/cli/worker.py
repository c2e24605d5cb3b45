"""`stream-matcher worker`"""

import logging
from contextlib import suppress

import click

from stream_matcher.options.worker import worker_options


@click.command("worker")
@worker_options(requires_broker=True)
def command() -> None:
    """Decide the impressions on Kafka, and serve metrics."""
    logging.getLogger("stream_matcher").setLevel(logging.INFO)
    for handler in logging.getLogger().handlers:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s: %(message)s"))
    with suppress(KeyboardInterrupt):  # stopping is no failure, however early
        from stream_matcher.app import app

        app.serve()
