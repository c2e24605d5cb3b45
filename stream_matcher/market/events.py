"""The outcomes that users send and the decisions that they get, as they are written in JSON."""

from typing import Literal

import msgspec

from stream_matcher.market.impressions import Name

REPLAY_PREFIX = "replay/"  # of the names that replays through a broker run under

Status = Literal["matched", "missed", "offered", "unmatched"]


class Outcome(msgspec.Struct, gc=False):
    id: Name
    success: bool
    market: Name | None = None


class Decision(msgspec.Struct, gc=False):
    """What became of one impression, or of one offer."""

    id: str
    market: str
    type: str
    period: int | str | None
    position: int | None
    status: Status
    advertiser: str | None
    value: float
    plan: str | None
    reason: str | None
