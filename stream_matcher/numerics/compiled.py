"""Numba decorators for the hot loops, cached on disk so that commands start fast."""

import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.extending import overload, register_jitable
from platformdirs import user_cache_path

from stream_matcher.numerics.ahead import note_cache_miss
from stream_matcher.numerics.fingerprint import fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])

# Without reference counts, handing a tuple of arrays to a function costs nothing.
_NO_ALLOCATION = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


class _ToBeInlined(JITCodeLibrary):  # type: ignore[misc]
    """Code that only ever runs inside a caller, which optimizes it and makes the machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InlinedCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _ToBeInlined(self.state.targetctx.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Numba knows compiled code by a built-in function of its own. This one is never called.
        handle = object().__sizeof__
        self.state.targetctx.insert_user_function(handle, result.fndesc, [result.library])
        return result._replace(entry_point=handle)


# Wrappers for Python callers would be most of the time that compiling takes.
INLINED_OPTIONS = {
    **_NO_ALLOCATION,
    "forceinline": True,
    "no_cpython_wrapper": True,
    "pipeline_class": _InlinedCompiler,
}


def compiled(function: Function) -> Function:
    """Compile a function that may allocate arrays. It releases the GIL."""
    return _jit(function, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns an array. It releases the GIL."""
    return _jit(function, **_NO_ALLOCATION)


def inlined(function: Function) -> Function:
    """A step of a compiled function, which allocates nothing. Python runs it as plain Python."""
    return cast(Function, register_jitable(**INLINED_OPTIONS)(function))


def compiled_as(choose: Callable[..., Callable[..., Any]]) -> Callable[[Function], Function]:
    """Like `inlined`, but compiled code runs the function that `choose` returns.

    `choose` is given the Numba types of the arguments.
    """

    def register(function: Function) -> Function:
        overload(function, jit_options=INLINED_OPTIONS, strict=False)(choose)
        vars(function)["compiled_as"] = choose  # where `fingerprint` finds it
        return function

    return register


def _jit(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return np.errstate(over="ignore")(function)  # the random draws overflow on purpose
    dispatcher = numba.njit(function, nogil=True, **options)
    dispatcher._cache = _DiskCache(dispatcher)
    return cast(Function, dispatcher)


class _DiskCache(NullCache):  # type: ignore[misc]
    """Keeps machine code in files that are named by all that it was made from.

    So no file is ever out of date, and releases and checkouts can share one folder.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @property
    def cache_path(self) -> str:
        return os.environ.get("NUMBA_CACHE_DIR") or str(user_cache_path("stream-matcher") / "numba")

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            stored = self._file(signature).load(key="")
        except (OSError, EOFError, pickle.UnpicklingError):  # a damaged file is written anew
            stored = None
        if stored is None:
            note_cache_miss()
        return stored and CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses of this process
            return
        with suppress(OSError):  # where the folder is not writable, every start compiles
            Path(self.cache_path).mkdir(parents=True, exist_ok=True)
            file = self._file(signature)
            file.flush()
            file.save(key="", data=result._reduce())

    def _file(self, signature: Any) -> Any:
        key = fingerprint(
            self._dispatcher,
            [_describe_type(each) for each in signature],
            (sorted(INLINED_OPTIONS), numba.config.BOUNDSCHECK, repr(numba.config.OPT)),
            (sys.implementation.cache_tag, numba.__version__, np.__version__),
            self._dispatcher.targetctx.codegen().magic_tuple(),  # the processor
        )
        return IndexDataCacheFile(self.cache_path, f"{self._dispatcher.__name__}-{key[:24]}", key)


def _describe_type(kind: Any) -> object:
    """A named tuple brings its class, whose methods may be compiled in, as a rule's are."""
    if isinstance(kind, numba.types.BaseTuple):
        return getattr(kind, "instance_class", None), [_describe_type(each) for each in kind]
    return str(kind)
