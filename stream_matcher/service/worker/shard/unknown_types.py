"""Warns of a market whose types are mostly unknown, as when `type` is read from the wrong field."""

import logging
from collections import defaultdict
from dataclasses import dataclass

from stream_matcher.market.model import Market
from stream_matcher.matching.decisions import Decisions
from stream_matcher.matching.results import UNKNOWN_TYPE

log = logging.getLogger(__name__)

_RECENT_IMPRESSIONS = 1000
_QUIET_MS = 300_000  # between two warnings for one market
_EXAMPLES = 3


@dataclass(slots=True)
class _Recent:
    impressions: float = 0
    unknown: float = 0
    quiet_until_ms: int = 0


class UnknownTypeWatch:
    """Keeps a few numbers for each market that has a plan, and none of the types."""

    def __init__(self) -> None:
        self._markets: defaultdict[str, _Recent] = defaultdict(_Recent)

    def note(self, market: Market, decisions: Decisions, now_ms: int) -> None:
        unknown = int((decisions.result == UNKNOWN_TYPE).sum())
        recent = self._markets[market.name]
        kept_share = _RECENT_IMPRESSIONS / max(_RECENT_IMPRESSIONS, recent.impressions)
        recent.impressions = recent.impressions * kept_share + len(decisions)
        recent.unknown = recent.unknown * kept_share + unknown
        if unknown and 2 * recent.unknown > recent.impressions and now_ms >= recent.quiet_until_ms:
            recent.quiet_until_ms = now_ms + _QUIET_MS
            examples = dict.fromkeys(d.type for d in decisions if d.reason == "unknown_type")
            log.warning(
                "most recent impressions of %r have an unknown type, such as %s. Its plan's types "
                "look like %.80r. If the type stands elsewhere, pass --field type=PATH",
                market.name,
                ", ".join(f"{name!r:.80}" for name in list(examples)[:_EXAMPLES]),
                market.types[0],
            )

    def forget(self, name: str) -> None:
        self._markets.pop(name, None)
