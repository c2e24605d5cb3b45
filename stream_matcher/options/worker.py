"""How a worker's options reach the Faust app, which is made when it is imported."""

import functools
from typing import Any, cast

import click

from stream_matcher.errors import InputError
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import Command, Decorator, options_of
from stream_matcher.service.connection import Connection
from stream_matcher.service.worker.settings import WorkerSettings

Deployment = tuple[Connection, WorkerSettings]


def worker_options(requires_broker: bool) -> Decorator:
    """While the command runs, `deployment` gives what it was told."""

    def decorate(command: Command) -> Command:
        @options_of(WorkerSettings)
        @broker_options(required=requires_broker)
        @functools.wraps(command)
        def with_deployment(connection: Connection | None, **settings: Any) -> Any:
            told = connection or Connection(servers=""), WorkerSettings(**settings)
            click.get_current_context().meta[__name__] = told
            return command()

        return with_deployment

    return decorate


def deployment() -> Deployment:
    """What `stream-matcher worker` was told. Elsewhere, what it would be with no flag given.

    Without a broker the connection has no servers, so that the app can still be looked at.
    Raises `InputError` if a variable cannot be used.
    """
    context = click.get_current_context(silent=True)
    if context and __name__ in context.meta:
        return cast(Deployment, context.meta[__name__])
    command = click.command()(worker_options(requires_broker=False)(deployment))
    try:
        return cast(Deployment, command.invoke(command.make_context("", [])))
    except click.ClickException as error:
        raise InputError(error.format_message()) from None
