"""Runs a reader in a process of its own, with limits on its memory, its time and its output.

Workbooks and Parquet are parsed by native code, which can crash, or ask for gigabytes on the word
of a few bytes. Neither can be caught in the process where it happens.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stream_matcher.errors import InputError
from stream_matcher.limits import (
    READER_CPU_S,
    READER_CPU_S_PER_MIB,
    READER_MEMORY_BYTES,
    READER_MEMORY_FACTOR,
    READER_OUTPUT_BYTES,
    READER_OUTPUT_FACTOR,
)

_MIB = 2**20
_LENGTH_BYTES = 8
# Pools of threads and of memory reserve far more than they use, and it would all count.
_FRUGAL = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class _Allowance:
    memory_bytes: int
    cpu_s: int
    output_bytes: int

    @classmethod
    def for_size(cls, size: int) -> "_Allowance":
        return cls(
            memory_bytes=READER_MEMORY_BYTES + READER_MEMORY_FACTOR * size,
            cpu_s=READER_CPU_S + READER_CPU_S_PER_MIB * size // _MIB,
            output_bytes=max(READER_OUTPUT_BYTES, READER_OUTPUT_FACTOR * size),
        )


def run_isolated(
    name: object, reader: Callable[..., Iterator[Any]], file: Path, *arguments: object
) -> Iterator[Any]:
    """Yield what `reader(file, *arguments)` yields.

    Raises `InputError`, which starts with `name`, if the reader fails or passes a limit.
    """
    allowance = _Allowance.for_size(file.stat().st_size)
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | _FRUGAL | {"PYTHONPATH": os.pathsep.join(sys.path)},
    ) as child:
        assert child.stdin and child.stdout
        try:
            child.stdin.write(pickle.dumps((allowance, reader, (file.resolve(), *arguments))))
            child.stdin.close()
            while length := int.from_bytes(child.stdout.read(_LENGTH_BYTES)):
                if len(message := child.stdout.read(length)) < length:
                    break
                if isinstance(item := pickle.loads(message), InputError):
                    raise InputError(f"{name}: {item}")
                yield item
            if child.wait():
                raise InputError(f"{name}: {_too_demanding(allowance)}")
        finally:
            child.kill()


def _too_demanding(allowance: _Allowance) -> str:
    return (
        f"it is damaged, or reading it takes over {allowance.memory_bytes // _MIB:,} MiB or "
        f"{allowance.cpu_s} s, as a stray cell far from a table can cause. Export the table as CSV"
    )


def _impose(allowance: _Allowance) -> None:
    with suppress(ImportError):  # Windows has no such limits
        import resource

        for kind, most in (
            (resource.RLIMIT_DATA, allowance.memory_bytes),
            (resource.RLIMIT_CPU, allowance.cpu_s),
            (resource.RLIMIT_CORE, 0),
        ):
            with suppress(ValueError, OSError):  # a lower one is in force already
                resource.setrlimit(kind, (most, most))


def _send(item: object) -> int:
    message = pickle.dumps(item)
    sys.stdout.buffer.write(len(message).to_bytes(_LENGTH_BYTES) + message)
    sys.stdout.buffer.flush()
    return len(message)


def _serve() -> None:
    allowance, reader, arguments = pickle.load(sys.stdin.buffer)
    _impose(allowance)
    sent = 0
    try:
        for item in reader(*arguments):
            sent += _send(item)
            if sent > allowance.output_bytes:
                raise InputError(
                    f"it unpacks to over {allowance.output_bytes // _MIB:,} MiB, the limit for a "
                    "file of its size. If that is right, export it as CSV"
                )
    except InputError as error:
        _send(error)
    except MemoryError:
        _send(InputError(_too_demanding(allowance)))
    except BaseException as error:  # a panic in Rust is no `Exception`
        _send(InputError(f"it is damaged, or of a kind that cannot be read ({error!s:.200})"))


if __name__ == "__main__":
    _serve()
