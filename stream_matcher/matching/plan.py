"""A plan: a market, and the guidance by which its impressions are decided.

A plan's *content* is what its hash covers: a JSON line that describes it, and then its arrays,
little-endian, in the order that this line lists them.
"""

import hashlib
import math
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from stream_matcher.market.model import Market, Settings
from stream_matcher.market.stored import check_stored_market
from stream_matcher.matching.rule import Rule
from stream_matcher.matching.rules import rule_class, rule_key

HASH_DIGITS = 12

# The format in which a setting first stands, if that is not version 1.
_SETTING_VERSIONS = {"dedupe_ms": 2, "dedupe_limit": 2}
_PLAIN_DTYPE = re.compile(r"[<|][biuf][1248]")
_MARKET_ARRAYS = (
    "edge_advertiser",
    "edge_type",
    "weight",
    "probability",
    "rate",
    "capacity",
    "profile",
)


@dataclass(frozen=True)
class Candidate:
    """How one policy did in the simulation that `auto` chose by."""

    policy: str
    value: float  # mean of a period
    ci95: float  # half-width of that mean's interval
    trials: int
    guarantee: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """All that it takes to decide a market's impressions. `api.Plan` describes the fields."""

    market: Market
    policy: str  # the one that decides: never `auto` or `paper`
    seed: int
    rule: Rule
    lp_value: float
    guarantee: float | None = None
    floor: float | None = None
    backfill: bool = False
    comparison: tuple[Candidate, ...] = ()

    @cached_property
    def hash(self) -> str:
        """Names the plan in decisions. It covers everything but the market's name."""
        return checksum(encode_content(self))[:HASH_DIGITS]

    def __repr__(self) -> str:
        return f"<Plan {self.hash}: {self.policy} for {self.market.name!r}>"


def renamed(plan: Plan, name: str) -> Plan:
    """The same plan for a market of another name. Its hash and its draws stay as they are."""
    return replace(plan, market=replace(plan.market, name=name))


class _Description(msgspec.Struct):
    policy: str
    seed: int
    backfill: bool
    lp_value: float
    guarantee: float | None
    floor: float | None
    comparison: tuple[Candidate, ...]
    settings: dict[str, Any]
    rule: str
    rule_numbers: dict[str, bool | int | float]
    arrays: list[tuple[str, str, tuple[int, ...]]]  # name, dtype, shape
    advertisers: tuple[str, ...]
    types: tuple[str, ...]


def format_version(plan: Plan) -> int:
    """The oldest format that holds the plan. So one that uses nothing new keeps its old hash."""
    return 1 if plan.market.settings.dedupe_ms is None else 2


def encode_content(plan: Plan) -> list[bytes | memoryview]:
    """The plan's content, in parts, so that its arrays are not copied."""
    market, version = plan.market, format_version(plan)
    fields: dict[str, Any] = plan.rule._asdict()  # type: ignore[attr-defined]
    arrays = {name: getattr(market, name) for name in _MARKET_ARRAYS}
    arrays |= {f"rule.{name}": v for name, v in fields.items() if isinstance(v, np.ndarray)}
    arrays = {n: np.ascontiguousarray(a, a.dtype.newbyteorder("<")) for n, a in arrays.items()}
    description = _Description(
        policy=plan.policy,
        seed=plan.seed,
        backfill=plan.backfill,
        lp_value=float(plan.lp_value),
        guarantee=plan.guarantee,
        floor=plan.floor,
        comparison=tuple(Candidate(**_plain(asdict(entry))) for entry in plan.comparison),
        settings={
            name: value
            for name, value in asdict(market.settings).items()
            if _SETTING_VERSIONS.get(name, 1) <= version
        },
        rule=rule_key(plan.rule),
        rule_numbers=_plain({n: v for n, v in fields.items() if f"rule.{n}" not in arrays}),
        arrays=[(name, array.dtype.str, array.shape) for name, array in arrays.items()],
        advertisers=market.advertisers,
        types=market.types,
    )
    buffers = (array.reshape(-1).view(np.uint8).data for array in arrays.values())
    return [msgspec.json.encode(description), b"\n", *buffers]


def decode_content(market_name: str, first_line: bytes, rest: memoryview) -> Plan:
    """The plan that has this content. It checks the content's shape, but not its checksum."""
    description = msgspec.json.decode(first_line, type=_Description)
    arrays = _decode_arrays(description, rest)
    market = Market(
        market_name,
        description.advertisers,
        description.types,
        settings=msgspec.convert(description.settings, Settings),
        **{key: arrays.pop(key) for key in _MARKET_ARRAYS},
    )
    check_stored_market(market)
    fields = {key.removeprefix("rule."): array for key, array in arrays.items()}
    return Plan(
        market=market,
        policy=description.policy,
        seed=description.seed,
        rule=rule_class(description.rule, description.policy)(**fields, **description.rule_numbers),
        lp_value=description.lp_value,
        guarantee=description.guarantee,
        floor=description.floor,
        backfill=description.backfill,
        comparison=description.comparison,
    )


def checksum(content: Iterable[bytes | memoryview]) -> str:
    """The SHA-256 of a plan's content, in hex."""
    digest = hashlib.sha256()
    for part in content:
        digest.update(part)
    return digest.hexdigest()


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: v.item() if isinstance(v, np.generic) else v for name, v in fields.items()}


def _decode_arrays(description: _Description, data: memoryview) -> dict[str, Any]:
    arrays, offset = {}, 0
    for name, dtype, shape in description.arrays:
        if not _PLAIN_DTYPE.fullmatch(dtype) or min(shape, default=0) < 0:
            raise ValueError(f"{name!r} is not an array of numbers")
        stored = np.frombuffer(data, dtype, math.prod(shape), offset)
        arrays[name] = stored.reshape(shape).astype(stored.dtype.newbyteorder("="))
        offset += stored.nbytes
    return arrays
