"""The events that users send and receive, as they are written in JSON."""

from typing import Annotated, Literal

import msgspec

from stream_matcher.limits import MAX_ID_LENGTH, MAX_PERIOD

NO_PERIOD = -(2**63)  # in an array of periods: the impression gave none
REPLAY_PREFIX = "replay/"  # of the names that replays through a broker run under

Name = Annotated[str, msgspec.Meta(max_length=MAX_ID_LENGTH)]
Status = Literal["matched", "missed", "offered", "unmatched"]


class Impression(msgspec.Struct, gc=False, omit_defaults=True):
    type: Name | None = None  # a market with targeting may take its attributes instead
    id: Name | None = None
    market: Name | None = None
    time: str | float | None = None
    period: Annotated[int, msgspec.Meta(ge=-MAX_PERIOD, le=MAX_PERIOD)] | None = None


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
