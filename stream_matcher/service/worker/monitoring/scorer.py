"""A child process that computes hindsight optima and drift, so that no decision waits for them.

It reads pickled requests from standard input, and ends when its parent closes that or dies.
"""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from typing import NamedTuple

from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Ints

_NICENESS = 15


class Snapshot(NamedTuple):
    """A market's current period."""

    plan_hash: str
    value: float
    arrived: Ints
    position: int
    elapsed: float
    allowance: Ints  # what may be spent in this period, with a row for each limit


class Request(NamedTuple):
    new_markets: dict[str, Market]  # by plan hash
    obsolete: set[str]
    snapshots: list[Snapshot]


class LiveScore(NamedTuple):
    hindsight_ratio: float | None
    volume_drift: float | None
    mix_drift: float | None


def serve() -> None:
    from stream_matcher.evaluation.drift import measure_drift  # the parent needs neither
    from stream_matcher.evaluation.optimum import Hindsight

    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a solver's chatter must not mix with them
    solvers: dict[str, tuple[Market, Hindsight]] = {}

    def score(snapshot: Snapshot) -> LiveScore:
        market, hindsight = solvers[snapshot.plan_hash]
        optimum = hindsight.optimum(snapshot.arrived, snapshot.allowance)
        drift = measure_drift(market, snapshot.arrived, snapshot.position, snapshot.elapsed)
        return LiveScore(snapshot.value / optimum if optimum else None, *drift)

    try:
        while True:
            request: Request = pickle.load(requests)
            solvers = {key: kept for key, kept in solvers.items() if key not in request.obsolete}
            solvers |= {key: (new, Hindsight(new)) for key, new in request.new_markets.items()}
            pickle.dump([score(snapshot) for snapshot in request.snapshots], answers)
            answers.flush()
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)  # a plain exit would try to flush the dead pipe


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
            code = f"from {__name__} import serve; serve()"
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
        serve()
    finally:
        os._exit(1)
