"""Plays a log through a plan, here or elsewhere, and scores what it decides."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stream_matcher.errors import InputError, ServiceError
from stream_matcher.evaluation.delivery import Delivery, allowed_in
from stream_matcher.evaluation.scoring import Score, Scorer
from stream_matcher.market.calendar import Calendar
from stream_matcher.market.events import Decision
from stream_matcher.market.impressions import NO_PERIOD, Impressions
from stream_matcher.market.model import Market
from stream_matcher.matching.decisions import DecisionWriter
from stream_matcher.matching.loop import loop
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.results import DUPLICATE
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.planning.planner import Planner
from stream_matcher.planning.playing import Player
from stream_matcher.times.grammar import NO_TIME, format_time, parse_time

Decider = Callable[[Iterable[Impressions]], Iterable[list[Decision]]]

_LATE_SHARE = 0.01  # a recorded stream has a few stragglers; more suggests an unsorted log
_CURVE_EDGES = 5_000_000  # each point of a curve solves the market once, so large ones get fewer
_CURVE_POINTS = (16, 128)
_TICK_S = 0.01

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Replay:
    plans: tuple[Plan, ...]  # the one replayed, then its rivals, as in the score's arrays
    score: Score
    late: int  # impressions charged to a later period than their own
    duplicates: int  # which the score leaves out

    def label(self, period: int) -> int | str:
        """A period as decisions name it."""
        settings = self.plans[0].market.settings
        return period if settings.period_ms is None else format_time(period, settings.timezone)

    def delivery(self, policy: int = 0) -> Delivery:
        market, score = self.plans[0].market, self.score
        runs = [range(score.period_count)]
        if market.limits.has_flight.any():
            runs = [range(n, n + 1) for n in map(Calendar(market).number, score.all_periods)]
        got = np.stack([score.matches[policy], score.earned[policy]])
        return Delivery(got, allowed_in(market, runs))


def replay(
    plan: Plan,
    batches: Iterable[Impressions],
    *,
    decider: Decider | None = None,
    on_decisions: Callable[[list[Decision]], object] | None = None,
    compare: bool = False,
) -> Replay:
    """Decide in this process, or by a `decider` that answers each impression in order.

    `compare` adds what a report shows: the other policies that fit, and the score as it grew.
    """
    market = plan.market
    plans = (plan, *_rivals(plan)) if compare else (plan,)
    player = Player(market, plans[1 if decider else 0 :])
    writer, elsewhere = DecisionWriter(plan), _DecisionReader(market)
    points = int(np.clip(_CURVE_EDGES // len(market.weight), *_CURVE_POINTS)) if compare else 0
    scorer, late, duplicates = Scorer(market, len(plans), points), 0, 0
    answered = _answers(decider, batches) if decider else ((batch, []) for batch in batches)
    for batch, decisions in answered:
        decided = player.play(batch)
        values = [each.value for each in decided]
        if decider:
            periods, values = elsewhere.periods(decisions), [elsewhere.count(decisions), *values]
            is_new = np.array([decision.reason != "duplicate" for decision in decisions])
        else:
            periods, is_new = decided[0].rows[loop.OUT_PERIOD], decided[0].result != DUPLICATE
        if on_decisions:
            on_decisions(decisions or list(writer.describe(decided[0], batch)))
        if not is_new.all():  # a retry is no chance to earn
            rows = np.flatnonzero(is_new)
            duplicates += len(batch) - len(rows)
            batch, periods, values = batch[rows], periods[rows], [own[rows] for own in values]
        if len(batch):
            scorer.add(batch, periods, np.array(values))
            late += _count_late(market, batch, periods)
    delivered = [elsewhere.delivered, *player.delivered] if decider else player.delivered
    result = Replay(plans, scorer.finish(np.array(delivered)), late, duplicates)
    _warn_of_mistakes(result)
    return result


def paced(batches: Iterable[Impressions], speed: float) -> Iterator[Impressions]:
    """Hold each impression back until its time, on a clock that runs `speed` times as fast."""
    first_ms = latest_ms = NO_TIME
    start_s = 0.0
    for batch in batches:
        if first_ms == NO_TIME:
            first_ms, start_s = int(batch.times_ms[0]), time.monotonic()
        if first_ms == NO_TIME:
            raise InputError("--speed needs times, and the log's first impression has none")
        times_ms = np.maximum.accumulate(np.maximum(batch.times_ms, latest_ms))
        latest_ms = int(times_ms[-1])
        due_s = start_s + (times_ms - first_ms) / 1000 / speed
        sent = 0
        while sent < len(batch):
            now_s = time.monotonic()
            if (due := int(due_s.searchsorted(now_s, side="right"))) > sent:
                yield batch[sent:due]
                sent = due
            else:
                time.sleep(min(max(due_s[sent] - now_s, _TICK_S), 3600))


def _rivals(plan: Plan) -> list[Plan]:
    planner = Planner(plan.market)
    others = (name for name in planner.fitting() if name != plan.policy)
    return [planner.plan(name, plan.seed, plan.backfill) for name in others]


def _answers(
    decider: Decider, batches: Iterable[Impressions]
) -> Iterator[tuple[Impressions, list[Decision]]]:
    """Pair each batch with its decisions, however the decider groups them."""
    waiting: deque[Impressions] = deque()

    def asked() -> Iterator[Impressions]:
        for batch in batches:
            waiting.append(batch)
            yield batch

    decisions: list[Decision] = []
    for more in decider(asked()):
        decisions += more
        while waiting and len(decisions) >= len(waiting[0]):
            batch = waiting.popleft()
            yield batch, decisions[: len(batch)]
            del decisions[: len(batch)]
    if waiting or decisions:
        raise ServiceError("the workers did not give exactly one decision for each impression")


class _DecisionReader:
    """Turns a decider's decisions back into the arrays that a `Player` gives."""

    def __init__(self, market: Market) -> None:
        self._index: dict[str | None, int] = {n: i for i, n in enumerate(market.advertisers)}
        self.delivered = np.zeros((2, len(market.advertisers)))

    def count(self, decisions: Sequence[Decision]) -> Floats:
        """Add the matches to `delivered`, and return each decision's value."""
        matched = [decision for decision in decisions if decision.status == "matched"]
        advertisers = np.array([self._index[d.advertiser] for d in matched], dtype=np.int64)
        for row, each in zip(self.delivered, (None, [d.value for d in matched]), strict=True):
            row += np.bincount(advertisers, each, len(row))
        return np.array([decision.value for decision in decisions], dtype=np.float64)

    def periods(self, decisions: Sequence[Decision]) -> Ints:
        labels = [decision.period for decision in decisions]
        if None in labels:
            raise ServiceError("the workers decided some impressions without the replay's plan")
        numbers = {p: parse_time(p) if isinstance(p, str) else p for p in set(labels)}
        return np.array([numbers[label] for label in labels], dtype=np.int64)


def _count_late(market: Market, batch: Impressions, charged: Ints) -> int:
    own = batch.periods if market.settings.period_ms is None else batch.times_ms
    return int(np.count_nonzero((own < charged) & (own != NO_PERIOD)))


def _warn_of_mistakes(result: Replay) -> None:
    market, score = result.plans[0].market, result.score
    impressions = score.total.impressions
    if result.late > _LATE_SHARE * impressions:
        logger.warning(
            "%d of %d impressions belong to a period that had already ended, and were charged to "
            "the current one. If the log is not in order of arrival, sort it",
            result.late,
            impressions,
        )
    is_endless = market.settings.period_ms is None and score.period_count == 1
    if is_endless and impressions > 3 * market.horizon + 100:
        logger.warning(
            "the log is one period of %d impressions where the forecast has %d, so capacities "
            "never refilled. Set period in market.toml, or give the log a period column",
            impressions,
            market.horizon,
        )
