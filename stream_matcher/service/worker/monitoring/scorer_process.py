"""Starts and ends the scorer's process."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

from stream_matcher.service.worker.monitoring import scorer

_NICENESS = 15


class ScorerProcess:
    """A fork shares the memory that NumPy and Numba take, where a new interpreter has its own.

    A fork is safe only while no other thread holds a lock that the scorer needs, such as the
    compiler's. So `may_fork` is for the worker's start, before any shard loads a plan.
    """

    def __init__(self, *, may_fork: bool) -> None:
        (requests, our_requests), (our_answers, answers) = os.pipe(), os.pipe()
        self._started: subprocess.Popen[bytes] | None = None
        if may_fork and sys.platform == "linux":
            self._pid = os.fork() or _serve_in_fork(requests, answers)
        else:
            code = f"import {scorer.__name__} as scorer; scorer.serve()"
            self._started = subprocess.Popen(
                [sys.executable, "-P", "-c", code], stdin=requests, stdout=answers, process_group=0
            )
            self._pid = self._started.pid
        os.close(requests)
        os.close(answers)
        self.requests, self.answers = os.fdopen(our_requests, "wb"), os.fdopen(our_answers, "rb")
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, self._pid, _NICENESS)

    def end(self) -> None:
        with suppress(OSError):
            os.kill(self._pid, signal.SIGKILL)
            self._started.wait() if self._started else os.waitpid(self._pid, 0)
        for pipe in self.requests, self.answers:
            with suppress(OSError):
                pipe.close()


def _serve_in_fork(requests: int, answers: int) -> int:
    """Never returns. The worker's sockets, signals and clean-up are none of its business."""
    try:
        os.setpgid(0, 0)  # Ctrl-C is for the worker, which then ends the scorer
        signal.set_wakeup_fd(-1)
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)
        os.dup2(requests, 0)
        os.dup2(answers, 1)
        os.closerange(3, os.sysconf("SC_OPEN_MAX"))
        scorer.serve()
    finally:
        os._exit(1)
