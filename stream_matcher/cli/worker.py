"""`stream-matcher worker`"""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import Decorator, NumberRange, setting
from stream_matcher.service.connection import Connection
from stream_matcher.service.settings import REGISTRY_LOGIN_VARIABLE
from stream_matcher.service.settings import WorkerSettings as Defaults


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


@click.command("worker")
@setting("--host", default=Defaults.host, help="Where /metrics, /healthz and /readyz listen.")
@setting("--port", type=click.IntRange(1, 65535), default=Defaults.port, help="Their port.")
@setting(
    "--data",
    envvar="STREAM_MATCHER_DATA_DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder for Faust. All state is in Kafka, so it may be lost.",
)
@setting("--market", metavar="NAME", help="For records that name none. The same on all workers.")
@setting(
    "--start",
    type=click.Choice(["earliest", "latest"]),
    default=Defaults.start,
    help="Where a new group starts to read.",
)
@setting(
    "--field",
    "fields",
    multiple=True,
    callback=_fields,
    metavar="FIELD=PATH",
    help="Where the records have a field, such as type=imp.0.tagid+device.kind. Repeatable.",
)
@setting(
    "--type-separator",
    default=Defaults.type_separator,
    metavar="TEXT",
    help="Goes between joined fields.",
)
@setting("--schema-registry", metavar="URL", help="For Avro and Protobuf in Confluent's framing.")
@setting(
    "--schema-registry-login-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help=f"Holds USER:PASSWORD, or a token. Or set {REGISTRY_LOGIN_VARIABLE}.",
)
@setting(
    "--pass-header",
    "pass_headers",
    multiple=True,
    default=Defaults.pass_headers,
    metavar="NAME",
    help="A header to copy from an impression to its decision. Repeatable.",
)
@setting(
    "--compression",
    type=click.Choice(["none", "gzip", "snappy", "lz4", "zstd"]),
    default=Defaults.compression,
    help="For decisions, settlements and dead letters.",
)
@_seconds("--max-time-ahead", Defaults.max_time_ahead_s, 0, "A later `time` is a dead letter.")
@_count("--max-period-jump", Defaults.max_period_jump, "A later `period` is a dead letter.")
@_count("--max-pending-offers", Defaults.max_pending_offers, "In a market; more are declined.")
@_seconds("--session-timeout", Defaults.session_timeout_s, 1, "Until a dead worker is replaced.")
@_seconds("--stuck-after", Defaults.stuck_after_s, 1, "Without progress, until /healthz fails.")
@broker_options(required=True)
def command(connection: Connection, **settings: Any) -> None:
    """Decide the impressions on Kafka, and serve metrics."""
    logging.getLogger("stream_matcher").setLevel(logging.INFO)
    for handler in logging.getLogger().handlers:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s: %(message)s"))
    with suppress(KeyboardInterrupt):  # stopping is no failure, however early
        from stream_matcher.service.worker import run_worker

        run_worker(connection, Defaults(**settings))
