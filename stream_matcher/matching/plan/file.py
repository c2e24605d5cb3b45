"""The bytes of a plan file, which the guidance topic carries too.

Three parts: the line `stream-matcher plan VERSION`, a JSON line with the market's name and the
checksum of the rest, and the plan's content.
"""

import io

import msgspec

from stream_matcher.errors import InputError
from stream_matcher.matching.plan.model import (
    HASH_DIGITS,
    Plan,
    checksum,
    decode_content,
    encode_content,
    format_version,
)
from stream_matcher.registry import PolicyError

NEWEST_VERSION = 3
MAGIC = b"stream-matcher plan "


class _Label(msgspec.Struct):
    market: str
    sha256: str


def encode_plan(plan: Plan) -> bytes:
    """The same plan always gives the same bytes."""
    content = encode_content(plan)
    label = msgspec.json.encode(_Label(plan.market.name, checksum(content)))
    return b"".join([b"%s%d\n%s\n" % (MAGIC, format_version(plan), label), *content])


def decode_plan(data: bytes) -> Plan:
    """Raises `InputError` if the bytes are no plan, a corrupt one, or one of a newer format."""
    lines, view = io.BytesIO(data), memoryview(data)
    _check_version(lines.readline(64))
    try:
        label = msgspec.json.decode(lines.readline(), type=_Label)
        if checksum([view[lines.tell() :]]) != label.sha256:
            raise ValueError("its checksum does not match")
        description = lines.readline()
        plan = decode_content(label.market, description, view[lines.tell() :])
    except PolicyError:
        raise
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise InputError(f"the plan is corrupt: {error}") from None
    vars(plan)["hash"] = label.sha256[:HASH_DIGITS]  # a stored plan keeps its name in any release
    return plan


def _check_version(first_line: bytes) -> None:
    version = first_line.removeprefix(MAGIC).strip()
    if not first_line.startswith(MAGIC) or not version.isdigit():
        raise InputError("this is not a plan")
    if int(version) > NEWEST_VERSION:
        raise InputError(
            f"the plan has format {int(version)}, and this release reads up to {NEWEST_VERSION}: "
            "upgrade stream-matcher"
        )
