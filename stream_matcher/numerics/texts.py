"""Joins columns of short texts into lines, with no Python object for a line."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from stream_matcher.numerics.arrays import Bytes, Ints
from stream_matcher.numerics.compiled import compiled_as, inlined, kernel


class Texts(NamedTuple):
    """Text i lies in `data` between `breaks[i]` and `breaks[i + 1]`, which are line ends."""

    data: Bytes
    breaks: Ints  # the first is -1

    @classmethod
    def of_lines(cls, lines: bytes) -> "Texts":
        data = np.frombuffer(lines, np.uint8)
        return cls(data, np.append(-1, np.flatnonzero(data == ord("\n"))))


def join_columns(glue: Texts, columns: Sequence[Texts], picks: Ints) -> tuple[Bytes, Ints]:
    """A line for each row of `picks`, which says what text to take from each column.

    `glue` has the text before each column, and the one after the last. Returns the lines, with no
    line ends, and where each of them ends.
    """
    ends, texts = np.empty(len(picks), np.int64), tuple(columns)
    lines = np.empty(_measure(glue, texts, picks), np.uint8)
    _join(glue, texts, picks, lines, ends)
    return lines, ends


@kernel
def _measure(glue: Texts, columns: tuple[Texts, ...], picks: Ints) -> int:
    size = len(picks) * (len(glue.data) - len(glue.breaks) + 1)
    for column in range(len(columns)):
        breaks = columns[column].breaks
        for row in range(len(picks)):
            size += breaks[picks[row, column] + 1] - breaks[picks[row, column]] - 1
    return size


@kernel
def _join(glue: Texts, columns: tuple[Texts, ...], picks: Ints, lines: Bytes, ends: Ints) -> None:
    to = 0
    for row in range(len(picks)):
        for column in range(len(columns)):
            to = _append(
                columns[column], picks[row, column], lines, _append(glue, column, lines, to)
            )
        ends[row] = to = _append(glue, len(columns), lines, to)


@inlined
def _append(texts: Texts, index: int, out: Bytes, to: int) -> int:
    at = texts.breaks[index] + 1
    return copy_bytes(texts.data, at, texts.breaks[index + 1] - at, out, to)


def _copy_bytes(data: Bytes, at: int, size: int, out: Bytes, to: int) -> int:
    _memcpy(out.ctypes.data + np.uint64(to), data.ctypes.data + np.uint64(at), size)
    return to + size


@compiled_as(lambda data, at, size, out, to: _copy_bytes)
def copy_bytes(data: Bytes, at: int, size: int, out: Bytes, to: int) -> int:
    """Returns the place after the copy. It checks no bounds."""
    out[to : to + size] = data[at : at + size]
    return to + size


@intrinsic  # type: ignore[untyped-decorator]
def _memcpy(_: Any, target: Any, source: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = (builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2])
        cgutils.raw_memcpy(builder, *pointers, arguments[2], 1)

    return types.void(types.uintp, types.uintp, types.intp), generate
