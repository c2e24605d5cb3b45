"""Measures the time from `kill -9` until deciding resumes: `python -m tests.faults.recovery_time`.

The workers are the plain command with its default settings, under the fault suite's load.
"""

import io
import statistics
import sys
import tempfile
import time
from contextlib import closing, redirect_stdout
from datetime import datetime
from functools import partial
from pathlib import Path

import click

from stream_matcher.local import Broker
from stream_matcher.service import topics
from tests.faults.evidence import read_topic
from tests.faults.load import Load
from tests.faults.markets import MARKETS
from tests.faults.stage import Watch
from tests.service.harness import Site, eventually

_IMPRESSIONS_PER_S = 3000
_AGEING_PER_S = 30_000

_say = partial(print, file=sys.stdout, flush=True)


@click.command()
@click.option("--kills", type=click.IntRange(1), default=3, show_default=True)
@click.option("--impressions", type=click.IntRange(1), default=3_000_000, show_default=True)
def measure(kills, impressions):
    """Kill workers when the markets are new, and again after many impressions."""
    with (
        Broker() as broker,
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(io.StringIO()),  # a site prints its workers' logs
        Site(broker.address, Path(folder)) as site,
    ):
        for market in MARKETS:
            site.publish(market.plan(_IMPRESSIONS_PER_S // len(MARKETS), edition=0))
        worker = site.start_worker()
        load = Load(site, MARKETS, seed=0, impressions_per_s=_IMPRESSIONS_PER_S)
        with load, closing(Watch(site)) as watch:
            for age in 0, impressions // 3, impressions:
                load.impressions_per_s = _AGEING_PER_S
                while load.sent < age:
                    _time_until_deciding(watch)
                load.impressions_per_s = _IMPRESSIONS_PER_S
                _say(f"After {load.sent:,} impressions, {_changelog_size(site)}:")
                worker = _kill_lone_worker(site, watch, worker, kills)
            _kill_one_of_two(site, watch, worker, kills)


def _kill_lone_worker(site, watch, worker, kills):
    pauses_s, recoveries_s = [], []
    for _ in range(kills):
        _time_until_deciding(watch)
        worker.kill()
        worker = site.start_worker(wait=False)
        pauses_s.append(_time_until_deciding(watch))
        recoveries_s.append(_logged_s(worker, "recovered")[-1] - _logged_s(worker, "has shards")[0])
    _report("a lone worker, restarted at once", pauses_s)
    _report("of which reading the state back", recoveries_s)
    return worker


def _kill_one_of_two(site, watch, worker, kills):
    pauses_s = []
    for _ in range(kills):
        victim, worker = worker, site.start_worker()
        _time_until_deciding(watch)
        victim.kill()
        pauses_s.append(_time_until_deciding(watch))
    _report("one of two workers, not restarted", pauses_s)


def _time_until_deciding(watch):
    started_s = time.time()
    eventually(lambda: watch.has_passed(started_s), "deciding on every shard")
    return time.time() - started_s


def _logged_s(worker, words):
    lines = [line for line in worker.log.splitlines() if words in line]
    return [datetime.fromisoformat(line[:23]).timestamp() for line in lines]


def _changelog_size(site):
    size_bytes = sum(map(len, read_topic(site.broker, site.prefix + topics.CHANGELOG)))
    return f"with {size_bytes / 1e6:.1f} MB of changelog"


def _report(what, seconds):
    _say(f"  {what}: median {statistics.median(seconds):.2f} s, longest {max(seconds):.2f} s")


if __name__ == "__main__":
    measure()
