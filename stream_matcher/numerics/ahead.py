"""Compiles code in other processes, which leave it in the disk cache.

That uses more cores, and the compiler's memory goes when they end. A *job* names a function that
runs some compiled code once, and its arguments: `package.module:function argument`. This module
imports nothing heavy.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pkgutil import resolve_name

# Called whenever code is not in the cache, and so is about to be compiled.
before_compiling: list[Callable[[], None]] = []

_is_only_asking = ContextVar("is_only_asking", default=False)


class _NotCached(BaseException):
    """Numba must not take it for a mistake in the code."""


def note_cache_miss() -> None:
    if _is_only_asking.get():
        raise _NotCached
    for callback in before_compiling:
        callback()


def run(job: str) -> None:
    name, *arguments = job.split()
    resolve_name(name)(*arguments)


def run_if_cached(job: str) -> bool:
    """False, with nothing compiled, if the job needs code that the cache lacks."""
    token = _is_only_asking.set(True)
    try:
        run(job)
    except _NotCached:
        return False
    finally:
        _is_only_asking.reset(token)
    return True


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def compiling(jobs: Sequence[str], processes: int) -> Iterator[list[subprocess.Popen[bytes]]]:
    """Deals the jobs out to processes, which are ended when the block is left.

    Their failures are not reported. Whoever needs the code then compiles it, and meets them.
    """
    command = [sys.executable, "-P", "-m", __name__]
    children = [
        subprocess.Popen([*command, *jobs[first::processes]], stderr=subprocess.DEVNULL)
        for first in range(min(processes, len(jobs)))
    ]
    try:
        yield children
    finally:
        for child in children:
            child.kill()
            child.wait()


if __name__ == "__main__":
    import gc

    gc.disable()  # the compiler makes millions of objects, and this process is short-lived
    parent = os.getppid()
    for each in sys.argv[1:]:
        if os.getppid() == parent:
            run(each)
