"""A deployment under load, with the handles by which faults take hold of it."""

import itertools
import time
from contextlib import ExitStack

from stream_matcher.local import free_port
from stream_matcher.service import topics
from tests.faults.evidence import open_topic
from tests.faults.launcher import Launched
from tests.faults.load import Load
from tests.faults.markets import MARKETS
from tests.faults.traps import Traps
from tests.service.harness import PATIENCE_S, Site, Worker, eventually

SESSION_TIMEOUT_S = 2  # a third of the default, to fit more faults in

_MIN_WORKERS = 2


class Watch:
    """Follows `matches`, to tell whether every shard is deciding."""

    def __init__(self, site):
        shards = site.connection.partitions
        self._consumer = open_topic(site.broker, site.prefix + topics.MATCHES)
        self._newest_ms = {topics.shard_of(market.name, shards): 0 for market in MARKETS}

    def has_passed(self, moment_s):
        """Whether each shard has committed a decision on an impression sent after this time."""
        while True:
            messages = self._consumer.consume(10_000, 0)
            for shard, last in {m.partition(): m for m in messages if not m.error()}.items():
                self._newest_ms[shard] = int(dict(last.headers())[topics.TIME_HEADER])
            if len(messages) < 10_000:
                return min(self._newest_ms.values()) > moment_s * 1000

    def close(self):
        self._consumer.close()


class TrappedWorker(Worker):
    def __init__(self, options, log_file, traps, without):
        self.port = free_port()
        self._log_file = log_file
        self.process = Launched(["worker", "--port", self.port, *options], log_file, traps, without)


class Stage:
    """Use it with `with`. `without` names a safeguard that its workers lack."""

    def __init__(self, broker, folder, seed, impressions_per_s, partitions=4, without=None):
        self.site = Site(broker, folder, partitions)
        self.traps = Traps(folder / "traps")
        self.load = Load(self.site, seed, impressions_per_s)
        self.workers = {}  # each one's data folder
        self._folder = folder
        self._without = without
        self._market_rate = impressions_per_s // len(MARKETS)
        self._editions = {market: itertools.count() for market in MARKETS}
        self._worker_numbers = itertools.count()
        self._held = ExitStack()

    def __enter__(self):
        with ExitStack() as held:
            held.callback(lambda: [worker.kill() for worker in self.workers])
            for market in MARKETS:
                self.site.publish(self.next_plan(market))
            self.fill_vacancies()
            for worker in self.workers:
                worker.wait_until_ready()
            self._watch = Watch(self.site)
            held.callback(self._watch.close)
            self._loading = held.enter_context(ExitStack())
            self._loading.enter_context(self.load)
            self.wait_until_deciding()
            self._held = held.pop_all()
        return self

    def __exit__(self, *failure):
        self._held.__exit__(*failure)

    def start_worker(self, data=None):
        number = next(self._worker_numbers)
        data = data or self._folder / f"data-{number}"
        options = *self.site.options, "--data", data, "--session-timeout", SESSION_TIMEOUT_S
        log_file = self._folder / f"worker-{number}.log"
        worker = TrappedWorker(options, log_file, self.traps, self._without)
        self.workers[worker] = data
        return worker

    def fill_vacancies(self, data=None):
        while len(self.workers) < _MIN_WORKERS:
            self.start_worker(data)
            data = None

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
        return market.plan(self._market_rate, next(self._editions[market]))

    def kill_planner(self, plan, step):
        traps, plan_file = Traps(self._folder / "planner-traps"), self._folder / "next.plan"
        plan.write(plan_file)
        traps.set(step)
        log_file = self._folder / "planner.log"
        Launched(["plan", plan_file, *self.site.options], log_file, traps).wait(PATIENCE_S)
        assert traps.caught(), log_file.read_text()

    def drain(self):
        """End the load, and wait until the workers have nothing left to do."""
        self._loading.close()
        # Shards decide in order of time, so what they decide last was sent last.
        ended_s = time.time()
        time.sleep(0.01)
        last = [{"market": market.name, "type": "last"} for market in MARKETS]
        producer = self.site.producer(log_level=0)
        for partition in range(self.site.connection.partitions):
            self.site.send(last, producer=producer, partition=partition)
        self.wait_for(lambda: self._watch.has_passed(ended_s), "the last decisions")
        self.wait_for(self._is_idle, "the last timeouts")

    def _is_idle(self):
        gauges = "pending_offers", "lag_records"
        return len(self.ready_workers()) == len(self.workers) and not any(
            worker.metric(gauge) for worker in self.workers for gauge in gauges
        )
