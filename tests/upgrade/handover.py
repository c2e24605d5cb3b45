"""What a worker of an earlier release leaves in Kafka when it dies in mid-period.

`python -m tests.upgrade.handover` freezes the first release's as a sample, for checkouts with no
git history.
"""

import random
import tempfile
from contextlib import contextmanager
from pathlib import Path

import msgspec

from stream_matcher import Matcher, Plan
from stream_matcher.local import Broker
from tests.faults.evidence import read_topic
from tests.service.harness import PATIENCE_S, Site
from tests.support import ROOT
from tests.upgrade.release import FIRST, Release

SAMPLE = ROOT / "tests" / "formats" / FIRST
BEFORE, AFTER = slice(0, 7), slice(7, 24)  # of each market's impressions

_PERIOD = 16  # impressions
_MARKETS = {"news": ("ew", 1), "sales": ("sm", 0.5)}  # a policy, and the edges' probability
_EDGES = ("a,x,3", "a,y,2", "b,y,4", "b,z,1", "c,z,2", "c,x,2")
_TOPICS = (
    "guidance",
    "stream-matcher-routed",
    "stream-matcher-changelog",
    "matches",
    "settlements",
)


class Record(msgspec.Struct):
    offset: int
    key: bytes | None
    value: bytes | None


def replayed(plan_file):
    """A market's decisions by the replay, which also stand for its impressions and outcomes."""
    matcher, rng = Matcher(Plan.read(plan_file)), random.Random(0)
    decisions = [
        matcher.decide("xyz"[int(3 * rng.random())], id=f"i{row}", period=row // _PERIOD)
        for row in range(AFTER.stop)
    ]
    return msgspec.to_builtins(decisions)


def send_impression(site, expected):
    """Returns the live decision."""
    site.send([{field: expected[field] for field in ("id", "market", "type", "period")}])
    return site.decisions(1, market=expected["market"], id=expected["id"])[0]


def send_outcome(site, expected):
    """The offer ends as it did in the replay."""
    offer = {"market": expected["market"], "id": expected["id"]}
    site.send([offer | {"success": expected["status"] == "matched"}], topic="outcomes")
    site.tail("settlements").wait_for(1, **offer)


def play(site, decisions):
    for expected in decisions:
        if send_impression(site, expected)["status"] == "offered":
            send_outcome(site, expected)


@contextmanager
def worker_until_killed(release, site, folder):
    settings = {
        "STREAM_MATCHER_BROKER": site.broker,
        "STREAM_MATCHER_PREFIX": site.prefix,
        "STREAM_MATCHER_SESSION_TIMEOUT": "3",
    }
    worker = release.start_worker(folder / "worker.log", settings)
    try:
        yield worker.wait_until_ready()
    finally:
        worker.kill()


def leave_in_mid_period(release, site, folder):
    """The release plans, into `folder`, and decides. It is killed with one offer pending."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, (policy, probability) in _MARKETS.items():
            market = _write_market(Path(scratch) / name, probability)
            out = folder / f"{name}.plan"
            release.run("plan", market, "--policy", policy, "--out", out, *site.options)
        with worker_until_killed(release, site, Path(scratch)):
            play(site, replayed(folder / "news.plan")[BEFORE])
            *settled, pending = replayed(folder / "sales.plan")[BEFORE]
            play(site, settled)
            assert send_impression(site, pending)["status"] == "offered"


def restore(site, folder):
    """Writes a frozen sample to a new site with one shard, each record at its old offset."""
    sample = (folder / "topics.json").read_bytes()
    for topic, records in msgspec.json.decode(sample, type=dict[str, list[Record]]).items():
        site.create_topic(topic, 1, {"retention.ms": "-1"})
        producer = site.producer(**{"transactional.id": f"{site.prefix}restore", "log_level": 0})
        producer.init_transactions(PATIENCE_S)
        offsets = {record.offset for record in records}
        for record in records:
            if record.offset - 1 not in offsets:
                producer.begin_transaction()
            producer.produce(site.prefix + topic, record.value, record.key)
            if record.offset + 1 not in offsets:  # a transaction's marker stood there
                producer.commit_transaction(PATIENCE_S)
        assert _read(site, topic) == records


def freeze():
    SAMPLE.mkdir()  # a sample is never written over
    with (
        Broker() as broker,
        tempfile.TemporaryDirectory() as scratch,
        Site(broker.address, Path(scratch), partitions=1) as site,
    ):
        leave_in_mid_period(Release(FIRST, Path(scratch)), site, SAMPLE)
        sample = msgspec.json.encode({topic: _read(site, topic) for topic in _TOPICS})
    (SAMPLE / "topics.json").write_bytes(msgspec.json.format(sample) + b"\n")


def _read(site, topic):
    messages = read_topic(site.broker, site.prefix + topic)
    return [Record(message.offset(), message.key(), message.value()) for message in messages]


def _write_market(folder, probability):
    folder.mkdir()
    edges = "".join(f"{edge},{probability}\n" for edge in _EDGES)
    (folder / "edges.csv").write_text("advertiser,type,weight,probability\n" + edges)
    (folder / "types.csv").write_text("type,rate\nx,5\ny,6\nz,5\n")
    (folder / "advertisers.csv").write_text("advertiser,capacity\na,2\nb,3\nc,2\n")
    # The longest that is allowed. The frozen sample's offer stays pending for so long.
    (folder / "market.toml").write_text('offer_timeout = "3650d"\n')
    return folder


if __name__ == "__main__":
    freeze()
