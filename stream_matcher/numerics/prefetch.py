"""Hints that ask the processor for memory before it is needed. They change no result."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from stream_matcher.numerics.compiled import compiled_as, inlined

_LINE_BYTES = 64
_FOR_READING, _INTO_ALL_CACHES, _AS_DATA = 0, 3, 1


@inlined
def prefetch(array: NDArray[Any], index: int) -> None:
    """The start of `array[index]`. An index out of bounds does no harm."""
    prefetch_lines(array, index, 1)


def _prefetch_lines(array: NDArray[Any], index: int, lines: int) -> None:
    for line in range(lines):
        offset = index * array.strides[0] + line * _LINE_BYTES
        _prefetch_address(array.ctypes.data + np.uint64(offset))


@compiled_as(lambda array, index, lines: _prefetch_lines)
def prefetch_lines(array: NDArray[Any], index: int, lines: int) -> None:
    """Cache lines from `array[index]` on. A fixed number costs less than a mispredicted loop."""


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch_address(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, number = cgutils.voidptr_t, cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        options = map(number, (_FOR_READING, _INTO_ALL_CACHES, _AS_DATA))
        builder.call(hint, [builder.inttoptr(arguments[0], pointer), *options])

    return types.void(types.uintp), generate
