"""`make bench`: throughput, latency, scaling and start-up, each against its target."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

from benchmarks.service.contenders import PEERS, Contender
from benchmarks.service.inputs import input_contenders
from benchmarks.service.latency import measure_latency
from benchmarks.service.traffic import Traffic
from stream_matcher import Market
from stream_matcher.evaluation.generate import advertising
from stream_matcher.local import Broker
from stream_matcher.market.model import build_market
from stream_matcher.matching.plan import renamed
from stream_matcher.planning.planner import Planner
from stream_matcher.planning.storage import write_plan
from stream_matcher.service import topics

POLICIES = ("ew", "vw", "sm", "price")
LEAST_RATIO = {"bare loop": 0.4, "Quix Streams": 2.5, "tutorial Faust": 30}
SHARE_OF_BURST = {"bare loop": 1, "Quix Streams": 0.25, "tutorial Faust": 0.02}
WARM_UP = 5000
SETTLE_S = 3


class Bench:
    def __init__(self, broker, folder, options):
        self._broker = broker
        self._start = lambda: Contender(broker.address, folder)
        self._folder = folder
        self._burst = options.impressions
        self._seconds = options.seconds
        self._rounds = options.rounds
        self._revision = options.revision

    def throughput(self, plans):
        market = plans["ew"].market
        peers = {}
        for name in PEERS:
            with self._start() as contender:
                contender.start_peer(name, market, "throughput")
                count = int(self._burst * SHARE_OF_BURST[name])
                peers[name], _ = self._work_off(name, contender, Traffic(market), count)
        runs = [(policy, plans[policy], False) for policy in POLICIES]
        for label, plan, by_user in [*runs, ("ew, keyed by user", plans["ew"], True)]:
            with self._start() as contender:
                contender.start_workers([plan])
                rate, _ = self._work_off(
                    label, contender, Traffic(plan.market, key_by_user=by_user)
                )
            for name, least in LEAST_RATIO.items():
                verdict(f"against {name}", rate / peers[name], least=least)

    def inputs(self, plans):
        """What each kind of input costs. They take turns, since a machine's speed drifts."""
        count = self._burst // self._rounds
        with ExitStack() as stack:
            running = {}
            for entry in stack.enter_context(input_contenders(plans["price"], self._revision)):
                contender = stack.enter_context(self._start())
                contender.start_workers([entry.plan], options=entry.options, source=entry.source)
                running[entry] = contender, Traffic(entry.plan.market, encode=entry.encode)
                self._warm_up(*running[entry])
            rates = {entry: [] for entry in running}
            for turn in range(self._rounds):
                for entry in reversed(running) if turn % 2 else running:
                    contender, traffic = running[entry]
                    rates[entry].append(count / sum(contender.work_off(traffic, count)[0]))
            for entry, (contender, _) in running.items():
                assert "unknown type" not in contender.processes[0].output(), entry.name
        by_name = {entry.name: np.array(own) for entry, own in rates.items()}
        for entry in rates:
            print(f"  {entry.name:28}{np.median(by_name[entry.name]):10,.0f} per CPU-s")
            if entry.against in by_name:
                ratios = by_name[entry.name] / by_name[entry.against]
                label = f"against {entry.against} (from {ratios.min():.2f} to {ratios.max():.2f})"
                verdict(label, np.median(ratios), least=entry.least_ratio)

    def scaling(self):
        plan = Planner(advertising(200, impressions=712)).plan("ew", 0, False)
        rates = {}
        for markets, workers in (1, 1), (1000, 1), (1000, 2):
            names = [f"market-{index}" for index in range(markets)]
            with self._start() as contender:
                contender.start_workers([renamed(plan, name) for name in names], workers)
                traffic = Traffic(plan.market, names, key_by_user=True)
                label = f"{markets} markets, {workers} workers"
                rates[markets, workers], cpu_s = self._work_off(label, contender, traffic)
        verdict("1,000 markets against one", rates[1000, 1] / rates[1, 1], least=0.5)
        verdict("the busier worker's share of the CPU", max(cpu_s) / sum(cpu_s), most=0.6)

    def memory(self):
        """Peak memory must not depend on the backlog's length, or on what producers make up."""
        plan = Planner(advertising(40_000)).plan("ew", 0, False)
        strangers = Traffic(plan.market)
        strangers.take = lambda count: (
            [b"market-%d" % (number % 2 * number) for number in range(count)],
            [b'{"type": "type-%d"}' % number for number in range(count)],
        )
        with self._start() as contender:
            contender.start_workers([plan, renamed(plan, "market-0")])
            traffic = self._warm_up(contender, Traffic(plan.market, key_by_user=True))
            *_, usual_mb = contender.work_off(traffic, self._burst // 2)
            *_, longer_mb = contender.work_off(traffic, self._burst * 2)
            *_, strangers_mb = contender.work_off(strangers, self._burst)
        verdict("peak with four times the backlog", longer_mb / usual_mb, most=1.1)
        verdict("peak with only unknown types and markets", strangers_mb / usual_mb, most=1.1)

    def broker(self, plans):
        """What an impression costs Kafka, for sizing."""
        java = psutil.Process(self._broker.pid)
        with self._start() as contender:
            contender.start_workers([plans["price"]])
            traffic = self._warm_up(contender, Traffic(plans["price"].market, key_by_user=True))
            before_s = sum(java.cpu_times()[:2])
            contender.work_off(traffic, self._burst)
            rate = self._burst / (sum(java.cpu_times()[:2]) - before_s)
            print(f"  {'the broker':28}{rate:10,.0f} per CPU-s")
            for topic in topics.IMPRESSIONS, topics.ROUTED, topics.MATCHES, topics.CHANGELOG:
                segments = self._broker.data.glob(f"*/{contender.connection.name(topic)}-*/*.log*")
                size_bytes = sum(segment.stat().st_size for segment in segments)
                print(f"      {topic}: {size_bytes / traffic.sent:.1f} bytes for each impression")

    def latency(self, plans):
        plan, plan_file = plans["ew"], self._folder / "next.plan"
        write_plan(plans["price"], plan_file)
        for name in PEERS:
            with self._start() as contender:
                contender.start_peer(name, plan.market, "latency")
                traffic = self._warm_up(contender, Traffic(plan.market))
                for rate in 10, 10_000:
                    report_latency(name, contender, traffic, rate, self._seconds / 3)
        with self._start() as contender:
            contender.start_workers([plan])
            traffic = self._warm_up(contender, Traffic(plan.market, key_by_user=True))
            waits_ms = report_latency("worker", contender, traffic, 10, self._seconds)
            verdict("median, ms", np.median(waits_ms), most=30)

            command = [
                sys.executable,
                "-m",
                "stream_matcher",
                "plan",
                plan_file,
                *contender.options,
            ]
            planners = []

            def publish():
                planners.append(
                    subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                )

            label = "worker, with a new plan"
            waits_ms = report_latency(label, contender, traffic, 10_000, self._seconds, publish)
            assert planners[0].wait() == 0
            assert plans["price"].hash in contender.processes[0].output()
            verdict("p99, ms", np.percentile(waits_ms, 99), most=100)

    def _warm_up(self, contender, traffic):
        contender.work_off(traffic, WARM_UP)
        time.sleep(SETTLE_S)  # for a second worker to join, and the scorer to start
        contender.work_off(traffic, WARM_UP)
        return traffic

    def _work_off(self, label, contender, traffic, count=None):
        count = count or self._burst
        cpu_s, wall_s, peak_mb = contender.work_off(self._warm_up(contender, traffic), count)
        rate = count / sum(cpu_s)
        print(
            f"  {label:28}{rate:10,.0f} per CPU-s {count / wall_s:10,.0f} per s {peak_mb:6.0f} MB"
        )
        return rate, cpu_s


def start_up():
    def median_s(*arguments):
        def once():
            started_s = time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
            return time.perf_counter() - started_s

        return statistics.median(once() for _ in range(11))

    bare_s, help_s = median_s("-c", "pass"), median_s("-m", "stream_matcher", "--help")
    print(f"  a bare python takes {bare_s:.3f} s, and --help {help_s / bare_s:.1f} times that")
    verdict("--help, s", help_s, most=max(0.3, 5 * bare_s))


def plan_all(market):
    """VW needs one weight for each advertiser, so it gets the mean of their edges."""
    totals = np.bincount(market.edge_advertiser, market.weight)
    means = totals / np.bincount(market.edge_advertiser).clip(1)
    vertex_weighted = build_market(
        *(market.name, market.advertisers, market.types, market.edge_advertiser, market.edge_type),
        weight=means[market.edge_advertiser].round(2),
        rate=market.rate,
        capacity=market.capacity,
    )
    planner = Planner(market)
    planners = {"vw": Planner(vertex_weighted)}
    return {name: planners.get(name, planner).plan(name, 0, False) for name in POLICIES}


def markets(which):
    data = os.environ.get("STREAM_MATCHER_DATA")
    if "small" in which and data:
        yield Market.read(Path(data) / "gmission")
    elif "small" in which:
        print("STREAM_MATCHER_DATA is not set, so a generated market stands in for gmission.")
        yield advertising(40_000, impressions=712)
    if "large" in which:
        yield advertising(1_000_000)


def report_latency(label, contender, traffic, rate, seconds, midway=None):
    """With the CPU time that a virtual machine's host took away, which latency follows closely."""
    psutil.cpu_times_percent()
    waits_ms = measure_latency(contender, traffic, rate, seconds, midway)
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
    median, p99, worst = np.percentile(waits_ms, [50, 99, 100])
    print(
        f"  {label:28}at {rate:6,}/s: median {median:.1f} ms, p99 {p99:.1f}, worst {worst:.0f}"
        f" ({stolen:.0f}% of the CPU stolen)"
    )
    return waits_ms


def verdict(label, value, least=-np.inf, most=np.inf):
    target = f"at least {least:g}" if least > -np.inf else f"at most {most:g}"
    print(f"      {label}: {value:.2f} ({target}: {'met' if least <= value <= most else 'MISSED'})")


def main():
    parts = ["throughput", "inputs", "broker", "latency", "scaling", "memory", "start-up"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--markets", nargs="+", choices=["small", "large"], default=["small", "large"]
    )
    parser.add_argument("--impressions", type=int, default=2_000_000, help="in a burst")
    parser.add_argument("--seconds", type=int, default=20, help="of a latency run")
    parser.add_argument("--rounds", type=int, default=5, help="that `inputs` splits a burst into")
    parser.add_argument("--revision", help="a git revision whose worker `inputs` compares with")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)

    with Broker() as broker, tempfile.TemporaryDirectory() as folder:
        bench = Bench(broker, Path(folder), options)
        on_each = [getattr(bench, part) for part in parts[:4] if part in options.parts]
        for market in markets(options.markets if on_each else ()):
            print(market)
            plans = plan_all(market)
            for part in on_each:
                part(plans)
        if "scaling" in options.parts:
            print("Many markets")
            bench.scaling()
        if "memory" in options.parts:
            print("Memory")
            bench.memory()
    if "start-up" in options.parts:
        print("Start-up")
        start_up()


if __name__ == "__main__":
    main()
