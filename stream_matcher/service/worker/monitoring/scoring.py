"""Keeps each market's score fresh, by asking the scorer process."""

import asyncio
import dataclasses
import logging
import pickle
import time

import numpy as np

from stream_matcher.market.limits import EACH_PERIOD, TOTALS, UNLIMITED
from stream_matcher.matching.state.ledger import END_MS, PERIOD, POSITION, SERIAL
from stream_matcher.service.worker.monitoring.scorer import (
    LiveScore,
    Request,
    ScorerProcess,
    Snapshot,
)
from stream_matcher.service.worker.shard.live_market import LiveMarket
from stream_matcher.service.worker.shard.shard import Table

log = logging.getLogger(__name__)

_MIN_PAUSE_S = 1.0
_MAX_AGE_S = 8.0  # kept as long as a sweep takes under half of it
_IDLE_PER_BUSY = 20  # otherwise, and below that age, the scorer rests this many times as long


class Scoring:
    def __init__(self, table: Table) -> None:
        self.scores: dict[str, LiveScore] = {}
        self._table = table
        self._scored_at: dict[str, tuple[object, ...]] = {}
        self._sent: set[str] = set()

    async def run(self, process: ScorerProcess) -> None:
        """If the process fails, it is replaced."""
        while True:
            self._sent.clear()
            try:
                await self._keep_asking(process)
            except (OSError, EOFError, pickle.PickleError) as error:
                log.warning("the scorer failed, and restarts: %r", error)
                self.scores.clear()
                self._scored_at.clear()
            finally:
                process.end()
            await asyncio.sleep(_MAX_AGE_S)
            process = ScorerProcess(may_fork=False)

    async def _keep_asking(self, process: ScorerProcess) -> None:
        while True:
            markets = self._markets_to_score()
            request = self._request(markets)
            is_warm = not request.new_markets  # the first answer also loads and compiles
            started_s = time.monotonic()
            if markets or request.obsolete:
                scores = await asyncio.to_thread(_ask, process, request)
                self.scores.update(zip((market.name for market in markets), scores, strict=True))
            busy_s = time.monotonic() - started_s
            pause_s = busy_s * _IDLE_PER_BUSY
            if busy_s < _MAX_AGE_S / 2 or not is_warm:
                pause_s = min(pause_s, _MAX_AGE_S - 2 * busy_s)
            await asyncio.sleep(max(_MIN_PAUSE_S, pause_s))

    def _markets_to_score(self) -> list[LiveMarket]:
        stamps = {}
        for name, market in self._table.items():
            if market.allocator and (ledger := market.allocator.engine.ledger).clock[SERIAL]:
                plan_hash = market.allocator.plan.hash
                stamps[name] = (plan_hash, ledger.clock.tobytes(), ledger.value[0])
        changed = [name for name, stamp in stamps.items() if self._scored_at.get(name) != stamp]
        self._scored_at = dict(stamps)
        self.scores = {name: score for name, score in self.scores.items() if name in stamps}
        return [self._table[name] for name in changed]

    def _request(self, markets: list[LiveMarket]) -> Request:
        in_use = {
            m.allocator.plan.hash: m.allocator.plan for m in self._table.values() if m.allocator
        }
        snapshots = list(map(_snapshot, markets))
        new = {snapshot.plan_hash for snapshot in snapshots} - self._sent
        obsolete = self._sent - in_use.keys()
        self._sent = (self._sent | new) - obsolete
        # `replace` leaves the market's cached indexes behind.
        return Request({h: dataclasses.replace(in_use[h].market) for h in new}, obsolete, snapshots)


def _snapshot(market: LiveMarket) -> Snapshot:
    assert market.allocator is not None
    ledger = market.allocator.engine.ledger
    start_ms, end_ms, position = ledger.clock[[PERIOD, END_MS, POSITION]].tolist()
    is_timed = end_ms > 0 and market.latest_ms >= start_ms
    elapsed = (market.latest_ms - start_ms) / (end_ms - start_ms) if is_timed else -1.0
    allowance, used = ledger.by_limit(ledger.allowance.copy()), ledger.spent
    totals, earlier = allowance[TOTALS], used[TOTALS] - used[EACH_PERIOD]
    totals[:] = np.where(totals == UNLIMITED, totals, (totals - earlier).clip(0))
    # The ledger does not count the types that the forecast lacked, so their value is left out too.
    value = float(ledger.value[0] - ledger.value[1:].sum())
    return Snapshot(
        market.allocator.plan.hash, value, ledger.arrived.copy(), position, elapsed, allowance
    )


def _ask(process: ScorerProcess, request: Request) -> list[LiveScore]:
    pickle.dump(request, process.requests, protocol=5)
    process.requests.flush()
    scores: list[LiveScore] = pickle.load(process.answers)
    return scores
