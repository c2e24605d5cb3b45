"""A worker's options, and how they reach the Faust app, which is made when it is imported."""

from pathlib import Path
from typing import Any

import click

from stream_matcher.errors import InputError
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import Command, Decorator, NumberRange, setting
from stream_matcher.service.connection import REGISTRY_LOGIN_VARIABLE, Connection
from stream_matcher.service.worker.settings import WorkerSettings

_from_command_line: tuple[Connection, WorkerSettings] | None = None


def set_deployment(connection: Connection, settings: WorkerSettings) -> None:
    """Call it before `stream_matcher.app` is imported."""
    global _from_command_line
    _from_command_line = connection, settings


def deployment() -> tuple[Connection, WorkerSettings]:
    """What `stream-matcher worker` was given, or else what the variables say.

    Without a broker the connection has no servers, so that the app can still be looked at.
    Raises `InputError` if a variable cannot be used.
    """
    if _from_command_line is not None:
        return _from_command_line

    @click.command()
    @worker_options
    @broker_options(required=False)
    def read(connection: Connection | None, **settings: Any) -> tuple[Connection, WorkerSettings]:
        return connection or Connection(servers=""), WorkerSettings(**settings)

    try:
        from_variables: tuple[Connection, WorkerSettings] = read.invoke(read.make_context("", []))
    except click.ClickException as error:
        raise InputError(error.format_message()) from None
    return from_variables


def worker_options(command: Command) -> Command:
    """Gives the command an argument for each field of `WorkerSettings`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def _seconds(flag: str, default: float, minimum: float, help_text: str) -> Decorator:
    name = flag[2:].replace("-", "_") + "_s"
    kind = NumberRange(minimum, 10**9)
    return setting(flag, name, type=kind, default=default, metavar="SECONDS", help=help_text)


def _count(flag: str, default: int, help_text: str) -> Decorator:
    return setting(
        flag, type=click.IntRange(1, 2**62), default=default, metavar="N", help=help_text
    )


def _fields(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    fields: dict[str, str] = {}
    for pair in pairs:
        name, equals, path = (part.strip() for part in pair.partition("="))
        if not equals:
            raise click.BadParameter(f"{pair!r} is not FIELD=PATH")
        if name in fields:
            raise click.BadParameter(f"{name} is given twice. To join fields, write {name}=A+B")
        fields[name] = path
    return fields


_OPTIONS = (
    setting("--host", default=WorkerSettings.host, help="Where /metrics and the probes listen."),
    setting(
        "--port", type=click.IntRange(1, 65535), default=WorkerSettings.port, help="Their port."
    ),
    setting(
        "--data",
        envvar="STREAM_MATCHER_DATA_DIR",
        type=click.Path(file_okay=False, path_type=Path),
        help="A folder for Faust. All state is in Kafka, so it may be lost.",
    ),
    setting(
        "--market", metavar="NAME", help="For records that name none. The same on all workers."
    ),
    setting(
        "--start",
        type=click.Choice(["earliest", "latest"]),
        default=WorkerSettings.start,
        help="Where a new group starts to read.",
    ),
    setting(
        "--field",
        "fields",
        multiple=True,
        callback=_fields,
        metavar="FIELD=PATH",
        help="Where the records have a field, such as type=imp.0.tagid+device.kind. Repeatable.",
    ),
    setting(
        "--type-separator",
        default=WorkerSettings.type_separator,
        metavar="TEXT",
        help="Goes between joined fields.",
    ),
    setting(
        "--schema-registry", metavar="URL", help="For Avro and Protobuf in Confluent's framing."
    ),
    setting(
        "--schema-registry-login-file",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help=f"Holds USER:PASSWORD, or a token. Or set {REGISTRY_LOGIN_VARIABLE}.",
    ),
    setting(
        "--pass-header",
        "pass_headers",
        multiple=True,
        default=WorkerSettings.pass_headers,
        metavar="NAME",
        help="A header to copy from an impression to its decision. Repeatable.",
    ),
    setting(
        "--compression",
        type=click.Choice(["none", "gzip", "snappy", "lz4", "zstd"]),
        default=WorkerSettings.compression,
        help="For decisions, settlements and dead letters.",
    ),
    _seconds(
        "--max-time-ahead", WorkerSettings.max_time_ahead_s, 0, "A later `time` is a dead letter."
    ),
    _count(
        "--max-period-jump", WorkerSettings.max_period_jump, "A later `period` is a dead letter."
    ),
    _count(
        "--max-pending-offers", WorkerSettings.max_pending_offers, "In a market; more are declined."
    ),
    _seconds(
        "--session-timeout", WorkerSettings.session_timeout_s, 1, "Until a dead worker is replaced."
    ),
    _seconds(
        "--stuck-after", WorkerSettings.stuck_after_s, 1, "Without progress, until /healthz fails."
    ),
)
