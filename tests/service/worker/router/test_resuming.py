"""The group's offsets do not fit the input topic, or there are none yet."""

import json
import shutil
import time
from collections import Counter

import pytest

from stream_matcher.local import Broker, free_port
from tests.service.harness import Site, eventually
from tests.small_markets import tiny_plan


def send(site, prefix, count, **where):
    ids = [f"{prefix}{number}" for number in range(count)]
    site.send([{"market": "tiny", "type": "t", "id": i} for i in ids], **where)
    return ids


def assert_each_decided_once(site, ids):
    """A last impression in each partition shows that nothing else is on its way."""
    ids = list(ids)
    for partition in range(site.connection.partitions):
        ids += send(site, f"last{partition}-", 1, partition=partition)
        site.decisions(1, id=ids[-1])
    assert Counter(decision["id"] for decision in site.decisions(len(ids))) == Counter(ids)


def test_an_offset_that_does_not_fit_loses_nothing_and_doubles_nothing(broker, tmp_path):
    with Site(broker, tmp_path, partitions=4) as site:
        site.publish(tiny_plan({"a": 1000}))
        first = site.start_worker()
        ids = send(site, "old1-", 10, partition=1) + send(site, "old2-", 10, partition=2)
        eventually(lambda: [site.group_offset(partition=p)[0] for p in (1, 2)] == [10, 10])
        site.decisions(len(ids))
        assert first.stop() == 0

        site.set_group_offset(50, partition=0)  # it is empty
        site.set_group_offset(50, partition=1)
        site.set_group_offset(50, site.group_offset(partition=2)[1], partition=2)
        ids += send(site, "waiting", 5, partition=2)
        # A mirror's copies keep their timestamps, and the bookmark is that of the original.
        read_ms = int(time.time() * 1000)
        send(site, "mirrored", 3, partition=3, timestamp=read_ms)
        ids += send(site, "unread", 3, partition=3, timestamp=read_ms + 1)
        bookmark = {"topic_id": "original", "newest_ms": read_ms, "format": 1}
        site.set_group_offset(5, json.dumps(bookmark), partition=3)

        second = site.start_worker()
        for partition in range(3):
            ids += send(site, f"new{partition}-", 80, partition=partition)
        assert_each_decided_once(site, ids)
        assert "impressions[0]: the group's offset, 50, was past the end, 0" in second.log
        assert second.log.count("past the end") == 3
        assert "impressions[3] is not the topic that the group's offset, 5, was for" in second.log


@pytest.mark.kafka
def test_new_records_at_the_offsets_of_a_lost_tail_are_no_repeats(tmp_path):
    """The input's partition is restored from a backup, while a worker runs."""
    data, backup, port = tmp_path / "kafka", tmp_path / "backup", free_port()
    with Site(f"127.0.0.1:{port}", tmp_path, partitions=1) as site:
        with Broker(data, port):
            site.publish(tiny_plan({"a": 1000}))
            worker = site.start_worker()
            ids = send(site, "kept", 10, producer=site.producer())
            (folder,) = data.rglob(f"{site.prefix}impressions-0")
            shutil.copytree(folder, backup, ignore=shutil.ignore_patterns("*index"))
            ids += send(site, "lost", 40, producer=site.producer())
            eventually(lambda: site.group_offset()[0] == 50, "the router's commit")
        shutil.rmtree(folder)
        shutil.copytree(backup, folder)
        with Broker(data, port):
            eventually(lambda: "was past the end, 10" in worker.log, "the log's line")
            assert_each_decided_once(site, ids + send(site, "new", 80))


def test_start_latest_skips_the_history_of_a_new_group_and_nothing_else(broker, tmp_path):
    with Site(broker, tmp_path, partitions=2) as site:
        site.publish(tiny_plan({"a": 1000}))
        send(site, "history", 20, partition=0)
        first = site.start_worker("--start", "latest")
        ids = send(site, "live", 5, partition=0)
        site.decisions(5)
        assert first.stop() == 0

        ids += send(site, "waiting", 5, partition=1)
        site.start_worker("--start", "latest")
        assert_each_decided_once(site, ids)
