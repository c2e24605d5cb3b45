"""Numba decorators for the hot loops, cached on disk so that commands start fast."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])

# Without reference counts, handing a tuple of arrays to a function costs nothing.
_NO_ALLOCATION = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
# Wrappers for Python callers would be most of the time that compiling takes.
INLINED_OPTIONS = {**_NO_ALLOCATION, "forceinline": True, "no_cpython_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a function that may allocate arrays. It releases the GIL."""
    return _jit(function, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns an array. It releases the GIL."""
    return _jit(function, **_NO_ALLOCATION)


def inlined(function: Function) -> Function:
    """A step of a compiled function, which allocates nothing. Python runs it as plain Python."""
    return cast(Function, register_jitable(**INLINED_OPTIONS)(function))


def _jit(function: Function, **options: Any) -> Function:
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_folder(Path(function.__code__.co_filename)))
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=True, **options))
    except RuntimeError:  # no folder is writable, so every start compiles
        return cast(Function, numba.njit(function, nogil=True, **options))
    finally:
        numba.config.CACHE_DIR = users_folder


def _cache_folder(source: Path) -> Path:
    """Numba misses a change to a callee in another file, so callees' sources name the folder."""
    root = os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("stream-matcher") / "numba"
    package = Path(__file__).parent.parent
    return Path(root) / _fingerprint(package / "matching") / _fingerprint(source.parent)


@cache
def _fingerprint(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.rglob("*.py")))
    compiled_sources = b"".join(text for text in sources if b"numerics.compiled" in text)
    return hashlib.sha256(compiled_sources).hexdigest()[:12]
