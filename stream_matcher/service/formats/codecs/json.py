"""JSON, plain or written under a JSON Schema. The schema is not needed to read it."""

import json
import re
from collections.abc import Callable
from itertools import accumulate
from typing import Any, TypedDict

import msgspec

from stream_matcher.limits import MAX_DEPTH
from stream_matcher.service.formats.codecs import TOO_DEEP, Decoder, Paths, Schema, paths_below

PLAIN = Schema("JSON", text="")

_LONGEST_INTEGER = 1000  # digits. Python refuses to read a much longer one
# Possessive, so that an unclosed string is scanned once.
_NOT_BRACKETS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', re.DOTALL)
_AS_BRACES = bytes.maketrans(b"[", b"{")
_ALL_BUT_OPENINGS_AND_ZERO = bytes(set(range(256)) - set(b"[{\0"))
_decode_strictly = msgspec.json.Decoder(dict[str, Any]).decode
_decode_loosely = json.JSONDecoder(
    strict=False,
    parse_int=lambda digits: int(digits) if len(digits) <= _LONGEST_INTEGER else float(digits),
).decode


def decoder(schema: Schema, paths: Paths) -> Decoder:
    decode_wanted: Callable[[bytes], Any] = msgspec.json.Decoder(_shape(paths)).decode

    def decode(payloads: list[bytes]) -> list[Any]:
        if any_too_deep(payloads):
            raise ValueError(TOO_DEEP)
        try:
            return list(map(decode_wanted, payloads))
        except ValueError:
            return list(map(_decode_whole, payloads))

    return decode


def any_too_deep(payloads: list[bytes]) -> bool:
    """Most batches are cleared at once: no payload has more opening brackets than the limit."""
    if max(map(len, payloads), default=0) <= MAX_DEPTH:
        return False
    outline = b"\0".join(payloads).translate(_AS_BRACES, _ALL_BUT_OPENINGS_AND_ZERO)
    if outline.count(0) < len(payloads) and b"{" * (MAX_DEPTH + 1) not in outline:
        return False
    return any(map(_is_too_deep, payloads))


def _is_too_deep(payload: bytes) -> bool:
    if payload.count(b"{") + payload.count(b"[") <= MAX_DEPTH:
        return False
    steps = (1 if bracket in b"[{" else -1 for bracket in _NOT_BRACKETS.sub(b"", payload))
    return any(depth > MAX_DEPTH for depth in accumulate(steps))


def _shape(paths: Paths) -> Any:
    """A type with only the wanted fields. msgspec skips the others, and builds nothing for them."""
    members: dict[str, Any] = {}
    for steps in (path.split(".") for path in paths):  # a field's own name may hold dots
        members |= {".".join(steps[:end]): Any for end in range(1, len(steps) + 1)}
    for name in members.keys() - paths:
        inner = paths_below(paths, name)
        if "." not in name and not any(path[:1].isdecimal() for path in inner):
            members[name] = _shape(inner) | None
    # msgspec cannot match a name that JSON must escape.
    is_plain = all(json.dumps(name, ensure_ascii=False) == f'"{name}"' for name in members)
    return TypedDict("Wanted", members, total=False) if is_plain else dict[str, Any]  # type: ignore[operator]


def _decode_whole(payload: bytes) -> Any:
    """Also reads what producers get wrong: a byte order mark, NaN, or half of a character."""
    try:
        return _decode_strictly(payload)
    except ValueError as error:
        cause = str(error)
    try:
        fields = _decode_loosely(payload.decode("utf-8-sig", errors="surrogateescape"))
    except ValueError:
        fields = None
    if not isinstance(fields, dict):
        raise ValueError(cause)
    return fields
