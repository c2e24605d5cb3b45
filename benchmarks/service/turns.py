"""Contenders that take turns, since a machine's speed drifts. A figure is a median of ratios."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from benchmarks.service.traffic import Traffic

WARM_UP = 5000
SETTLE_S = 3


@dataclass(frozen=True, eq=False)
class Entry:
    name: str
    start: Callable  # starts its processes on a `Contender`
    traffic: Traffic
    against: str | None = None
    share_of_burst: float = 1  # less for one that is slow


def warm_up(contender, traffic):
    contender.work_off(traffic, WARM_UP)
    time.sleep(SETTLE_S)  # for a second worker to join, and the scorer to start
    contender.work_off(traffic, WARM_UP)
    return traffic


def take_turns(entries, new_contender, burst, rounds):
    """Prints each one's impressions per CPU-second and peak memory, and both against its rival's.

    A first round, which is not counted, warms every JIT up.
    """
    rates, peaks_mb = ({entry.name: [] for entry in entries} for _ in range(2))
    with ExitStack() as stack:
        contenders = {entry: stack.enter_context(new_contender()) for entry in entries}
        for entry, contender in contenders.items():
            entry.start(contender)
            warm_up(contender, entry.traffic)
        for turn in range(1 + rounds):
            for entry in entries[:: -1 if turn % 2 else 1]:
                count = int(burst * entry.share_of_burst)
                cpu_s, _, peak_mb = contenders[entry].work_off(entry.traffic, count)
                rates[entry.name] += [count / sum(cpu_s)] * (turn > 0)
                peaks_mb[entry.name] += [peak_mb] * (turn > 0)
        for entry, contender in contenders.items():
            assert "unknown type" not in contender.processes[0].output(), entry.name
    for entry in entries:
        rate, peak_mb = np.array(rates[entry.name]), max(peaks_mb[entry.name])
        line = f"  {entry.name:28}{np.median(rate):10,.0f} per CPU-s {peak_mb:6.0f} MB"
        if entry.against in rates:
            ratios, memory = rate / rates[entry.against], peak_mb / max(peaks_mb[entry.against])
            line += (
                f"   {np.median(ratios):.2f} times {entry.against} "
                f"({ratios.min():.2f} to {ratios.max():.2f}), in {memory:.2f} times the memory"
            )
        print(line)
