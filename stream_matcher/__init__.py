"""Assigns impressions to advertisers as they arrive, from a forecast of the traffic."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stream_matcher.api import Market, Matcher, Plan, estimate, plan, replay
    from stream_matcher.errors import InputError
    from stream_matcher.market.events import Decision

__all__ = ["Decision", "InputError", "Market", "Matcher", "Plan", "estimate", "plan", "replay"]

# Loaded on first use, so that `--help` does not wait for NumPy and Numba.
_HOMES = dict.fromkeys(__all__, "api") | {"Decision": "market.events", "InputError": "errors"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
