"""The router's look at a record: is it a JSON object within limits, and whose is it?

Routers must agree on the answer, so it depends on nothing but the record and `--market`.
"""

import re
from itertools import accumulate

import msgspec

from stream_matcher.market.events import MAX_ID_LENGTH, Name

MAX_VALUE_BYTES = 512 << 10
MAX_DEPTH = 64


class _Address(msgspec.Struct, gc=False):
    market: Name | None = None


_decode = msgspec.json.Decoder(_Address).decode
# Possessive, so that an unclosed string is scanned once.
_NOT_BRACKETS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', re.DOTALL)


def screen(
    keys: list[bytes | None], values: list[bytes | None], default_market: str | None
) -> tuple[list[str], dict[int, str]]:
    """Each record's market, and the cause for each one that is rejected, by index."""
    named = _read_ordinary(values)
    rejected: dict[int, str] = {}
    if named is None:
        named = [""] * len(values)
        for index, value in enumerate(values):
            try:
                named[index] = _read_carefully(value)
            except ValueError as error:
                rejected[index] = str(error)
    if all(named):
        return named, rejected
    if default_market:
        return [name or default_market for name in named], rejected
    pairs = zip(named, keys, strict=True)
    return [n or (k or b"")[:MAX_ID_LENGTH].decode(errors="replace") for n, k in pairs], rejected


def _read_ordinary(values: list[bytes | None]) -> list[str] | None:
    """The fast path, for a batch in which nothing is wrong."""
    present = list(filter(None, values))
    longest = max(map(len, present), default=0)
    if len(present) < len(values) or longest > MAX_VALUE_BYTES:
        return None
    if longest > 2 * MAX_DEPTH and any(map(_is_too_deep, present)):
        return None
    try:
        b"\n".join(present).decode()  # msgspec does not check the fields that it skips
        return [_decode(value).market or "" for value in present]
    except (ValueError, msgspec.DecodeError):
        return None


def _read_carefully(value: bytes | None) -> str:
    if not value:
        raise ValueError("the record is a tombstone" if value is None else "the record is empty")
    if len(value) > MAX_VALUE_BYTES:
        raise ValueError(f"too large: {len(value)} bytes, and the limit is {MAX_VALUE_BYTES}")
    try:
        value.decode()
    except UnicodeDecodeError as error:
        raise ValueError(f"not UTF-8 at byte {error.start}") from None
    if _is_too_deep(value):
        raise ValueError(f"nested deeper than {MAX_DEPTH} levels")
    try:
        return _decode(value).market or ""
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None


def _is_too_deep(value: bytes) -> bool:
    if value.count(b"{") + value.count(b"[") <= MAX_DEPTH:
        return False
    steps = (1 if bracket in b"[{" else -1 for bracket in _NOT_BRACKETS.sub(b"", value))
    return any(depth > MAX_DEPTH for depth in accumulate(steps))
