"""The options of every command that takes `--broker`."""

import functools
from dataclasses import fields
from typing import Any

import click

from stream_matcher.options.common import Command, Decorator, setting
from stream_matcher.options.security import SECURITY_OPTIONS, SecurityChoices
from stream_matcher.service.connection import Connection
from stream_matcher.service.topics import choose_names

_OPTIONS = (
    setting("--prefix", default="", help="Goes before every topic and group name."),
    setting(
        "--topic",
        multiple=True,
        metavar="ROLE=NAME",
        help="Use this topic, with no prefix, for a role such as impressions. Repeatable.",
    ),
    setting(
        "--group",
        metavar="NAME",
        help="The consumer group, with no prefix, and the start of the transactional ids.",
    ),
    setting(
        "--partitions",
        type=click.IntRange(1),
        metavar="N",
        help="For missing topics. Default: 6, or 12 with three brokers or more.",
    ),
    setting(
        "--replication-factor",
        type=click.IntRange(1),
        metavar="N",
        help="For missing topics. Default: the number of brokers, up to 3.",
    ),
    *SECURITY_OPTIONS,
)


def broker_options(required: bool) -> Decorator:
    """Gives the command the argument `connection`, which is `None` without `--broker`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_connection(**arguments: Any) -> Any:
            return command(connection=_take_connection(arguments), **arguments)

        broker = setting(
            "--broker", required=required, metavar="HOST:PORT", help="Kafka; several with commas."
        )
        decorated: Command = with_connection
        for option in reversed((broker, *_OPTIONS)):
            decorated = option(decorated)
        return decorated

    return decorate


def _take_connection(arguments: dict[str, Any]) -> Connection | None:
    take = arguments.pop
    servers, prefix, topic_choices, group = map(take, ("broker", "prefix", "topic", "group"))
    partitions, replication_factor = take("partitions"), take("replication_factor")
    choices = SecurityChoices(**{field.name: take(field.name) for field in fields(SecurityChoices)})
    if not servers:
        return None

    connection = Connection(
        servers=servers,
        prefix=prefix,
        security=choices.to_security(),
        partitions=partitions,
        replication_factor=replication_factor,
        chosen_names=choose_names(prefix, topic_choices, group),
    )
    _ = connection.addresses  # fail now, not after the planning
    return connection
