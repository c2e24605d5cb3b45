"""Every encoding of an event. A codec turns bytes into fields, and knows nothing of events.

A codec is a module that `CODECS` in `framing.py` names. Its `decoder(schema, paths)` gives a
`Decoder`, or raises `ValueError` if the schema cannot be used. Only the fields at `paths` will be
looked at. A codec may leave the others out, and nothing in them should spoil a record.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stream_matcher.limits import MAX_DEPTH

TOO_DEEP = f"nested deeper than {MAX_DEPTH} levels"

Paths = frozenset[str]
# Gives the fields of each payload. It raises `ValueError`, with the cause, if any cannot be read.
Decoder = Callable[[list[bytes]], list[Any]]


class Unavailable(Exception):
    """Something that a record needs is missing, through no fault of the record. So it must wait."""


@dataclass(frozen=True)
class Schema:
    encoding: str  # as the registry names it
    text: str
    # All that it refers to, directly or not, as names and texts. Each stands before its users.
    references: tuple[tuple[str, str], ...] = ()


def paths_below(paths: Paths, name: str) -> Paths:
    """What is left of the paths that go through the field with this name."""
    return frozenset(path[len(name) + 1 :] for path in paths if path.startswith(f"{name}."))


def paths_below_any(paths: Paths) -> Paths:
    """What is left of the paths that go through any item of an array, or any value of a map."""
    return frozenset(
        path[at + 1 :] for path in paths for at, letter in enumerate(path) if letter == "."
    )
