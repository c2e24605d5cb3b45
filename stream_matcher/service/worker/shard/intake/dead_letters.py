"""What a record that is no impression, or no outcome, looks like on `dead-letters`."""

import msgspec

from stream_matcher.service.formats.wire import Pack

_PREVIEW_BYTES = 4096
_MAX_CAUSE_LENGTH = 500

_encode = msgspec.json.Encoder().encode


class DeadLetter(msgspec.Struct):
    cause: str
    topic: str
    partition: int
    offset: int
    timestamp: int
    key: str | None
    value: str  # its start, for people to read
    value_base64: bytes
    truncated: bool


def dead_letter(pack: Pack, row: int, cause: str) -> DeadLetter:
    key, (value, is_cut) = pack.keys[row], pack.original(row)
    return DeadLetter(
        cause=cause[:_MAX_CAUSE_LENGTH],
        topic=pack.source.topic,
        partition=pack.source.partition,
        offset=int(pack.offsets[row]),
        timestamp=int(pack.timestamps_ms[row]),
        key=None if key is None else key.decode(errors="backslashreplace"),
        value=value[:_PREVIEW_BYTES].decode(errors="backslashreplace"),
        value_base64=value,
        truncated=is_cut,
    )


def encode_dead_letter(letter: DeadLetter, max_bytes: int) -> bytes:
    """As JSON. If that is too long, the record's value is cut, and then its key."""
    encoded = _encode(letter)
    for field in "value_base64", "value", "key":
        while len(encoded) > max_bytes and (content := getattr(letter, field)):
            # Escapes make a field's size hard to foresee, so each pass cuts it in proportion.
            size_bytes = len(_encode(content))
            kept = len(content) * max(0, size_bytes - (len(encoded) - max_bytes)) // size_bytes
            letter = msgspec.structs.replace(letter, truncated=True, **{field: content[:kept]})
            encoded = _encode(letter)
    return encoded
