"""Runs a command with traps wrapped around the product's steps, so that it needs no test hooks.

Each process is forked from one that has only imported the package and loaded its compiled loops.
That saves seconds at each of the hundreds of starts in a run.
"""

import asyncio
import contextvars
import functools
import json
import multiprocessing
import os
import runpy
import signal
import sys
import threading
import uuid

from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.state.ledger import PERIOD, POSITION
from stream_matcher.service import topics
from stream_matcher.service.client import adjust, publish
from stream_matcher.service.formats import wire
from stream_matcher.service.kafka import cluster as limits
from stream_matcher.service.kafka import writer
from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.writer import Outbox, Transactions
from stream_matcher.service.worker.router import router
from stream_matcher.service.worker.shard import committer, plans, shard

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload([__name__, "tests.faults.preloaded"])

_is_snapshot = contextvars.ContextVar("is_snapshot", default=False)  # each shard is a task
_is_adjusted = contextvars.ContextVar("is_adjusted", default=False)


class Launched:
    """`python -m COMMAND`, with the methods of `Popen`. `without` is one of `SAFEGUARDS`."""

    def __init__(self, command, log_file, traps, environment=None, without=None):
        log_file.write_text("")
        arguments = list(map(str, command)), log_file, traps, environment or {}, without
        self._process = _forks.Process(target=_run, args=arguments, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout_s=None):
        self._process.join(timeout_s)
        return self.poll()

    def send_signal(self, number):
        os.kill(self.pid, number)

    def kill(self):
        self._process.kill()


def _run(command, log_file, traps, environment, without):
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with log_file.open("a") as log:
        os.dup2(log.fileno(), sys.stdout.fileno())
        os.dup2(log.fileno(), sys.stderr.fileno())
    if without:
        SAFEGUARDS[without]()
    _trap_transactions(traps)
    for name, trap in {
        "worker": _trap_worker,
        "plan": _trap_planner,
        "adjust": _trap_adjust,
    }.items():
        if name in command:
            trap(traps)
    os.environ.update(environment)
    sys.argv[:] = command
    runpy.run_module(f"{command[0]}.__main__", run_name="__main__")


def _die_with_parent():
    multiprocessing.parent_process().join()
    signal.raise_signal(signal.SIGKILL)


def _around(owner, name):
    """Replace a function with the decorated one, which gets the original first."""
    original = getattr(owner, name)

    def replace(wrapper):
        setattr(owner, name, lambda *args, **kwargs: wrapper(original, *args, **kwargs))

    return replace


def _change(module, **constants):
    for name, value in constants.items():
        assert hasattr(module, name), name
        setattr(module, name, value)


def _trap_transactions(traps):
    @_around(Transactions, "fence")
    async def _(fence, *args):
        transactions = await fence(*args)
        traps.reach("recovering")
        return transactions

    @_around(Transactions, "enlist")
    async def _(enlist, *args):
        traps.reach("decided")
        await enlist(*args)
        traps.reach("enlisted")

    @_around(Transactions, "write")
    async def _(write, transactions, outbox):
        spans = await write(transactions, outbox)
        traps.reach("written")
        if _is_snapshot.get():
            traps.reach("snapshot-written")
        if any(partition.topic.endswith(topics.GUIDANCE) for partition in spans):
            traps.reach("switch-written")  # it deletes the old plan's chunks
        return spans

    @_around(Transactions, "commit")
    async def _(commit, transactions):
        if traps.take("committing"):
            asyncio.get_running_loop().call_soon(traps.spring)  # sent, and not yet answered
        await commit(transactions)
        traps.reach("committed")
        if _is_snapshot.get():
            _is_snapshot.set(False)
            traps.reach("snapshot-committed")
        if _is_adjusted.get():
            _is_adjusted.set(False)
            traps.reach("adjustment-committed")

    _around(writer, "produce")(functools.partial(_tear, traps, "half-written"))


async def _tear(traps, step, produce, cluster, outbox, *args):
    """If the trap is set, write half of the batches and die."""
    batches = [(p, turn) for p in outbox.batches for turn in range(len(outbox.batches[p]))]
    has_records = any(sum(counts) > 1 for counts in outbox.counts.values())
    if len(batches) > 1 and has_records and traps.take(step):
        half = Outbox(cluster)
        for partition, turn in batches[: len(batches) // 2]:
            half.batches[partition].append(outbox.batches[partition][turn])
            half.counts[partition].append(outbox.counts[partition][turn])
        try:
            await produce(cluster, half, *args)
        finally:
            traps.spring()
    return await produce(cluster, outbox, *args)


def _trap_worker(traps):
    # What takes minutes or large markets to happen in production happens all the time here.
    _change(committer, MIN_CHANGELOG_BYTES=20_000, _TRIM_EVERY_S=1)
    _change(plans, _WORTH_PRELOADING_BYTES=0)
    # Fewer and larger rounds leave three brokers and the workers room on two cores.
    _change(router, _ROUND_S=0.1, _RECHECK_S=0.05)

    @_around(shard.Shard, "all_changes")
    def _(all_changes, *args):
        _is_snapshot.set(True)
        return all_changes(*args)

    @_around(Allocator, "adjust")
    def _(apply, allocator, *args):
        apply(allocator, *args)
        place = allocator.engine.ledger.clock[[PERIOD, POSITION]].tolist()
        traps.leave_note("place", json.dumps(place).encode())
        _is_adjusted.set(True)
        traps.reach("adjustment-applied")

    @_around(Cluster, "trim")
    async def _(trim, cluster, partition, before_offset):
        await trim(cluster, partition, before_offset)
        is_changelog = partition.topic.endswith(topics.CHANGELOG)
        traps.reach("changelog-trimmed" if is_changelog else "routed-trimmed")

    @_around(router, "produce")
    async def _(produce, cluster, outbox):
        if not any(sum(counts) > 1 for counts in outbox.counts.values()):  # only watermarks
            return await produce(cluster, outbox)
        traps.reach("packed")
        spans = await _tear(traps, "half-routed", produce, cluster, outbox)
        traps.reach("routed")  # and its offsets are not committed
        return spans


def _trap_planner(traps):
    _change(limits, MAX_BATCH_BYTES=1200)  # so that a plan takes several chunks

    @_around(publish, "_send")
    async def _(send, cluster, market, marker):
        await send(cluster, market, marker)
        if isinstance(marker, wire.Announce):
            traps.reach("announced")


def _trap_adjust(traps):
    records = []

    @_around(Outbox, "add")
    def _(add, outbox, partition, key, record):
        records.append(record)
        add(outbox, partition, key, record)

    @_around(adjust, "produce")
    async def _(produce, *args):
        traps.reach("adjustment-made")
        spans = await produce(*args)
        traps.leave_note("record", records[-1])
        traps.reach("adjustment-sent")
        return spans


def _take_out_transactions():
    async def do_nothing(*_):
        pass

    Transactions.enlist = Transactions.commit = do_nothing
    Transactions.write = lambda self, outbox: writer.produce(self._cluster, outbox)
    _around(Outbox, "__init__")(lambda init, outbox, cluster, **_: init(outbox, cluster))


def _take_out_fencing():
    @_around(Transactions, "fence")
    def _(fence, cluster, name, *args):
        return fence(cluster, f"{name}-{uuid.uuid4().hex}", *args)


SAFEGUARDS = {"transactions": _take_out_transactions, "fencing": _take_out_fencing}
