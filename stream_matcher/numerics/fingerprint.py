"""A digest of all that a function's machine code is made from. It is the key of the disk cache.

Numba's own key is the file of the function alone, so it misses a change to a callee or a constant
in another file. This one follows the names that the bytecode uses, into any module. It reads no
file, so it describes the code that is loaded, even if an upgrade has replaced the files since.
"""

import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# These change only with their release, so their names are enough.
_LIBRARIES = {*sys.stdlib_module_names, "llvmlite", "numba", "numpy"}
# Where `numba.njit` and `numba.extending.intrinsic` keep the function that they were given.
_WRAPPED = ("py_func", "_defn")


def fingerprint(*roots: object) -> str:
    """A hex digest of the functions, classes and values given, and of all that they refer to."""
    digest = hashlib.sha256()
    for text in _describe(roots, seen={}):
        digest.update(text.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()


def _describe(value: Any, seen: dict[object, int]) -> Iterator[str]:
    if isinstance(value, FunctionType | type):
        yield f"{value.__module__}.{value.__qualname__}"
        if value in seen:
            yield str(seen[value])
        elif not _is_library(value.__module__):
            seen[value] = len(seen)
            parts = _class_parts(value) if isinstance(value, type) else _function_parts(value)
            yield from _describe(parts, seen)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items"
        for item in (type(value), *value):
            yield from _describe(item, seen)
    elif isinstance(value, dict):
        yield from _describe(list(value.items()), seen)
    elif isinstance(value, set | frozenset):
        yield from _describe(sorted(value, key=repr), seen)
    elif isinstance(value, CodeType):
        names = value.co_names, value.co_varnames, value.co_argcount
        yield from _describe((value.co_code, value.co_consts, names), seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif wrapped := [getattr(value, name) for name in _WRAPPED if hasattr(value, name)]:
        yield from _describe((wrapped, getattr(value, "targetoptions", None)), seen)
    else:
        yield repr(value)


def _function_parts(function: FunctionType) -> list[object]:
    names = list(dict.fromkeys(_names(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    modules = set()
    for value in used:  # this grows on the way, to follow `package.module.CONSTANT`
        if isinstance(value, ModuleType) and not (_is_library(value.__name__) or value in modules):
            modules.add(value)
            used += [vars(value)[name] for name in names if name in vars(value)]
    return [function.__code__, function.__defaults__, vars(function), used]


def _class_parts(kind: type) -> list[object]:
    """Fields and their defaults, methods, and constants such as an enum's members."""
    return [
        (name, member)
        for name, member in vars(kind).items()
        if name in ("_fields", "_field_defaults")
        or (isinstance(member, FunctionType | int | float) and not name.startswith("__"))
    ] + [list(getattr(kind, "__members__", {}).items())]


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code reads, also in the functions that it defines."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
