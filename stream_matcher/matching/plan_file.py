"""A plan as bytes, for files and for the guidance topic.

Four parts: the line `stream-matcher plan VERSION`, a JSON line with the market's name and the
SHA-256 of the rest, a JSON line that describes the plan, and its arrays, little-endian, in the
order that this line lists them.
"""

import hashlib
import io
import math
import re
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.market.files.output import replacing
from stream_matcher.market.model import Market, Settings
from stream_matcher.market.stored import check_stored_market
from stream_matcher.matching.plan import Candidate, Plan
from stream_matcher.matching.rules import RULES

FORMAT_VERSION = 1

_MAGIC = b"stream-matcher plan "
_HASH_DIGITS = 12
_PLAIN_DTYPE = re.compile(r"[<|][biuf][1248]")
_MARKET_ARRAYS = (
    *("edge_advertiser", "edge_type", "weight", "probability"),
    *("rate", "capacity", "profile"),
)


class _Label(msgspec.Struct):
    market: str
    sha256: str


class _Description(msgspec.Struct):
    policy: str
    seed: int
    backfill: bool
    lp_value: float
    guarantee: float | None
    floor: float | None
    comparison: tuple[Candidate, ...]
    settings: Settings
    rule: str
    rule_numbers: dict[str, bool | int | float]
    arrays: list[tuple[str, str, tuple[int, ...]]]  # name, dtype, shape
    advertisers: tuple[str, ...]
    types: tuple[str, ...]


def is_plan_file(path: str | PathLike[str]) -> bool:
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def read_plan(path: str | PathLike[str]) -> Plan:
    try:
        return decode_plan(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_plan(plan: Plan, path: str | PathLike[str]) -> None:
    with replacing(Path(path)) as file:
        file.write(encode_plan(plan))


def hash_plan(plan: Plan) -> str:
    return _sha256(_content(plan))[:_HASH_DIGITS]


def encode_plan(plan: Plan) -> bytes:
    content = _content(plan)
    label = msgspec.json.encode(_Label(plan.market.name, _sha256(content)))
    return b"".join([b"%s%d\n%s\n" % (_MAGIC, FORMAT_VERSION, label), *content])


def decode_plan(data: bytes) -> Plan:
    lines = io.BytesIO(data)
    _check_version(lines.readline(64))
    try:
        label = msgspec.json.decode(lines.readline(), type=_Label)
        if _sha256([memoryview(data)[lines.tell() :]]) != label.sha256:
            raise ValueError("its checksum does not match")
        description = msgspec.json.decode(lines.readline(), type=_Description)
        plan = _assemble(label.market, description, _arrays(description, data, lines.tell()))
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise InputError(f"the plan is corrupt: {error}") from None
    vars(plan)["hash"] = label.sha256[:_HASH_DIGITS]  # a stored plan keeps its name in any release
    return plan


def _check_version(first_line: bytes) -> None:
    version = first_line.removeprefix(_MAGIC).strip()
    if not first_line.startswith(_MAGIC) or not version.isdigit():
        raise InputError("this is not a plan")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"the plan has format {int(version)}, and this release reads up to {FORMAT_VERSION}: "
            "upgrade stream-matcher"
        )


def _content(plan: Plan) -> list[bytes | memoryview]:
    market = plan.market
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
        settings=market.settings,
        rule=next(name for name, kind in RULES.items() if kind is type(plan.rule)),
        rule_numbers=_plain({n: v for n, v in fields.items() if f"rule.{n}" not in arrays}),
        arrays=[(name, array.dtype.str, array.shape) for name, array in arrays.items()],
        advertisers=market.advertisers,
        types=market.types,
    )
    buffers = (array.reshape(-1).view(np.uint8).data for array in arrays.values())
    return [msgspec.json.encode(description), b"\n", *buffers]


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: v.item() if isinstance(v, np.generic) else v for name, v in fields.items()}


def _arrays(description: _Description, data: bytes, offset: int) -> dict[str, Any]:
    arrays = {}
    for name, dtype, shape in description.arrays:
        if not _PLAIN_DTYPE.fullmatch(dtype) or min(shape, default=0) < 0:
            raise ValueError(f"{name!r} is not an array of numbers")
        stored = np.frombuffer(data, dtype, math.prod(shape), offset)
        arrays[name] = stored.reshape(shape).astype(stored.dtype.newbyteorder("="))
        offset += stored.nbytes
    return arrays


def _assemble(name: str, description: _Description, arrays: dict[str, Any]) -> Plan:
    market = Market(
        name,
        description.advertisers,
        description.types,
        settings=description.settings,
        **{key: arrays.pop(key) for key in _MARKET_ARRAYS},
    )
    check_stored_market(market)
    fields = {key.removeprefix("rule."): array for key, array in arrays.items()}
    return Plan(
        market=market,
        policy=description.policy,
        seed=description.seed,
        rule=RULES[description.rule](**fields, **description.rule_numbers),
        lp_value=description.lp_value,
        guarantee=description.guarantee,
        floor=description.floor,
        backfill=description.backfill,
        comparison=description.comparison,
    )


def _sha256(parts: list[bytes | memoryview]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()
