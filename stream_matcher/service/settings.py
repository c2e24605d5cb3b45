from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class WorkerSettings:
    host: str = "127.0.0.1"
    port: int = 6066
    data: Path | None = None
    market: str | None = None  # for impressions that name none
    max_time_ahead_s: float = 300
    max_period_jump: int = 10_000
    max_pending_offers: int = 100_000
    session_timeout_s: float = 6
    stuck_after_s: float = 15
