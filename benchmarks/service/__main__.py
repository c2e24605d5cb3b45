"""`make bench`: the worker's throughput, memory and latency, beside its peers in the same run."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

from benchmarks.service.contenders import STREAMS, Contender
from benchmarks.service.inputs import input_entries, worker
from benchmarks.service.latency import measure_latency
from benchmarks.service.traffic import Traffic
from benchmarks.service.turns import Entry, take_turns, warm_up
from stream_matcher import Market, plan
from stream_matcher.evaluation.generate import advertising
from stream_matcher.local import Broker
from stream_matcher.matching.plan.model import renamed
from stream_matcher.planning.storage import write_plan
from stream_matcher.service import topics

SHARE_OF_BURST = {"bare loop": 0.4, "Quix Streams": 0.15, "tutorial Faust": 0.01}
RATE = 10_000  # impressions a second, for latency


def peer(name, market, **details):
    start = partial(Contender.start_peer, name=name, market=market, mode="throughput")
    return Entry(name, start, Traffic(market), **details)


class Bench:
    def __init__(self, broker, folder, options):
        self._broker = broker
        self._start = lambda: Contender(broker.address, folder)
        self._folder = folder
        self._options = options

    def streams(self, auto):
        """The peer's impressions are always keyed by market, which spares it a repartition."""
        self._take_turns(
            peer(STREAMS, auto.market),
            worker("worker", auto, against=STREAMS),
            worker("worker, keyed by user", auto, against=STREAMS, key_by_user=True),
        )

    def python(self, auto):
        shares = SHARE_OF_BURST.items()
        peers = (peer(n, auto.market, against="worker", share_of_burst=s) for n, s in shares)
        self._take_turns(worker("worker", auto), *peers)

    def inputs(self, auto):
        with input_entries(auto, self._options.revision) as entries:
            self._take_turns(*entries)

    def latency(self, auto):
        """In each round the worker also runs through a switch of plans, made by the command."""
        plans = [self._stored(plan(auto.market, "sm")), self._stored(auto)]
        with self._start() as theirs, self._start() as ours:
            theirs.start_peer(STREAMS, auto.market, "latency")
            ours.start_workers([auto])
            traffic = {each: warm_up(each, Traffic(auto.market)) for each in (theirs, ours)}
            theirs.work_off(traffic[theirs], self._options.impressions)  # warms its JIT

            def p99(label, contender, rate=RATE, midway=None):
                waits_ms = self._measure(label, contender, traffic[contender], rate, midway)
                return np.percentile(waits_ms, 99)

            p99(STREAMS, theirs, rate=10)
            p99("worker", ours, rate=10)
            rounds = []
            for turn in range(self._options.rounds):
                switch = Switch(ours, plans[turn % 2])
                rounds.append(
                    [
                        p99(STREAMS, theirs),
                        p99("worker", ours),
                        p99("with a switch", ours, midway=switch),
                    ]
                )
                switch.check()
        rounds = np.array(rounds)
        steady, switching = np.median(rounds[:, 1:] / rounds[:, :1], axis=0)
        print(f"  median p99s: {np.median(rounds, axis=0).round(1).tolist()} ms")
        print(f"  ours over theirs: {steady:.2f}, and {switching:.2f} through a switch")

    def cold(self, auto):
        """A worker that started with no compiled code takes a plan of another kind."""
        with self._start() as contender, tempfile.TemporaryDirectory() as cache:
            with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
                contender.start_workers([plan(auto.market, "greedy")])
            traffic, switch = (
                warm_up(contender, Traffic(auto.market)),
                Switch(contender, self._stored(auto)),
            )
            self._measure("cold, with a switch", contender, traffic, 1000, switch)
            switch.check()

    def broker(self, auto):
        """What an impression costs Kafka, for sizing."""
        java, count = psutil.Process(self._broker.pid), 4 * self._options.impressions
        with self._start() as contender:
            contender.start_workers([auto])
            traffic = warm_up(contender, Traffic(auto.market, key_by_user=True))
            before_s = sum(java.cpu_times()[:2])
            contender.work_off(traffic, count)
            print(f"  the broker: {count / (sum(java.cpu_times()[:2]) - before_s):,.0f} per CPU-s")
            for topic in topics.IMPRESSIONS, topics.ROUTED, topics.MATCHES, topics.CHANGELOG:
                segments = self._broker.data.glob(f"*/{contender.connection.name(topic)}-*/*.log*")
                size_bytes = sum(segment.stat().st_size for segment in segments)
                print(f"  {topic}: {size_bytes / traffic.sent:.1f} bytes for each impression")

    def markets(self):
        small = plan(advertising(200, impressions=712), "ew")

        def entry(markets, workers):
            names = [f"market-{index}" for index in range(markets)]
            plans = [renamed(small, name) for name in names]
            start = partial(Contender.start_workers, plans=plans, count=workers)
            traffic = Traffic(small.market, names, key_by_user=True)
            return Entry(
                f"{markets} markets, {workers} workers", start, traffic, "1 markets, 1 workers"
            )

        self._take_turns(entry(1, 1), entry(1000, 1), entry(1000, 2))

    def memory(self):
        """Peak memory must not depend on the backlog's length, or on what producers make up."""
        made, burst = plan(advertising(40_000), "ew"), 2 * self._options.impressions
        strangers = Traffic(made.market)
        strangers.take = lambda count: (
            [b"market-%d" % (number % 2 * number) for number in range(count)],
            [b'{"type": "type-%d"}' % number for number in range(count)],
        )
        with self._start() as contender:
            contender.start_workers([made, renamed(made, "market-0")])
            traffic = warm_up(contender, Traffic(made.market, key_by_user=True))
            *_, usual_mb = contender.work_off(traffic, burst)
            *_, longer_mb = contender.work_off(traffic, burst * 4)
            *_, strangers_mb = contender.work_off(strangers, burst * 2)
        print(f"  peak with four times the backlog: {longer_mb / usual_mb:.2f} times")
        print(f"  peak with only unknown types and markets: {strangers_mb / usual_mb:.2f} times")

    def _take_turns(self, *entries):
        take_turns(entries, self._start, self._options.impressions, self._options.rounds)

    def _stored(self, made):
        write_plan(made, self._folder / made.hash)
        return self._folder / made.hash

    def _measure(self, label, contender, traffic, rate, midway):
        """With the CPU time that a virtual machine's host took away, which latency follows."""
        psutil.cpu_times_percent()
        waits_ms = measure_latency(contender, traffic, rate, self._options.seconds, midway)
        stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
        median, p99, worst = np.percentile(waits_ms, [50, 99, 100])
        print(
            f"  {label:22}at {rate:6,}/s: median {median:.1f} ms, p99 {p99:.1f}, worst {worst:.0f}"
            f" ({stolen:.0f}% of the CPU stolen)"
        )
        return waits_ms


class Switch:
    """Publishes a stored plan when it is called. The planner gives way, as on another machine."""

    def __init__(self, contender, plan_file):
        self._contender, self._hash = contender, plan_file.name
        self._command = ["nice", sys.executable, "-m", "stream_matcher", "plan", plan_file]
        self._before = contender.processes[0].output().count(self._hash)

    def __call__(self):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._planner = subprocess.Popen([*self._command, *self._contender.options], **quiet)

    def check(self):
        assert self._planner.poll() == 0, "the switch came after the run: give more --seconds"
        assert self._contender.processes[0].output().count(self._hash) > self._before


def default_plan(size):
    data = os.environ.get("STREAM_MATCHER_DATA")
    if size == "large":
        return plan(advertising(1_000_000))
    if not data:
        print("STREAM_MATCHER_DATA is not set, so a generated market stands in for gmission.")
    return plan(
        Market.read(Path(data) / "gmission") if data else advertising(40_000, impressions=712)
    )


def main():
    on_a_plan = ["streams", "latency", "cold", "inputs", "python", "broker"]
    parts = [*on_a_plan, "large", "markets", "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--impressions", type=int, default=500_000, help="in a burst")
    parser.add_argument("--seconds", type=int, default=6, help="of a latency run")
    parser.add_argument("--rounds", type=int, default=5, help="in which the contenders take turns")
    parser.add_argument("--revision", help="a git revision whose worker `inputs` compares with")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)

    auto = default_plan("small")
    with Broker() as broker, tempfile.TemporaryDirectory() as folder:
        bench = Bench(broker, Path(folder), options)
        for part in options.parts:
            print(f"== {part}")
            if part == "large":
                bench.streams(default_plan("large"))
            else:
                getattr(bench, part)(*[auto] * (part in on_a_plan))


if __name__ == "__main__":
    main()
