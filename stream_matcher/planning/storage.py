"""Plans on disk."""

from os import PathLike
from pathlib import Path

from stream_matcher.errors import InputError
from stream_matcher.matching.plan.file import MAGIC, decode_plan, encode_plan
from stream_matcher.matching.plan.model import Plan
from stream_matcher.tables.output import replacing


def is_plan_file(path: str | PathLike[str]) -> bool:
    """Whether the file starts as a plan does, whatever its name."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def read_plan(path: str | PathLike[str]) -> Plan:
    """Raises `InputError`, with the path and the cause, if the file holds no usable plan."""
    try:
        return decode_plan(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_plan(plan: Plan, path: str | PathLike[str]) -> None:
    """A failure leaves an older file as it was."""
    with replacing(Path(path)) as file:
        file.write(encode_plan(plan))
