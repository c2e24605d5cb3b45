"""Calls a rule's methods from the compiled loop, and explains what is wrong with a faulty rule."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError

from stream_matcher.matching.rule import Arrival, Graph, Rule
from stream_matcher.numerics.arrays import Bytes, Ints
from stream_matcher.numerics.compiled import INLINED_OPTIONS, compiled_as
from stream_matcher.registry import PolicyError

_PARAMETERS = {
    "propose": ("self", "graph", "room", "rule_state", "arrival"),
    "prefetch": ("self", "graph", "room", "rule_state", "soon", "later"),
    "state_size": ("self",),
    "resume": ("self", "rule_state", "spent"),
}
_WHAT_COMPILES = (
    "A rule's compiled methods may use numbers, arrays, the rule's fields and functions marked "
    "@inlined. They may not make an array, a list or a dict."
)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_ERROR_CLASS = re.compile(r"^\w+Error: ")
_ALLOCATION = ("NRT required", "Only accept returning of array")
_PREAMBLE = ("Failed in ", "No implementation of function", "During: ")


def check_rule(rule: Any) -> None:
    """Raise `PolicyError` unless the rule has the fields and methods that the loop and a plan need.

    The methods' bodies are checked when they are compiled, at the first decision.
    """
    name = type(rule).__name__
    if not (isinstance(rule, tuple) and getattr(rule, "_fields", None)):
        raise PolicyError(f"the rule {name} must be a NamedTuple with at least one field")
    for field, value in zip(rule._fields, rule, strict=True):  # type: ignore[attr-defined]
        if not _is_storable(value):
            held = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else repr(value)
            raise PolicyError(
                f"{name}.{field} must be a bool, an int, a finite float or a NumPy array of "
                f"numbers, not {held:.60}"
            )
    is_stateful = hasattr(rule, "state_size") or hasattr(rule, "resume")
    for method, parameters in _PARAMETERS.items():
        function = getattr(type(rule), method, None)
        is_needed = method == "propose" or (is_stateful and method != "prefetch")
        if (is_needed or function) and not _takes(function, len(parameters)):
            raise PolicyError(f"{name} needs a method {method}({', '.join(parameters)})")


def _is_storable(value: object) -> bool:
    """Whether a plan's file gives the value back as it was, and Numba can read it."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0 and (value.dtype.kind in "biu" or value.dtype.char in "fd")
    return isinstance(value, int | float | np.int64 | np.bool_) and math.isfinite(value)


def _takes(function: object, count: int) -> bool:
    return inspect.isfunction(function) and len(inspect.signature(function).parameters) == count


def _choose_propose(*types: Any) -> Callable[..., Any]:
    method = _compile("propose", types)
    returned = method.nopython_signatures[0].return_type
    if not isinstance(returned, numba.types.Integer):
        raise PolicyError(
            f"{_place(method.py_func)} must return an edge's index or NO_EDGE on every path, "
            f"and it returns {returned}"
        )
    return lambda *arguments: np.int64(method(*arguments))


def _choose_prefetch(*types: Any) -> Callable[..., Any]:
    if not hasattr(types[0].instance_class, "prefetch"):
        return lambda *arguments: None
    method = _compile("prefetch", types)
    return lambda *arguments: method(*arguments)


@compiled_as(_choose_propose)
def propose(rule: Rule, graph: Graph, room: Ints, rule_state: Bytes, arrival: Arrival) -> int:
    """`rule.propose(...)`, which Numba cannot call as a method."""
    return int(rule.propose(graph, room, rule_state, arrival))  # type: ignore[attr-defined]


@compiled_as(_choose_prefetch)
def prefetch_rule(
    rule: Rule, graph: Graph, room: Ints, rule_state: Bytes, soon: Arrival, later: Arrival
) -> None:
    """`rule.prefetch(...)`, if the rule has that method. Plain Python has no use for it."""


def _compile(name: str, types: tuple[Any, ...]) -> Any:
    function = getattr(types[0].instance_class, name)
    method = numba.njit(function, **INLINED_OPTIONS)
    try:
        method.compile(types)
    except NumbaError as error:
        raise PolicyError(
            f"{_place(function, error)} cannot be compiled: {_cause(error)}\n{_WHAT_COMPILES}"
        ) from None
    return method


def _place(function: Any, error: Exception | None = None) -> str:
    """The method's name and file, with the line of the mistake if Numba gives one."""
    code, location = function.__code__, getattr(error, "loc", None)
    is_within = location is not None and location.filename == code.co_filename
    line = location.line if location and is_within else code.co_firstlineno
    return f"{code.co_filename}, line {line}: {function.__qualname__}"


def _cause(error: Exception) -> str:
    """The one line of Numba's long report that says what is wrong."""
    text = _COLOUR.sub("", str(error))
    if any(words in text for words in _ALLOCATION):
        return "it allocates memory"
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    # A mistake in a helper comes after the call of that helper, and is the more telling.
    starts = [index for index, line in enumerate(lines) if "raised a specific error" in line]
    for line in lines[starts[-1] + 1 if starts else 0 :]:
        if line.startswith(">>>"):
            call = re.sub(r"\(.*\)", lambda found: found[0][:120], line.removeprefix(">>> "))
            return f"these types do not fit: {call}"
        if not any(words in line for words in _PREAMBLE):
            return re.sub(r" of type (\w+)\(.*", r" of \1", _ERROR_CLASS.sub("", line))
    return type(error).__name__
