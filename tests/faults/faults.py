"""The faults, and the schedule that a seed makes of them."""

import random
import signal
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from stream_matcher.local import Broker
from stream_matcher.service import topics
from tests.faults.markets import MARKETS
from tests.faults.stage import SESSION_TIMEOUT_S
from tests.faults.traps import COMMIT_STEPS, PLANNER_STEPS, ROUTER_STEPS, SNAPSHOT_STEPS
from tests.service.harness import eventually


@dataclass(frozen=True)
class Fault:
    action: Callable
    step: str | None = None
    seed: int = 0  # for its timing and its victim

    def __str__(self):
        return " ".join(filter(None, [self.action.__name__.replace("_", " "), self.step]))


class Saboteur:
    """Each public method after `inflict` is a fault."""

    def __init__(self, stage, nodes):
        self._stage = stage
        self._nodes = nodes
        self._rng = random.Random()
        self._struck_s = self._resumed_s = None

    def inflict(self, fault):
        """Returns the seconds from the blow until every shard decides new impressions again."""
        self._rng.seed(fault.seed)
        time.sleep(self._rng.uniform(0, 0.3))
        self._resumed_s = None
        self._strike()
        fault.action(self, *filter(None, [fault.step]))
        self._wait_until_deciding()
        return self._resumed_s - self._struck_s

    def kill_worker(self):
        self._bury(self._pick_worker(), keep_data=True)

    def kill_all_workers_and_disks(self):
        for worker in list(self._stage.workers):
            self._bury(worker)

    def kill_at(self, step):
        self._stage.traps.set(step)
        self._bury(self._stage.wait_until_caught())

    def kill_in_recovery(self):
        self._stage.traps.set("recovering")
        self._stage.start_worker()
        self._bury(self._stage.wait_until_caught())

    def kill_in_plan_switch(self):
        self._stage.traps.set("switch-written")
        self._stage.site.publish(self._next_plan())
        self._bury(self._stage.wait_until_caught())

    def freeze_worker(self):
        worker = self._pick_worker()
        worker.process.send_signal(signal.SIGSTOP)
        self._wake_when_replaced(worker)

    def freeze_at(self, step):
        self._stage.traps.set(step, signal.SIGSTOP)
        self._wake_when_replaced(self._stage.wait_until_caught())

    def add_worker(self):
        self._stage.start_worker().wait_until_ready()
        self._strike()

    def stop_worker(self):
        worker = self._pick_worker()
        del self._stage.workers[worker]
        assert worker.stop() == 0, worker.log
        self._stage.fill_vacancies()

    def end_period_in_rebalance(self):
        self.kill_worker()
        time.sleep(self._rng.uniform(0.5, 1) * SESSION_TIMEOUT_S)
        self._stage.load.end_periods()

    def publish_plans(self):
        for market in self._rng.sample(MARKETS, 3):
            plan = self._stage.next_plan(market)
            for _ in range(self._rng.choice([1, 2])):  # the second time must change nothing
                self._stage.site.publish(plan)
        self._strike()

    def kill_planner_at(self, step):
        """The next run of the planner finds what this one left behind."""
        market = self._rng.choice(MARKETS)
        self._stage.kill_planner(self._stage.next_plan(market), step)
        self._strike()
        self._wait_until_deciding()
        self._stage.site.publish(self._stage.next_plan(market))

    def kill_all_brokers(self):
        self._wait_until_healthy()
        for node in self._nodes:
            node.kill()
        with ThreadPoolExecutor(len(self._nodes)) as pool:
            list(pool.map(Broker.start, self._nodes))
        self._strike()

    def restart_broker(self):
        self._wait_until_healthy()
        node = self._rng.choice(self._nodes)
        node.stop()
        node.start()
        self._strike()

    def kill_leader(self):
        self._wait_until_healthy()
        topic = self._rng.choice([topics.CHANGELOG, topics.ROUTED, topics.MATCHES])
        partitions = self._topics()[self._stage.site.prefix + topic].partitions
        node = self._nodes[partitions[self._rng.randrange(len(partitions))].leader]
        node.kill()
        self._strike()
        self._wait_until_deciding()
        node.start()

    def _strike(self):
        self._struck_s = time.monotonic()

    def _wait_until_deciding(self):
        self._stage.wait_until_deciding()
        self._resumed_s = self._resumed_s or time.monotonic()

    def _next_plan(self):
        return self._stage.next_plan(self._rng.choice(MARKETS))

    def _pick_worker(self):
        ready = self._stage.wait_for(self._stage.ready_workers, "a ready worker")
        self._strike()
        return self._rng.choice(ready)

    def _bury(self, worker, keep_data=False):
        worker.kill()
        self._strike()
        data = self._stage.workers.pop(worker)
        self._stage.fill_vacancies(data if keep_data else None)

    def _wake_when_replaced(self, worker):
        self._strike()
        time.sleep(SESSION_TIMEOUT_S)
        self._wait_until_deciding()
        worker.process.send_signal(signal.SIGCONT)
        worker.wait_until_ready()

    def _wait_until_healthy(self):
        """A worker that starts without a broker exits, and Kafka can spare only one replica."""

        def is_in_sync():
            partitions = [p for topic in self._topics().values() for p in topic.partitions.values()]
            return all(len(partition.isrs) == len(partition.replicas) for partition in partitions)

        for worker in self._stage.workers:
            worker.wait_until_ready()
        eventually(is_in_sync, "every replica catching up")

    def _topics(self):
        return self._stage.site.admin.list_topics(timeout=30).topics


_COMMON = (
    Fault(Saboteur.kill_worker),
    Fault(Saboteur.add_worker),
    Fault(Saboteur.stop_worker),
)
_ONCE_A_ROUND = (
    Fault(Saboteur.kill_all_workers_and_disks),
    Fault(Saboteur.kill_in_recovery),
    Fault(Saboteur.kill_in_plan_switch),
    Fault(Saboteur.end_period_in_rebalance),
    Fault(Saboteur.publish_plans),
    Fault(Saboteur.kill_all_brokers),
)
SHORT_RUN = (
    *_COMMON,
    *_ONCE_A_ROUND,
    *(Fault(Saboteur.kill_at, step) for step in (*COMMIT_STEPS, "snapshot-committed", "routed")),
    Fault(Saboteur.freeze_at, "decided"),
    *(Fault(Saboteur.kill_planner_at, step) for step in ("half-written", "committed")),
)
ON_A_CLUSTER = (
    *_COMMON * 3,
    *_ONCE_A_ROUND,
    *(Fault(Saboteur.kill_at, step) for step in (*COMMIT_STEPS, *SNAPSHOT_STEPS, *ROUTER_STEPS)),
    Fault(Saboteur.freeze_worker),
    *(Fault(Saboteur.freeze_at, step) for step in ("decided", "enlisted", "written", "packed")),
    *(Fault(Saboteur.kill_planner_at, step) for step in PLANNER_STEPS),
    Fault(Saboteur.restart_broker),
    *[Fault(Saboteur.kill_leader)] * 2,
)


def schedule(seed, count, deck):
    """Deals the deck in shuffled rounds, so that each fault has its turn."""
    rng, dealt = random.Random(seed), []
    while len(dealt) < count:
        dealt += rng.sample(deck, len(deck))
    return [replace(fault, seed=rng.getrandbits(32)) for fault in dealt[:count]]
