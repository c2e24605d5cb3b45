"""The faults. Each leaves the deployment whole again, and deciding."""

import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil

from stream_matcher.local import Broker
from stream_matcher.service import topics
from tests.faults.markets import CAMPAIGNS
from tests.faults.stage import SESSION_TIMEOUT_S
from tests.service.harness import eventually

_CUT_S = (1, 12)  # from below the session timeout to beyond a request's


class Saboteur:
    """Each public method after `inflict` is a fault."""

    def __init__(self, stage, nodes):
        self._stage = stage
        self._nodes = nodes
        self._rng = random.Random()
        self._struck_s = None
        self._pauses_s = []

    def inflict(self, fault):
        """Returns the longest time from a blow until every shard decided new impressions again."""
        self._rng.seed(fault.seed)
        time.sleep(self._rng.uniform(0, 0.3))
        self._pauses_s = []
        self._strike()
        fault.action(self, **fault.details)
        self._wait_until_deciding()
        return max(self._pauses_s)

    def kill_worker(self):
        self._bury(self._pick_worker(), keep_disk=True)

    def kill_all_workers_and_disks(self):
        for worker in list(self._stage.workers):
            self._bury(worker)

    def kill_at(self, step):
        self._stage.traps.set(step)
        self._bury(self._stage.wait_until_caught())

    def kill_in_recovery(self):
        """A worker that only joined might get no shard, so here they all make way."""
        workers = list(self._stage.workers)
        for worker in workers:
            worker.kill()
        self._stage.traps.set("recovering")
        for worker in workers:
            self._stage.replace(worker)
        self._bury(self._stage.wait_until_caught())

    def kill_in_plan_switch(self):
        self._stage.traps.set("switch-written")
        self._stage.site.publish(self._stage.next_plan(self._rng.choice(self._stage.markets)))
        self._bury(self._stage.wait_until_caught())

    def freeze_worker(self):
        worker = self._pick_worker()
        worker.process.send_signal(signal.SIGSTOP)
        self._wake_when_replaced(worker)

    def freeze_at(self, step):
        self._wake_when_replaced(self._freeze_at(step))

    def add_worker(self):
        self._stage.start_worker().wait_until_ready()
        self._strike()

    def stop_worker(self):
        self._stop(self._pick_worker())

    def end_period_in_rebalance(self):
        self.kill_worker()
        time.sleep(self._rng.uniform(0.5, 1) * SESSION_TIMEOUT_S)
        self._stage.load.end_periods()

    def upgrade_workers(self):
        """Replaces the release's workers one by one. The first try is rolled back."""
        old_workers = list(self._stage.workers)
        first_try = self._stage.start_worker().wait_until_ready()
        self._strike()
        self._wait_until_deciding()
        self.publish_plans()
        self._wait_until_deciding()
        self._bury(first_try)  # so that old workers go on from what a new one has stored
        for worker in old_workers:
            self._wait_until_deciding()
            self.add_worker()
            self._wait_until_deciding()
            self._stop(worker)
        self._stage.open_all_markets()

    def cut(self, way):
        """One worker loses all brokers, until the others have taken over."""
        worker = self._pick_worker()
        with self._stage.workers[worker].network.cut(way):
            self._wait_until_replaced()
        worker.wait_until_ready()

    def cut_at(self, step, way):
        """The request that follows the step comes far too late, or its answer does."""
        worker = self._freeze_at(step)
        with self._stage.workers[worker].network.cut(way):
            worker.process.send_signal(signal.SIGCONT)
            self._wait_until_replaced()
        worker.wait_until_ready()

    def cut_from_one_broker(self, way):
        """The worker may keep shards that it cannot serve, or serve shards that it has lost."""
        network = self._stage.workers[self._pick_worker()].network
        with network.cut(way, broker_port=self._rng.choice(self._nodes).port):
            time.sleep(self._rng.uniform(*_CUT_S))
        self._strike()

    def cut_all_workers(self, way):
        with ExitStack() as cuts:
            for host in self._stage.workers.values():
                cuts.enter_context(host.network.cut(way))
            time.sleep(self._rng.uniform(*_CUT_S))
        self._strike()

    def publish_plans(self):
        for market in self._rng.sample(self._stage.markets, 3):
            plan = self._stage.next_plan(market)
            for _ in range(self._rng.choice([1, 2])):  # the second time must change nothing
                self._stage.site.publish(plan)
        self._strike()

    def kill_planner_at(self, step):
        """The next run of the planner finds what this one left behind."""
        market = self._rng.choice(self._stage.markets)
        self._stage.kill_planner(self._stage.next_plan(market), step)
        self._strike()
        self._wait_until_deciding()
        self._stage.site.publish(self._stage.next_plan(market))

    def edit_sheet(self):
        """Four editions, and then a rollback."""
        plans = [self._stage.next_plan(CAMPAIGNS) for _ in range(4)]
        for plan in *plans, self._rng.choice(plans[:-1]):
            self._stage.site.publish(plan)
            self._strike()
            self._wait_until_deciding()
            self._stage.bookkeeper.read_spend()

    def repeat_adjustments(self):
        """A raise and a credit come again, under another plan and to other workers."""
        for _ in range(2):
            self._stage.bookkeeper.start_adjusting()
            self._finish_adjusting()
        self._stage.site.publish(self._stage.next_plan(CAMPAIGNS))
        self._wait_until_deciding()
        self.kill_all_workers_and_disks()
        self._stage.bookkeeper.send_again(2)
        self._wait_until_deciding()
        self._stage.bookkeeper.read_spend()

    def kill_in_adjustment(self, step):
        self._stage.traps.set(step)
        self._stage.bookkeeper.start_adjusting()
        self._bury(self._stage.wait_until_caught())
        self._finish_adjusting()

    def freeze_in_adjustment(self):
        """Two workers apply it, and only the second may commit."""
        self._stage.traps.set("adjustment-applied", signal.SIGSTOP)
        self._stage.bookkeeper.start_adjusting()
        self._wake_when_replaced(self._wait_until_frozen())
        self._finish_adjusting()

    def kill_adjust_command_at(self, step):
        self._stage.bookkeeper.start_adjusting(killed_at=step)
        self._finish_adjusting()

    def kill_all_brokers(self):
        self._wait_until_in_sync()
        for node in self._nodes:
            node.kill()
        with ThreadPoolExecutor(len(self._nodes)) as pool:
            list(pool.map(Broker.start, self._nodes))
        self._strike()

    def restart_broker(self):
        self._wait_until_in_sync()
        node = self._rng.choice(self._nodes)
        node.stop()
        node.start()
        self._strike()

    def kill_leader(self):
        self._wait_until_in_sync()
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
        if self._struck_s is not None:
            self._pauses_s.append(time.monotonic() - self._struck_s)
        self._struck_s = None

    def _finish_adjusting(self):
        self._stage.bookkeeper.finish_adjusting(self._wait_until_deciding)

    def _pick_worker(self):
        ready = self._stage.wait_for(self._stage.ready_workers, "a ready worker")
        self._strike()
        return self._rng.choice(ready)

    def _bury(self, worker, keep_disk=False):
        worker.kill()
        self._strike()
        self._stage.replace(worker, keep_disk)

    def _stop(self, worker):
        self._strike()
        assert worker.stop() == 0, worker.log
        self._stage.replace(worker)

    def _freeze_at(self, step):
        self._stage.traps.set(step, signal.SIGSTOP)
        return self._wait_until_frozen()

    def _wait_until_frozen(self):
        worker = self._stage.wait_until_caught()
        process = psutil.Process(worker.process.pid)
        eventually(lambda: process.status() == psutil.STATUS_STOPPED, "the worker's freezing")
        return worker

    def _wait_until_replaced(self):
        self._strike()
        time.sleep(SESSION_TIMEOUT_S)
        self._wait_until_deciding()

    def _wake_when_replaced(self, worker):
        self._wait_until_replaced()
        worker.process.send_signal(signal.SIGCONT)
        worker.wait_until_ready()

    def _wait_until_in_sync(self):
        """Kafka can spare only one replica."""

        def is_in_sync():
            partitions = [p for topic in self._topics().values() for p in topic.partitions.values()]
            return all(len(partition.isrs) == len(partition.replicas) for partition in partitions)

        eventually(is_in_sync, "every replica catching up")

    def _topics(self):
        return self._stage.site.admin.list_topics(timeout=30).topics
