"""A deployment under load, with the handles by which faults take hold of it."""

import itertools
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from stream_matcher.local import free_port
from stream_matcher.matching.plan.model import format_version
from stream_matcher.service import layout, topics
from tests.faults.bookkeeper import Bookkeeper
from tests.faults.evidence import collect, open_topic
from tests.faults.launcher import Launched
from tests.faults.load import Load
from tests.faults.markets import CAMPAIGNS, MARKETS, RELEASED_MARKETS
from tests.faults.proxy import Proxy
from tests.faults.traps import Traps
from tests.service.harness import PATIENCE_S, Site, Worker, eventually

SESSION_TIMEOUT_S = 2  # a third of the default, to fit more faults in
OWN_WORKER = ("stream_matcher", "worker")
FAUST_WORKER = ("faust", "-A", "examples.faust_app", "--loglevel", "info", "worker")

_MIN_WORKERS = 2
_WATCH_BATCH = 10_000
_OF_CAMPAIGNS = f'"{CAMPAIGNS.name}"'.encode()


class Watch:
    """Follows `matches`, to tell whether every shard is deciding."""

    def __init__(self, site):
        shards = site.connection.partitions
        self._consumer = open_topic(site.broker, site.prefix + topics.MATCHES)
        self._newest_ms = {layout.shard_of(market.name, shards): 0 for market in MARKETS}

    def has_passed(self, moment_s):
        """Whether each shard has committed a decision on an impression sent after this time.

        The campaigns count as one more, so that each of their edits shows in some decision.
        """
        while True:
            messages = self._consumer.consume(_WATCH_BATCH, 0)
            decisions = [message for message in messages if not message.error()]
            lasts = {decision.partition(): decision for decision in decisions}
            if last := next((d for d in reversed(decisions) if _OF_CAMPAIGNS in d.value()), None):
                lasts[CAMPAIGNS] = last
            for shard, last in lasts.items():
                time_ms = int(dict(last.headers())["time_ms"])
                self._newest_ms[shard] = max(self._newest_ms.get(shard, 0), time_ms)
            if len(messages) < _WATCH_BATCH:
                return min(self._newest_ms.values()) > moment_s * 1000

    def close(self):
        self._consumer.close()


class TrappedWorker(Worker):
    def __init__(self, command, log_file, environment, traps, without):
        self.port = free_port()
        self._log_file = log_file
        environment = environment | {"STREAM_MATCHER_PORT": str(self.port)}
        self.process = Launched(command, log_file, traps, environment, without)


@dataclass(frozen=True)
class Host:
    """What a worker has to itself."""

    disk: Path
    network: Proxy


class Stage:
    """Use it with `with`.

    Workers start with each of `commands` in turn, and lack the safeguard that `without` names.
    Given a `release`, that one publishes the first plans and runs the first workers.
    """

    def __init__(
        self,
        broker,
        folder,
        *,
        seed,
        impressions_per_s,
        partitions=4,
        commands=(OWN_WORKER,),
        without=None,
        release=None,
        markets=MARKETS,
    ):
        self.site = Site(broker, folder, partitions)
        self.traps = Traps(folder / "traps")
        self.bookkeeper = Bookkeeper(self.site, folder, self.traps)
        self.markets = list(RELEASED_MARKETS if release else markets)
        self.load = Load(self.site, self.markets, seed, impressions_per_s)
        self.workers = {}  # each one's host
        self._folder = folder
        self._commands = itertools.cycle(commands)
        self._without = without
        self._release = release
        self._market_rate = impressions_per_s // len(MARKETS)
        self._editions = {market: itertools.count() for market in MARKETS}
        self._worker_numbers = itertools.count()
        self._loading = ExitStack()
        self._held = ExitStack()

    def __enter__(self):
        with ExitStack() as held:
            held.callback(self._kill_workers)
            for plan in map(self.next_plan, self.markets):
                if self._release:
                    self._release.run("plan", self._write(plan), *self.site.options)
                else:
                    self.site.publish(plan)
            for worker in [self.start_worker(release=self._release) for _ in range(_MIN_WORKERS)]:
                worker.wait_until_ready()
            self._watch = held.enter_context(closing(Watch(self.site)))
            held.enter_context(self._loading).enter_context(self.load)
            self.wait_until_deciding()
            self._held = held.pop_all()
        return self

    def __exit__(self, *failure):
        self._held.__exit__(*failure)

    def start_worker(self, disk=None, release=None):
        name = self._folder / f"worker-{next(self._worker_numbers)}"
        host = Host(disk or name.with_suffix(".data"), Proxy(self.site.broker))
        environment = {
            "STREAM_MATCHER_BROKER": host.network.address,
            "STREAM_MATCHER_PREFIX": self.site.prefix,
            "STREAM_MATCHER_DATA_DIR": str(host.disk),
            "STREAM_MATCHER_SESSION_TIMEOUT": str(SESSION_TIMEOUT_S),
            "DECISIONS_FILE": str(name.with_suffix(".sink")),
        }
        log_file = name.with_suffix(".log")
        if release:
            worker = release.start_worker(log_file, environment)
        else:
            command = next(self._commands)
            worker = TrappedWorker(command, log_file, environment, self.traps, self._without)
        self.workers[worker] = host
        return worker

    def replace(self, worker, keep_disk=False):
        """Forgets a worker that has ended, and starts another if too few are left."""
        host = self.workers.pop(worker)
        host.network.close()
        if len(self.workers) < _MIN_WORKERS:
            self.start_worker(disk=host.disk if keep_disk else None)

    def open_all_markets(self):
        """Adds the markets with settings that the release did not have, once it is gone."""
        self._release = None
        for market in MARKETS:
            if market not in self.markets:
                self.site.publish(self.next_plan(market))
                self.markets.append(market)

    def ready_workers(self):
        return [worker for worker in self.workers if worker.get("/readyz")[0] == 200]

    def wait_until_caught(self):
        """The worker that has run into the trap."""
        pid = eventually(self.traps.caught, "a worker reaching the trap")
        return next(worker for worker in self.workers if worker.process.pid == pid)

    def wait_for(self, check, what):
        """Also fails if a worker ends that no fault has touched."""

        def checked():
            for worker in self.workers:
                status = worker.process.poll()
                assert status is None, f"a worker ended by itself, with {status}:\n{worker.log}"
            return check()

        return eventually(checked, what)

    def wait_until_deciding(self):
        now_s = time.time()
        self.wait_for(lambda: self._watch.has_passed(now_s), "deciding on every shard")

    def next_plan(self, market):
        """While workers of the release run, it is one that they can read."""
        plans = (market.plan(self._market_rate, edition) for edition in self._editions[market])
        return next(plan for plan in plans if not self._release or format_version(plan) == 1)

    def kill_planner(self, plan, step):
        traps, log_file = Traps(self._folder / "planner-traps"), self._folder / "planner.log"
        traps.set(step)
        command = ["stream_matcher", "plan", self._write(plan), *self.site.options]
        Launched(command, log_file, traps).wait(PATIENCE_S)
        assert traps.caught(), log_file.read_text()

    def drain(self):
        """Ends the load, and waits until the workers have nothing left to do."""
        self._loading.close()
        # Shards decide in order of time, so what they decide last was sent last.
        ended_s = time.time()
        time.sleep(0.01)
        last = [{"market": market.name, "type": "last"} for market in self.markets]
        producer = self.site.producer(log_level=0)
        for partition in range(self.site.connection.partitions):
            self.site.send(last, producer=producer, partition=partition)
        self.wait_for(lambda: self._watch.has_passed(ended_s), "the last decisions")
        self.wait_for(self._is_idle, "the last timeouts")

    def evidence(self):
        """Call it after the `with`, when no worker writes any more."""
        return collect(
            self.site,
            log_files=sorted(self._folder.glob("worker-*.log")),
            sink_files=sorted(self._folder.glob("worker-*.sink")),
            journals={CAMPAIGNS.name: self.bookkeeper.journal},
        )

    def _is_idle(self):
        gauges = "pending_offers", "lag_records"
        return len(self.ready_workers()) == len(self.workers) and not any(
            worker.metric(gauge) for worker in self.workers for gauge in gauges
        )

    def _write(self, plan):
        plan.write(plan_file := self._folder / "next.plan")
        return plan_file

    def _kill_workers(self):
        for worker, host in self.workers.items():
            worker.kill()
            host.network.close()
