"""A plan: a market, and the guidance by which its impressions are decided.

A plan's *content* is what its hash covers: a JSON line that describes it, and then its arrays,
little-endian, in the order that this line lists them.
"""

import hashlib
import math
import re
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stream_matcher.market.calendar import Calendar
from stream_matcher.market.model import Market, Settings
from stream_matcher.market.targeting import Condition, Targeting
from stream_matcher.matching.plan.checks import check_stored_market, stored_limits
from stream_matcher.matching.rule import Rule
from stream_matcher.matching.rules import rule_class, rule_key

HASH_DIGITS = 12

# Version 2 added these settings and fields of rules. Each is left out while it has its default.
_ADDED = {"dedupe_ms", "dedupe_limit", "attributes", "remembers", "lowest_volume"}
_TARGETING_ARRAYS = ("advertiser", "weight", "probability")
_LIMITS_PREFIX = "contracts."  # of the arrays of all limits but the capacity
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


class Stage(NamedTuple):
    """The guidance for some periods in a row, in which the same flights are active."""

    start_ms: int
    rule: Rule
    lp_value: float  # of one period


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
    flight_stages: tuple[Stage, ...] = ()  # the first starts at 0, and has `rule`

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self.flight_stages or (Stage(0, self.rule, self.lp_value),)

    def stage_at(self, time_ms: int) -> Stage:
        return self.stages[max(1, bisect_right(self.stages, time_ms, key=lambda s: s.start_ms)) - 1]

    @cached_property
    def hash(self) -> str:
        """Names the plan in decisions. It covers everything but the market's name."""
        return checksum(encode_content(self))[:HASH_DIGITS]

    def __repr__(self) -> str:
        return f"<Plan {self.hash}: {self.policy} for {self.market.name!r}>"


def renamed(plan: Plan, name: str) -> Plan:
    """The same plan for a market of another name. Its hash and its draws stay as they are."""
    return replace(plan, market=replace(plan.market, name=name))


Numbers = dict[str, bool | int | float]


class _Description(msgspec.Struct, omit_defaults=True):
    policy: str
    seed: int
    backfill: bool
    lp_value: float
    guarantee: float | None
    floor: float | None
    comparison: tuple[Candidate, ...]
    settings: dict[str, Any]
    rule: str
    rule_numbers: Numbers
    arrays: list[tuple[str, str, tuple[int, ...]]]  # name, dtype, shape
    advertisers: tuple[str, ...]
    types: tuple[str, ...]
    # From version 2 on.
    stages: tuple[tuple[int, float, Numbers], ...] = ()  # start, LP value, the rule's numbers
    conditions: tuple[tuple[Condition, ...], ...] = ()
    is_sampled: bool = False
    # From version 3 on. Where no total is that small, the strict pace is the same.
    lifts_small_totals: bool = False


def format_version(plan: Plan) -> int:
    """The oldest format that holds the plan. So one that uses nothing new keeps its old hash."""
    if _lifts_small_totals(plan.market):
        return 3
    names = _settings(plan.market.settings).keys() | _split_rule(plan.rule, "")[0].keys()
    return 2 if names & _ADDED or not plan.market.limits.is_plain else 1


def encode_content(plan: Plan) -> list[bytes | memoryview]:
    """The plan's content, in parts, so that its arrays are not copied."""
    market, targeting = plan.market, plan.market.targeting
    arrays = {name: getattr(market, name) for name in _MARKET_ARRAYS}
    rules = [_split_rule(stage.rule, _prefix(index)) for index, stage in enumerate(plan.stages)]
    for _, rule_arrays in rules:
        arrays |= rule_arrays
    limits = market.limits.columns
    arrays |= {_LIMITS_PREFIX + name: limits[name] for name in limits if name != "capacity"}
    if targeting:
        arrays |= {f"targeting.{name}": getattr(targeting, name) for name in _TARGETING_ARRAYS}
    arrays = {n: np.ascontiguousarray(a, a.dtype.newbyteorder("<")) for n, a in arrays.items()}
    description = _Description(
        policy=plan.policy,
        seed=plan.seed,
        backfill=plan.backfill,
        lp_value=float(plan.lp_value),
        guarantee=plan.guarantee,
        floor=plan.floor,
        comparison=tuple(Candidate(**_plain(asdict(entry))) for entry in plan.comparison),
        settings=_settings(market.settings),
        rule=rule_key(plan.rule),
        rule_numbers=rules[0][0],
        arrays=[(name, array.dtype.str, array.shape) for name, array in arrays.items()],
        advertisers=market.advertisers,
        types=market.types,
        stages=tuple(
            (stage.start_ms, float(stage.lp_value), rules[index][0])
            for index, stage in enumerate(plan.flight_stages)
        ),
        conditions=targeting.conditions if targeting else (),
        is_sampled=targeting is not None and targeting.is_sampled,
        lifts_small_totals=_lifts_small_totals(market),
    )
    buffers = (array.reshape(-1).view(np.uint8).data for array in arrays.values())
    return [msgspec.json.encode(description), b"\n", *buffers]


def decode_content(market_name: str, first_line: bytes, rest: memoryview) -> Plan:
    """The plan that has this content. It checks the content's shape, but not its checksum."""
    description = msgspec.json.decode(first_line, type=_Description)
    arrays = _decode_arrays(description, rest)

    def under(prefix: str) -> dict[str, Any]:
        return {
            k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)
        }

    settings, targeting = msgspec.convert(description.settings, Settings), None
    if description.conditions:
        targeting = Targeting(
            attributes=settings.attributes,
            conditions=description.conditions,
            is_sampled=description.is_sampled,
            **under("targeting."),
        )
    market = Market(
        market_name,
        description.advertisers,
        description.types,
        settings=settings,
        limits=stored_limits(
            len(description.advertisers), arrays["capacity"], under(_LIMITS_PREFIX)
        ),
        targeting=targeting,
        has_strict_pace=not description.lifts_small_totals,
        **{key: arrays[key] for key in _MARKET_ARRAYS if key != "capacity"},
    )
    check_stored_market(market)
    make_rule = rule_class(description.rule, description.policy)
    stages = tuple(
        Stage(start_ms, make_rule(**under(_prefix(index)), **numbers), lp_value)
        for index, (start_ms, lp_value, numbers) in enumerate(description.stages)
    )
    return Plan(
        market=market,
        policy=description.policy,
        seed=description.seed,
        rule=make_rule(**under(_prefix(0)), **description.rule_numbers),
        lp_value=description.lp_value,
        guarantee=description.guarantee,
        floor=description.floor,
        backfill=description.backfill,
        comparison=description.comparison,
        flight_stages=stages,
    )


def _lifts_small_totals(market: Market) -> bool:
    may = market.limits.has_total.any() and not market.has_strict_pace
    return bool(may and Calendar(market).has_small_total)


def _prefix(stage: int) -> str:
    return f"rule{stage or ''}."


def _settings(settings: Settings) -> dict[str, Any]:
    return _without_unused(asdict(settings), asdict(Settings()))


def _split_rule(rule: Any, prefix: str) -> tuple[Numbers, dict[str, Any]]:
    """A rule's numbers, and its arrays under their names in a plan."""
    values = _without_unused(rule._asdict(), rule._field_defaults)
    arrays = {prefix + name: v for name, v in values.items() if isinstance(v, np.ndarray)}
    return _plain({name: v for name, v in values.items() if prefix + name not in arrays}), arrays


def _without_unused(values: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    unused = {name for name in _ADDED & defaults.keys() if values[name] == defaults[name]}
    return {name: value for name, value in values.items() if name not in unused}


def checksum(content: Iterable[bytes | memoryview]) -> str:
    """The SHA-256 of a plan's content, in hex."""
    digest = hashlib.sha256()
    for part in content:
        digest.update(part)
    return digest.hexdigest()


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: v.item() if isinstance(v, np.generic) else v for name, v in values.items()}


def _decode_arrays(description: _Description, data: memoryview) -> dict[str, Any]:
    arrays, offset = {}, 0
    for name, dtype, shape in description.arrays:
        if not _PLAIN_DTYPE.fullmatch(dtype) or min(shape, default=0) < 0:
            raise ValueError(f"{name!r} is not an array of numbers")
        stored = np.frombuffer(data, dtype, math.prod(shape), offset)
        arrays[name] = stored.reshape(shape).astype(stored.dtype.newbyteorder("="))
        offset += stored.nbytes
    return arrays
