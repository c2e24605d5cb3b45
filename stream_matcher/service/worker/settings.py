"""What a worker can be told, apart from how to reach Kafka."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from stream_matcher.errors import InputError
from stream_matcher.service.connection import REGISTRY_LOGIN_VARIABLE
from stream_matcher.service.option import Option

Start = Literal["earliest", "latest"]
Compression = Literal["none", "gzip", "snappy", "lz4", "zstd"]


def _seconds(help_text: str, least: int) -> Option:
    return Option(help_text, "SECONDS", least=least, most=10**9)


def _count(help_text: str) -> Option:
    return Option(help_text, "N", least=1, most=2**62)


def _paths_by_field(pairs: tuple[str, ...]) -> dict[str, str]:
    paths: dict[str, str] = {}
    for pair in pairs:
        name, equals, path = (part.strip() for part in pair.partition("="))
        if not equals:
            raise ValueError(f"{pair!r} is not FIELD=PATH")
        if name in paths:
            raise ValueError(f"{name} is given twice. To join fields, write {name}=A+B")
        paths[name] = path
    return paths


@dataclass(frozen=True)
class WorkerSettings:
    """Each field is an option of `worker`, and a variable under `faust -A stream_matcher.app`.

    Raises `InputError` if one cannot be used.
    """

    host: Annotated[str, Option("Where /metrics and the probes listen.")] = "127.0.0.1"
    port: Annotated[int, Option("Their port.", least=1, most=65535)] = 6066
    data: Annotated[
        Path | None,
        Option(
            "A folder for Faust. All state is in Kafka, so it may be lost.",
            variable="STREAM_MATCHER_DATA_DIR",
            is_folder=True,
        ),
    ] = None
    market: Annotated[
        str | None, Option("For records that name none. The same on all workers.", "NAME")
    ] = None
    start: Annotated[Start, Option("Where a new group starts to read.")] = "earliest"
    fields: Annotated[
        Mapping[str, str],
        Option(
            "Where the records have a field, such as type=imp.0.tagid+device.kind. Repeatable.",
            "FIELD=PATH",
            flag="--field",
            parse=_paths_by_field,
        ),
    ] = field(default_factory=dict)
    type_separator: Annotated[str, Option("Goes between joined fields.", "TEXT")] = "/"
    schema_registry: Annotated[
        str | None, Option("For Avro and Protobuf in Confluent's framing.", "URL")
    ] = None
    schema_registry_login_file: Annotated[
        Path | None, Option(f"Holds USER:PASSWORD, or a token. Or set {REGISTRY_LOGIN_VARIABLE}.")
    ] = None
    pass_headers: Annotated[
        tuple[str, ...],
        Option(
            "A header to copy from an impression to its decision. Repeatable.",
            "NAME",
            flag="--pass-header",
        ),
    ] = ("traceparent", "tracestate")
    compression: Annotated[Compression, Option("For decisions, settlements and dead letters.")] = (
        "none"
    )
    max_time_ahead_s: Annotated[float, _seconds("A later `time` is a dead letter.", least=0)] = 300
    max_period_jump: Annotated[int, _count("A later `period` is a dead letter.")] = 10_000
    max_pending_offers: Annotated[int, _count("In a market; more are declined.")] = 100_000
    session_timeout_s: Annotated[float, _seconds("Until a dead worker is replaced.", least=1)] = 6
    stuck_after_s: Annotated[
        float, _seconds("Without progress, until /healthz fails.", least=1)
    ] = 15

    def __post_init__(self) -> None:
        from stream_matcher.logs.mapping import event_mappings  # or `--help` would load NumPy

        event_mappings(self.fields)
        if self.schema_registry:
            _check_registry_url(self.schema_registry)
        if "time_ms" in self.pass_headers:
            raise InputError("--pass-header time_ms: every decision has that header of its own")


def _check_registry_url(url: str) -> None:
    """No message quotes the URL, since it may hold a password."""
    if "@" in url:
        raise InputError(
            "--schema-registry must not hold a login, which other users could see. Put it in "
            f"{REGISTRY_LOGIN_VARIABLE} or --schema-registry-login-file"
        )
    try:
        parts = urlsplit(url)
        is_usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_usable = False
    if not is_usable or "?" in url or "#" in url:
        raise InputError("--schema-registry takes one URL, such as https://registry.internal:8081")
