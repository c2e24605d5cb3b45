"""What a worker can be told, apart from how to reach Kafka."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from stream_matcher.errors import InputError
from stream_matcher.logs.mapping import event_mappings
from stream_matcher.service.connection import REGISTRY_LOGIN_VARIABLE


@dataclass(frozen=True)
class WorkerSettings:
    """One field for each option of `worker`. Raises `InputError` if one cannot be used."""

    host: str = "127.0.0.1"
    port: int = 6066
    data: Path | None = None
    market: str | None = None  # for impressions that name none
    max_time_ahead_s: float = 300
    max_period_jump: int = 10_000
    max_pending_offers: int = 100_000
    session_timeout_s: float = 6
    stuck_after_s: float = 15
    start: Literal["earliest", "latest"] = "earliest"  # for a group that has no offsets yet
    fields: Mapping[str, str] = field(default_factory=dict)  # the path of each field
    type_separator: str = "/"
    schema_registry: str | None = None
    schema_registry_login_file: Path | None = None
    pass_headers: tuple[str, ...] = ("traceparent", "tracestate")
    compression: Literal["none", "gzip", "snappy", "lz4", "zstd"] = "none"

    def __post_init__(self) -> None:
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
