"""A producer that keeps sending impressions, outcomes and bad records through every fault."""

import random
import threading
import time
from collections import deque

import msgspec

from tests.faults.campaigns import ATTRIBUTES
from tests.faults.markets import CAMPAIGNS, TYPES

_TICK_S = 0.1
_OUTCOME_DELAY_S = 0.5
_USERS = 10_000
_PRODUCER_CONFIG = {
    "message.timeout.ms": 0,  # no outage makes it give up
    "queue.buffering.max.messages": 0,
    "reconnect.backoff.max.ms": 500,
    "compression.type": "lz4",
    "linger.ms": 50,
    "log_level": 0,
}
_BAD_RECORDS = (
    None,
    b"\xff\xfe",
    b"[1, 2]",
    b'{"market": "news", "type": [7]}',
    b'{"market": "news", "type": "type-1", "period": 1000000000000}',
    b'{"market": "sport", "type": "type-1", "time": 4102444800000}',
    b"[" * 1000,
)

_encode = msgspec.json.Encoder().encode


class Load:
    """Use it with `with`. Its records follow from the seed, and their periods from the clock.

    A market that is added to the list `markets` gets its share from then on.
    """

    def __init__(self, site, markets, seed, impressions_per_s):
        self.sent = 0
        self.impressions_per_s = impressions_per_s
        self._markets = markets
        self._prefix = site.prefix
        self._producer = site.producer(**_PRODUCER_CONFIG)
        self._rng = random.Random(seed)
        self._started_s = time.monotonic()
        self._periods_cut_short = 0
        self._outcomes = deque()  # when each is due, and its record
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, failure, *_):
        self._stopping.set()
        self._thread.join()
        if failure is None:
            assert self._producer.flush(60) == 0, "Kafka did not take the whole load"

    def end_periods(self):
        self._periods_cut_short += 1

    def _run(self):
        last_s = time.monotonic()
        while not self._stopping.wait(_TICK_S):
            now_s = time.monotonic()
            self._send(round(min(1, now_s - last_s) * self.impressions_per_s))
            last_s = now_s

    def _send(self, count):
        now_s = time.monotonic()
        for _ in range(count):
            self._send_impression(now_s)
        while self._outcomes and self._outcomes[0][0] < now_s:
            self._produce("outcomes", self._outcomes.popleft()[1])
        self._producer.poll(0)

    def _send_impression(self, now_s):
        rng = self._rng
        market, oddity = rng.choice(self._markets), rng.random()
        impression = {"id": f"i{self.sent}", "market": market.name, "type": rng.choice(TYPES)}
        if market.is_timed:
            impression["time"] = time.time_ns() // 1_000_000
        else:
            elapsed = int((now_s - self._started_s) / market.period_s)
            impression["period"] = elapsed + self._periods_cut_short
        if market is CAMPAIGNS:
            del impression["type"]
            impression |= {name: rng.choice(values) for name, values in ATTRIBUTES.items()}
        if market.outcomes == "feedback":
            self._schedule_outcomes(impression, now_s)
        if oddity < 0.001:
            del impression["id"]
        elif oddity < 0.002:
            impression["type"] = "unheard-of"
        elif oddity < 0.003:
            impression |= {"market": "unplanned", "type": TYPES[0]}
        elif oddity < 0.004 and self.sent > 1000:  # a market's first period may be any number
            self._produce(rng.choice(["impressions", "outcomes"]), rng.choice(_BAD_RECORDS))
        is_retried = market is CAMPAIGNS and oddity > 0.98
        self._produce("impressions", _encode(impression), copies=1 + is_retried)
        self.sent += 1

    def _schedule_outcomes(self, impression, now_s):
        """Most offers get one outcome. Some get two, and some time out."""
        outcome = {"id": impression["id"], "market": impression["market"]}
        record = _encode(outcome | {"success": self._rng.random() < 0.5})
        copies = self._rng.choice([0, 0, 1, 1, 1, 1, 1, 1, 1, 2])
        self._outcomes += [(now_s + _OUTCOME_DELAY_S, record)] * copies

    def _produce(self, topic, value, copies=1):
        key = b"user-%d" % self._rng.randrange(_USERS)
        for _ in range(copies):
            self._producer.produce(self._prefix + topic, value, key)
