"""Real workers, driven as a user would: with confluent-kafka, HTTP and the command line."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid

from aiokafka.admin import AIOKafkaAdminClient
from confluent_kafka import Consumer, ConsumerGroupTopicPartitions, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from prometheus_client.parser import text_string_to_metric_families

from stream_matcher.local import free_port
from stream_matcher.service.client.publish import publish
from stream_matcher.service.connection import Connection

COMMAND = [sys.executable, "-m", "stream_matcher"]
FAUST = [sys.executable, "-m", "faust"]
PATIENCE_S = 90

_loopback = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def eventually(check, what="it", patience_s=PATIENCE_S):
    deadline = time.monotonic() + patience_s
    while not (result := check()):
        assert time.monotonic() < deadline, f"{what} did not happen in {patience_s} s"
        time.sleep(0.05)
    return result


def run_command(*arguments, environment=None):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
        env=os.environ | (environment or {}),
    )


class Worker:
    SUBCOMMAND = "worker"

    def __init__(self, arguments, log_file, command=COMMAND, environment=None):
        self.port = free_port()
        self._log_file = log_file
        environment = {"STREAM_MATCHER_PORT": str(self.port)} | (environment or {})
        with log_file.open("wb") as log:
            self.process = subprocess.Popen(
                [*command, self.SUBCOMMAND, *map(str, arguments)],
                stdout=log,
                stderr=log,
                env=os.environ | environment,
            )

    @property
    def log(self):
        return self._log_file.read_text()

    def get(self, path):
        """The status and the body. The status is None while nothing answers."""
        try:
            with _loopback.open(f"http://127.0.0.1:{self.port}{path}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def wait_until_ready(self):
        def is_ready():
            assert self.process.poll() is None, self.log
            return self.get("/readyz")[0] == 200

        eventually(is_ready, "a ready worker")
        return self

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of the series with these labels, or None if there is none."""
        values = [
            sample.value
            for sample in self.samples()
            if sample.name == f"stream_matcher_{name}" and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Tail:
    """Everything committed to a topic, as JSON."""

    def __init__(self, broker, topic):
        self.messages = []
        self._consumer = Consumer(
            {
                "bootstrap.servers": broker,
                "group.id": uuid.uuid4().hex,
                "enable.auto.commit": False,
                "isolation.level": "read_committed",
                "fetch.wait.max.ms": 20,
                "fetch.queue.backoff.ms": 10,
                "log_level": 0,
            }
        )
        partitions = self._consumer.list_topics(topic, 30).topics[topic].partitions
        self._consumer.assign([TopicPartition(topic, index, -2) for index in partitions])

    def read(self):
        self.messages += [m for m in self._consumer.consume(50_000, 0.05) if not m.error()]
        return len(self.messages)

    def wait_for(self, count, **fields):
        """The events with these fields, once there are at least `count`."""
        found, seen = [], 0

        def has_enough():
            nonlocal seen
            self.read()
            events = [json.loads(message.value()) for message in self.messages[seen:]]
            found.extend(event for event in events if fields.items() <= event.items())
            seen = len(self.messages)
            return len(found) >= count

        eventually(has_enough, f"{count} records")
        return found

    def close(self):
        self._consumer.close()


class Site:
    """One deployment, under a topic prefix of its own."""

    def __init__(self, broker, folder, partitions=4):
        self.broker = broker
        self.prefix = f"t{uuid.uuid4().hex[:8]}."
        self.connection = Connection(broker, self.prefix, partitions=partitions)
        self.options = ["--broker", broker, "--prefix", self.prefix, "--partitions", partitions]
        self.admin = AdminClient({"bootstrap.servers": broker, "log_level": 0})
        self._folder = folder
        self._workers = []
        self._tails = {}
        self._producer = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self._workers:
            worker.kill()
            print(worker.log[-3000:])  # pytest shows it if the test failed
        for tail in self._tails.values():
            tail.close()

    def start_worker(self, *options, wait=True, **launch):
        worker = self._launch([*self.options, *options], **launch)
        return worker.wait_until_ready() if wait else worker

    def start_faust_worker(self, app, **variables):
        """`faust -A APP worker`, which only variables can set up."""
        variables |= {
            "STREAM_MATCHER_BROKER": self.broker,
            "STREAM_MATCHER_PREFIX": self.prefix,
            "STREAM_MATCHER_PARTITIONS": str(self.connection.partitions),
        }
        command = [*FAUST, "-A", app]
        return self._launch([], command=command, environment=variables).wait_until_ready()

    def _launch(self, arguments, **launch):
        log_file = self._folder / f"{self.prefix}worker-{len(self._workers)}.log"
        self._workers.append(Worker(arguments, log_file, **launch))
        return self._workers[-1]

    def run(self, *arguments):
        return run_command(*arguments, *self.options)

    def publish(self, plan):
        publish(self.connection, plan)

    def create_topic(self, name, partitions, config=None):
        topic = NewTopic(self.prefix + name, partitions, config=config or {})
        self.admin.create_topics([topic])[topic.topic].result(30)

    def delete_records(self, topic, before_offset=-1, partition=0):
        where = TopicPartition(self.prefix + topic, partition, before_offset)
        (deleted,) = self.admin.delete_records([where]).values()
        deleted.result(30)

    def delete_topics(self, *topics):
        names = [self.prefix + topic for topic in topics]
        for deleted in self.admin.delete_topics(names).values():
            deleted.result(30)
        eventually(lambda: not self.admin.list_topics(timeout=30).topics.keys() & names)

    def group_offset(self, topic="impressions", partition=0):
        """The group's offset, or -1, and the text beside it.

        confluent-kafka cannot be asked: it reads past the text's end, into whatever memory follows.
        """

        async def ask():
            admin = AIOKafkaAdminClient(bootstrap_servers=self.broker)
            try:
                await admin.start()
                return await admin.list_consumer_group_offsets(self.prefix + "stream-matcher")
            finally:
                await admin.close()

        return asyncio.run(ask()).get((self.prefix + topic, partition), (-1, ""))

    def set_group_offset(self, offset, text="", topic="impressions", partition=0):
        where = TopicPartition(self.prefix + topic, partition, offset, text)
        asked = ConsumerGroupTopicPartitions(self.prefix + "stream-matcher", [where])
        (altered,) = self.admin.alter_consumer_group_offsets([asked]).values()
        assert altered.result(30).topic_partitions[0].error is None

    def producer(self, **config):
        return Producer({"bootstrap.servers": self.broker, "enable.idempotence": True} | config)

    def send(self, events, topic="impressions", producer=None, **where):
        """An event is JSON, or raw bytes, or a pair of that and arguments for `produce`."""
        if producer is None:
            if self._producer is None:
                self._producer = self.producer(**{"message.max.bytes": 2_000_000})
            producer = self._producer
        failures = []
        for event in events:
            value, own = event if isinstance(event, tuple) else (event, {})
            value = json.dumps(value) if isinstance(value, dict) else value
            while len(producer) > 50_000:
                producer.poll(0.01)
            producer.produce(
                self.prefix + topic,
                value,
                on_delivery=lambda error, _: error and failures.append(error),
                **(where | own),
            )
        assert producer.flush(60) == 0
        assert not failures

    def tail(self, topic):
        if topic not in self._tails:
            self._tails[topic] = Tail(self.broker, self.prefix + topic)
        return self._tails[topic]

    def forget_tail(self, topic):
        """The next one starts afresh, and sees partitions that were added."""
        self._tails.pop(topic).close()

    def decisions(self, count, **fields):
        return self.tail("matches").wait_for(count, **fields)
