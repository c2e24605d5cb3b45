"""What a run leaves: the topics as a `read_committed` consumer of another make sees them, what the
workers' sinks were given, and the workers' logs.

Markets share no state, so each can be audited alone. The records are first sorted by market into
temporary files, and only one market is in memory at a time.
"""

import time
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from sys import intern
from tempfile import TemporaryFile

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition

from stream_matcher.market.events import Decision
from stream_matcher.market.impressions import NO_PERIOD
from stream_matcher.matching.plan.file import decode_plan
from tests.service.harness import PATIENCE_S

# The load's own periods stay far below this, and its bad ones are far above.
_FAR_PERIOD = 10**9
_MAX_AHEAD_MS = 300_000


class Impression(msgspec.Struct, gc=False):
    market: str
    type: str | None = None
    id: str | None = None
    time: int | None = None
    period: int = NO_PERIOD
    partition: int = 0
    offset: int = 0
    country: str | None = None
    device: str | None = None


class Outcome(msgspec.Struct, gc=False):
    market: str
    id: str
    success: bool


class Origin(msgspec.Struct, frozen=True):
    topic: str
    partition: int
    offset: int


@dataclass
class Evidence:
    """One market's records, each partition's in order. What has no market is one more of these."""

    plans: dict = field(default_factory=dict)  # by hash
    published: list = field(default_factory=list)  # their hashes, in order. A rollback repeats one
    journal: list = field(default_factory=list)  # the bookkeeper's
    impressions: list = field(default_factory=list)
    outcomes: dict = field(default_factory=dict)  # whether it succeeded, by id
    decisions: list = field(default_factory=list)
    settlements: list = field(default_factory=list)
    seen_by_sinks: list = field(default_factory=list)
    log_lines: list = field(default_factory=list)
    bad_records: list = field(default_factory=list)  # their origins
    dead_letters: list = field(default_factory=list)  # their origins

    @cached_property
    def decided(self):
        """The impression of each decision, or `None` where there is none.

        A retry has the id and the partition of its original, so they are decided in that order.
        """
        firsts, retries = {}, defaultdict(list)
        for impression in self.impressions:
            if firsts.setdefault(impression.id, impression) is not impression:
                retries[impression.id].append(impression)

        def next_with(id):
            return firsts.pop(id, None) or (retries[id].pop(0) if retries[id] else None)

        return [next_with(decision.id) for decision in self.decisions]


def collect(site, log_files, sink_files, journals):
    """Yields the `Evidence` of each market of a deployment. `journals` go by market."""

    def read(topic):
        return read_topic(site.broker, site.prefix + topic)

    plans, bad_records = _read_plans(read("guidance")), []
    with (
        closing(_ByMarket(Impression)) as impressions,
        closing(_ByMarket(Outcome)) as outcomes,
        closing(_ByMarket(Decision)) as decisions,
        closing(_ByMarket(Decision)) as settlements,
        closing(_ByMarket(Decision)) as seen_by_sinks,
    ):
        impressions.store(_good_ones(read("impressions"), _read_impression, bad_records))
        outcomes.store(_good_ones(read("outcomes"), _read_outcome, bad_records))
        decisions.store(_decode_decision(message.value()) for message in read("matches"))
        settlements.store(_decode_decision(message.value()) for message in read("settlements"))
        seen_by_sinks.store(map(_decode_decision, _whole_lines(sink_files)))
        kinds = impressions, decisions, settlements, seen_by_sinks
        for market in sorted({market for kind in kinds for market in kind.files}):
            yield Evidence(
                plans={plan.hash: plan for plan in plans[market]},
                published=[plan.hash for plan in plans[market]],
                journal=journals.get(market, []),
                impressions=list(map(_compact_impression, impressions.load(market))),
                outcomes={outcome.id: outcome.success for outcome in outcomes.load(market)},
                decisions=list(map(_compact_decision, decisions.load(market))),
                settlements=list(map(_compact_decision, settlements.load(market))),
                seen_by_sinks=list(map(_compact_decision, seen_by_sinks.load(market))),
            )
    letters = [msgspec.json.decode(m.value(), type=Origin) for m in read("dead-letters")]
    lines = [f"{file.name}: {line}" for file in log_files for line in file.read_text().splitlines()]
    yield Evidence(log_lines=lines, bad_records=bad_records, dead_letters=letters)


class _ByMarket:
    """Records of one kind, in a temporary file for each market."""

    def __init__(self, kind):
        self.files = defaultdict(lambda: TemporaryFile(buffering=1 << 20))  # noqa: SIM115
        self._decode = msgspec.json.Decoder(kind).decode

    def store(self, records):
        encode = msgspec.json.Encoder().encode
        for record in records:
            self.files[record.market].write(encode(record) + b"\n")

    def load(self, market):
        self.files[market].seek(0)
        return map(self._decode, self.files[market])

    def close(self):
        for file in self.files.values():
            file.close()


def open_topic(broker, topic, config=None):
    """A consumer at the start of each partition."""
    consumer = Consumer(
        {
            "bootstrap.servers": broker,
            "group.id": "auditor",
            "enable.auto.commit": False,
            "isolation.level": "read_committed",
            "fetch.wait.max.ms": 50,
            "fetch.queue.backoff.ms": 10,
            "reconnect.backoff.max.ms": 500,
            "log_level": 0,
        }
        | (config or {})
    )
    partitions = consumer.list_topics(topic, PATIENCE_S).topics[topic].partitions
    consumer.assign([TopicPartition(topic, index, OFFSET_BEGINNING) for index in partitions])
    return consumer


def read_topic(broker, topic):
    """Yields every committed message, up to the end of each partition."""
    with closing(open_topic(broker, topic, {"enable.partition.eof": True})) as consumer:
        unfinished = {partition.partition for partition in consumer.assignment()}
        heard_s = time.monotonic()
        while unfinished:
            if messages := consumer.consume(10_000, 0.05):
                heard_s = time.monotonic()
            assert time.monotonic() - heard_s < PATIENCE_S, f"cannot read {topic}"
            for message in messages:
                if message.error() is None:
                    yield message
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(message.partition())


def _read_plans(messages):
    """By market. Deleted plans are still there: Kafka does not compact a topic's newest segment."""
    chunks, plans = defaultdict(list), defaultdict(list)
    for message in messages:
        publication, _, part = message.key().rpartition(b"/")
        if message.value() is None:
            continue
        if part == b"manifest":
            plan = decode_plan(b"".join(chunks.pop(publication)))
            plans[plan.market.name].append(plan)
        else:
            chunks[publication].append(message.value())
    return plans


def _whole_lines(files):
    """A worker that is killed may leave half a line."""
    for file in files:
        with file.open("rb") as lines:
            yield from (line for line in lines if line.endswith(b"\n"))


def _good_ones(messages, read, bad_records):
    for message in messages:
        try:
            yield read(message)
        except (ValueError, msgspec.DecodeError):
            bad_records.append(Origin(message.topic(), message.partition(), message.offset()))


_decode_impression = msgspec.json.Decoder(Impression).decode
_decode_outcome = msgspec.json.Decoder(Outcome).decode
_decode_decision = msgspec.json.Decoder(Decision).decode


def _read_impression(message):
    impression, (_, timestamp_ms) = _decode_impression(message.value() or b""), message.timestamp()
    impression.type = impression.type or f"{impression.country}/{impression.device}"
    impression.country = impression.device = None
    impression.time = impression.time or timestamp_ms
    if impression.period > _FAR_PERIOD or impression.time > timestamp_ms + _MAX_AHEAD_MS:
        raise ValueError("too far ahead")
    impression.partition, impression.offset = message.partition(), message.offset()
    impression.id = impression.id or f"{impression.partition}-{impression.offset}"
    return impression


def _read_outcome(message):
    return _decode_outcome(message.value() or b"")


def _compact_impression(impression):
    """A market has a million of these, so they share their strings."""
    impression.market, impression.type = intern(impression.market), intern(impression.type)
    return impression


def _compact_decision(decision):
    decision.market, decision.type = intern(decision.market), intern(decision.type)
    decision.advertiser = decision.advertiser and intern(decision.advertiser)
    decision.plan = decision.plan and intern(decision.plan)
    decision.reason = decision.reason and intern(decision.reason)
    if isinstance(decision.period, str):
        decision.period = intern(decision.period)
    return decision
