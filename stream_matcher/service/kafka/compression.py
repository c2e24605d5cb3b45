"""Unpacks a batch's records in bounded memory, whatever they would unpack to."""

import mmap
import struct
from collections.abc import Callable
from typing import Any

import cramjam

from stream_matcher.limits import MAX_UNPACKED_BYTES

CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}

_USUAL_RATIO = 32
_FULL = "failed to write whole buffer"  # how cramjam says that the room was too small
_XERIAL_MAGIC = b"\x82SNAPPY\x00"  # Java's producers write Snappy as a header and blocks
_XERIAL_HEADER_BYTES = 16
_BLOCK_SIZE = struct.Struct(">I")


def unpack(codec: int, packed: memoryview) -> bytes:
    """Raises `ValueError`, with the cause, if they are damaged or past the limit."""
    if codec not in _UNPACKERS:
        raise ValueError(f"has the unknown compression codec {codec}")
    # Nearly all fit a small buffer. The large one takes memory only as it is filled.
    small_bytes = min(len(packed) * _USUAL_RATIO, 1 << 20)
    unpacked = _unpack_into(bytearray(small_bytes), codec, packed)
    if unpacked is None:
        with mmap.mmap(-1, MAX_UNPACKED_BYTES) as room:
            unpacked = _unpack_into(room, codec, packed)
    if unpacked is None:
        raise ValueError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB")
    return unpacked


def _unpack_into(room: bytearray | mmap.mmap, codec: int, packed: memoryview) -> bytes | None:
    """None if there is too little room."""
    with memoryview(room) as view:
        try:
            return bytes(view[: _UNPACKERS[codec](packed, view)])
        except (cramjam.DecompressionError, struct.error) as error:
            if _FULL not in str(error):
                raise ValueError(f"cannot be unpacked: {error}") from None
    return None


def _unpack_snappy(packed: memoryview, room: memoryview) -> int:
    if packed[: len(_XERIAL_MAGIC)] != _XERIAL_MAGIC:
        return _unpack_snappy_block(packed, room, 0)
    position, filled = _XERIAL_HEADER_BYTES, 0
    while position < len(packed):
        start = position + _BLOCK_SIZE.size
        position = start + _BLOCK_SIZE.unpack_from(packed, position)[0]
        filled += _unpack_snappy_block(packed[start:position], room, filled)
    return filled


def _unpack_snappy_block(block: memoryview, room: memoryview, filled: int) -> int:
    if filled + cramjam.snappy.decompress_raw_len(block) > len(room):
        raise cramjam.DecompressionError(_FULL)
    with room[filled:] as rest:
        return cramjam.snappy.decompress_raw_into(block, rest)


_UNPACKERS: dict[int, Callable[[Any, Any], int]] = {
    CODECS["gzip"]: cramjam.gzip.decompress_into,
    CODECS["snappy"]: _unpack_snappy,
    CODECS["lz4"]: cramjam.lz4.decompress_into,
    CODECS["zstd"]: cramjam.zstd.decompress_into,
}
