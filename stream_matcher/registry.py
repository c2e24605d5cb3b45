"""Every policy that `--policy` can name, and where it is defined. CONTRIBUTING.md adds one.

The entries are text, so that `--help` and a worker need not load the planner.
"""

from pkgutil import resolve_name
from typing import Any

from stream_matcher.errors import InputError

# `auto` lists its comparison in this order, which is therefore part of its plans.
REGISTERED = {
    "ew0": "stream_matcher.planning.policies.ew:EW0",
    "ew-eta": "stream_matcher.planning.policies.ew:EW_ETA",
    "ew": "stream_matcher.planning.policies.ew:EW",
    "vw": "stream_matcher.planning.policies.vw:VW",
    "sm": "stream_matcher.planning.policies.sm:SM",
    "sm-uniform": "stream_matcher.planning.policies.sm:SM_UNIFORM",
    "price": "stream_matcher.planning.policies.price:PRICE",
    "greedy": "stream_matcher.planning.policies.unguided:GREEDY",
    "ranking": "stream_matcher.planning.policies.unguided:RANKING",
}
POLICY_NAMES = ("auto", "paper", *REGISTERED)  # the first two choose among the others


class PolicyError(InputError):
    """A policy's code is missing or breaks its contract. The message says how to mend it."""


def load_policy(name: str) -> Any:
    """The `Policy` that is registered under a name. Raises `PolicyError` if there is none there."""
    entry = f"{__name__} has {REGISTERED[name]!r} for the policy {name!r}"
    try:
        policy = resolve_name(REGISTERED[name])
    except (ImportError, AttributeError, ValueError) as error:
        raise PolicyError(f"{entry}, which cannot be loaded: {error}") from error
    if not hasattr(policy, "guide"):
        raise PolicyError(f"{entry}, which is no Policy. An entry has the form 'module:NAME'")
    return policy
