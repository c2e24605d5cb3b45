"""Starts a contender on topics of its own, and accounts for its processes."""

import asyncio
import json
import os
import subprocess
import sys
import time
import uuid
import zlib
from collections import defaultdict
from functools import cache
from pathlib import Path

import psutil

from stream_matcher.local import free_port
from stream_matcher.local.tether import TetheredProcess
from stream_matcher.service import opening, topics
from stream_matcher.service.client.publish import publish
from stream_matcher.service.connection import Connection
from stream_matcher.service.kafka.cluster import LATEST
from stream_matcher.service.kafka.reader import Reader
from stream_matcher.service.kafka.writer import Outbox, produce

PEERS = {"bare loop": "bare", "Quix Streams": "quix", "tutorial Faust": "tutorial_faust"}
STREAMS = "Kafka Streams"

_SILENCE_S = 120
_RECORDS_PER_TIMESTAMP = 1000


@cache
def _streams_command(folder):
    """Maven builds the peer into the folder. Its heap starts small, and grows only if it must."""
    pom, output = Path(__file__).parent / "peers/streams/pom.xml", folder / "streams"
    goals = "compile", "dependency:copy-dependencies"
    subprocess.run(["mvn", "--quiet", "--file", pom, f"-Doutput={output}", *goals], check=True)
    path = f"{output / 'classes'}{os.pathsep}{output / 'dependency' / '*'}"
    return ["java", "-XX:+UseSerialGC", "-Xms64m", "-cp", path, "Greedy"]


class Contender:
    def __init__(self, broker, folder):
        self.connection = Connection(broker, f"b{uuid.uuid4().hex[:8]}-")
        self.processes = []
        self.ports = []
        self._folder = folder
        self._positions = self._on_cluster(
            lambda c: c.offsets(self._partitions(c, topics.MATCHES), LATEST)
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()

    def start_workers(self, plans, count=1, options=(), source=None):
        """`source` is a folder with another revision of the package."""
        for plan in plans:
            publish(self.connection, plan)
        for _ in range(count):
            self.ports.append(free_port())
            arguments = ["worker", "--port", self.ports[-1], *self.options, *options]
            self._start("stream_matcher", *arguments, source=source)

    def start_peer(self, name, market, mode):
        graph = defaultdict(list)
        for u, v, weight in zip(
            market.edge_advertiser, market.edge_type, market.weight, strict=True
        ):
            graph[market.types[v]].append((market.advertisers[u], weight, int(market.capacity[u])))
        graph_file = self._folder / "graph.json"
        graph_file.write_text(json.dumps(graph))
        arguments = self.connection.servers, self.connection.prefix, graph_file, mode
        if name == STREAMS:
            self._launch([*_streams_command(self._folder), *map(str, arguments)])
        else:
            self._start(f"benchmarks.service.peers.{PEERS[name]}", *arguments)

    @property
    def options(self):
        return ["--broker", self.connection.servers, "--prefix", self.connection.prefix]

    def cpu_s(self):
        """For each process that was started, with its children."""
        return [sum(sum(member.cpu_times()[:4]) for member in tree) for tree in self._trees()]

    def memory_mb(self):
        """PSS, which counts a shared page once. Where there is none, the resident sets."""
        sizes = [member.memory_full_info() for tree in self._trees() for member in tree]
        return sum(getattr(size, "pss", size.rss) for size in sizes) / 1e6

    def work_off(self, traffic, count):
        """Send a burst and wait for its decisions. Returns CPU times, seconds and peak memory."""
        keys, values = traffic.take(count)

        async def run(cluster):
            outbox = self._burst(cluster, keys, values)
            cpu_before_s, started_s = self.cpu_s(), time.monotonic()
            await produce(cluster, outbox)
            peak_mb = await self._await_decisions(cluster, count)
            cpu_s = [
                after - before for after, before in zip(self.cpu_s(), cpu_before_s, strict=True)
            ]
            return cpu_s, time.monotonic() - started_s, peak_mb

        return self._on_cluster(run)

    def _burst(self, cluster, keys, values):
        outbox, partitions = Outbox(cluster), self._partitions(cluster, topics.IMPRESSIONS)
        for start in range(0, len(keys), _RECORDS_PER_TIMESTAMP):
            rows = defaultdict(list)
            for row in range(start, min(len(keys), start + _RECORDS_PER_TIMESTAMP)):
                rows[partitions[zlib.adler32(keys[row]) % len(partitions)]].append(row)
            for partition, own in rows.items():
                outbox.extend(partition, (keys[row] for row in own), (values[row] for row in own))
        return outbox

    async def _await_decisions(self, cluster, count):
        peak_mb, heard_s, sampled_s = 0, time.monotonic(), 0
        with Reader(cluster, self._positions, batch_bytes=8 << 20) as reader:
            while count > 0:
                if new := sum(len(fetched.values) for fetched in await reader.poll()):
                    count, heard_s = count - new, time.monotonic()
                if time.monotonic() - sampled_s > 0.3:
                    peak_mb, sampled_s = max(peak_mb, self.memory_mb()), time.monotonic()
                if time.monotonic() - heard_s > _SILENCE_S or not all(
                    p.running for p in self.processes
                ):
                    sys.exit(f"{count} decisions never came:\n{self.processes[0].output()[-3000:]}")
        assert count == 0, "more decisions than impressions"
        return peak_mb

    def _start(self, module, *arguments, source=None):
        command, environment = [sys.executable, "-m", module, *map(str, arguments)], None
        if source is not None:
            environment = os.environ | {"PYTHONPATH": str(source), "PYTHONSAFEPATH": "1"}
        self._launch(command, environment)

    def _launch(self, command, environment=None):
        log = self._folder / f"{self.connection.prefix}{len(self.processes)}.log"
        self.processes.append(TetheredProcess(command, log, environment))

    def _trees(self):
        roots = [psutil.Process(process.pid) for process in self.processes]
        return [[root, *root.children(recursive=True)] for root in roots]

    def _partitions(self, cluster, topic):
        return cluster.partitions(self.connection.name(topic))

    def _on_cluster(self, work):
        return asyncio.run(opening.with_cluster(self.connection, work))
