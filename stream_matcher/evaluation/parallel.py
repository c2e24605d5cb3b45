"""Spreads numbered tasks over processes. With threads, the rounding would hold the GIL."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")

_WORTH_PROCESSES_S = 3.0  # each takes about a second to start
_CHUNK_S = 0.1

_task: Callable[[int], Any]  # set in each child


def map_in_order(task: Callable[[int], Result], count: int, processes: int) -> Iterator[Result]:
    """Yields task(0) to task(count − 1). Short jobs stay in this process. `task` must pickle."""
    for number in range(count):
        started = time.perf_counter()
        result = task(number)
        task_s, rest = time.perf_counter() - started, range(number + 1, count)
        yield result
        # The first call also compiles, so its time says little.
        if number > 0 and min(processes, len(rest)) > 1 and task_s * len(rest) > _WORTH_PROCESSES_S:
            yield from _in_processes(task, rest, processes, max(1, int(_CHUNK_S / task_s)))
            return


def _in_processes(
    task: Callable[[int], Result], numbers: range, processes: int, chunk: int
) -> Iterator[Result]:
    # A forked child would inherit the locks of the solvers' threads, but not the threads.
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _set_up, (task,))
    try:
        yield from pool.map(_run, numbers, chunksize=chunk)
    finally:
        pool.shutdown(cancel_futures=True)


def _set_up(task: Callable[[int], Any]) -> None:
    global _task
    _task = task
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a child at once, with no traceback
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(number: int) -> Any:
    return _task(number)
