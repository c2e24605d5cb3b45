"""`stream-matcher worker`"""

import logging
from contextlib import suppress
from typing import Any

import click

from stream_matcher.options.broker import broker_options
from stream_matcher.options.worker import set_deployment, worker_options
from stream_matcher.service.connection import Connection
from stream_matcher.service.worker.settings import WorkerSettings


@click.command("worker")
@worker_options
@broker_options(required=True)
def command(connection: Connection, **settings: Any) -> None:
    """Decide the impressions on Kafka, and serve metrics."""
    logging.getLogger("stream_matcher").setLevel(logging.INFO)
    for handler in logging.getLogger().handlers:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s: %(message)s"))
    set_deployment(connection, WorkerSettings(**settings))
    with suppress(KeyboardInterrupt):  # stopping is no failure, however early
        from stream_matcher.app import app

        app.serve()
