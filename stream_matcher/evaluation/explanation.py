"""Who would get one impression, and why each other advertiser would not.

The engine itself decides it, on a copy of the state. The rest only reads what the engine saw.
"""

import math
from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stream_matcher.evaluation.causes import OUTBID, Cause, Room
from stream_matcher.market.impressions import Impressions
from stream_matcher.matching.decisions import STATUS_AND_REASON
from stream_matcher.matching.draws import draw, period_key
from stream_matcher.matching.loop import periods
from stream_matcher.matching.loop.engine import NO_LIMIT, NOBODY, Engine
from stream_matcher.matching.loop.graph import UNKNOWN
from stream_matcher.matching.plan.model import Plan
from stream_matcher.matching.results import DUPLICATE
from stream_matcher.matching.rule import Arrival, edges_of
from stream_matcher.matching.rules import price
from stream_matcher.matching.rules.greedy import GreedyRule
from stream_matcher.matching.rules.ranking import RankingRule
from stream_matcher.matching.state.ledger import PERIOD, POSITION
from stream_matcher.matching.state.market_state import MarketState
from stream_matcher.numerics.coded import Coded
from stream_matcher.tables.text import quoted
from stream_matcher.times.grammar import format_time

WINS = "wins"

_TIE = 1e-6  # the rule of prices compares six digits


@dataclass(frozen=True)
class Explanation:
    winner: str | None
    reason: str | None  # as in a decision, if there is no winner
    verdicts: dict[str, Cause]  # for every advertiser. Those that came nearest stand first


def explain(
    plan: Plan, state: MarketState, impression: Impressions, *, may_offer: bool = True
) -> Explanation:
    """As a worker would decide this batch of one. The state is left as it is."""
    market = plan.market
    engine = Engine(plan, feedback=market.settings.outcomes == "feedback")
    engine.resume(
        replace(state, cells=deepcopy(state.cells), recent_ids=deepcopy(state.recent_ids))
    )
    decided = engine.decide(impression, NO_LIMIT if may_offer else 0)
    result, winner = int(decided.result[0]), int(decided.advertiser[0])

    # An impression of no type spends nothing, but it opens the period that the real one met.
    engine.resume(MarketState(cells=deepcopy(state.cells)))
    engine.decide(Impressions(Coded(market.types, np.array([UNKNOWN])), (), impression.numbers))
    engine.ledger.clock[POSITION] -= 1

    contest = _Contest(engine, impression, winner, result == DUPLICATE, may_offer)
    with np.errstate(over="ignore"):  # draws wrap around, as in compiled code
        verdicts = {market.advertisers[index]: contest.verdict(index) for index in contest.order()}
    name = None if winner == NOBODY else market.advertisers[winner]
    return Explanation(name, STATUS_AND_REASON[result][1], verdicts)


class _Contest:
    """The engine stands just before the impression."""

    def __init__(
        self, engine: Engine, impression: Impressions, winner: int, is_retry: bool, may_offer: bool
    ) -> None:
        self._engine, self._market, self._room = engine, engine.plan.market, Room(engine)
        self._winner, self._is_retry, self._may_offer = winner, is_retry, may_offer
        self._name, self._time_ms = impression.types[0], int(impression.times_ms[0])
        kind, clock = int(engine.types.indices(impression.types)[0]), engine.ledger.clock
        self._graph = graph = engine.types.graph
        edges = () if kind == UNKNOWN else edges_of(graph, kind)
        self._edges = {int(graph.advertiser[edge]): edge for edge in edges}
        with np.errstate(over="ignore"):
            key = period_key(engine.plan.seed, clock[PERIOD])
        elapsed = periods.elapsed(clock, self._time_ms)
        self._arrival = Arrival(kind, key, int(clock[POSITION]), elapsed, impression.numbers[0])
        self._rule = engine.stage.rule
        if kind >= graph.planned_types and not getattr(self._rule, "takes_any_type", False):
            self._rule = GreedyRule()

    def order(self) -> list[int]:
        winners = [self._winner] * (self._winner != NOBODY)
        return list(dict.fromkeys([*winners, *self._edges, *range(len(self._market.advertisers))]))

    def verdict(self, index: int) -> Cause:
        graph, edge = self._graph, self._edges.get(index)
        if edge is None:
            also = self._out_of_flight(index)
            return Cause("rule", self._misfit(index) + (f", and {also.detail}" if also else ""))
        if index == self._winner:
            chance = graph.probability[edge]
            offer = f", as an offer with a chance of {chance:.4g}" if chance < 1 else ""
            return Cause(WINS, f"it gets the impression for {graph.weight[edge]:.6g}{offer}")
        if self._is_retry:
            return Cause("duplicate", "the market has decided this id already")
        cost = 0 if graph.is_plain else int(graph.cost[edge])
        return (
            self._out_of_flight(index)
            or self._room.obstacle(index, cost, int(graph.hold[edge]))
            or self._why_policy_chose_otherwise(edge)
        )

    def _misfit(self, index: int) -> str:
        if (targeting := self._market.targeting) is None:
            has_type = self._arrival.type != UNKNOWN
            return f"{'it has no edge to' if has_type else 'the plan lacks'} {quoted(self._name)}"
        if (values := targeting.split(self._name)) is None:
            return f"{quoted(self._name)} is not {'/'.join(targeting.attributes)}"
        misfits = [
            [
                f"its rule for {name}, {quoted(str(cell))}, does not take "
                + (quoted(value) if value else "an impression with none")
                for name, cell, value in zip(targeting.attributes, cells, values, strict=True)
                if (value in cell.values) == cell.excludes
            ]
            for cells in map(targeting.conditions.__getitem__, self._rows[index])
        ]
        misfits.sort(key=len)
        nearest = ", and ".join(misfits[0]) if misfits else "it has no row"
        return nearest + (f" (the nearest of its {len(misfits)} rows)" if misfits[1:] else "")

    @cached_property
    def _rows(self) -> dict[int, list[int]]:
        """Each advertiser's rules."""
        rows, targeting = defaultdict(list), self._market.targeting
        for row, advertiser in enumerate(targeting.advertiser.tolist() if targeting else ()):
            rows[advertiser].append(row)
        return rows

    def _out_of_flight(self, index: int) -> Cause | None:
        """It must be in flight at the impression's time, and in the period that is charged."""
        limits, calendar = self._market.limits, self._engine.calendar
        if not self._graph.is_plain and self._market.advertisers[index] in self._market.flights:
            start_ms, end_ms = int(limits.start_ms[index]), int(limits.end_ms[index])
            zone, charged_ms = self._market.settings.timezone, self._engine.period_start_ms
            period = None if charged_ms is None else calendar.number(charged_ms)
            if self._time_ms >= end_ms or (period is not None and period >= calendar.stop[index]):
                return Cause("ended", f"its flight ended at {format_time(end_ms, zone)}")
            if self._time_ms < start_ms:
                return Cause("not_started", f"its flight starts at {format_time(start_ms, zone)}")
            if period is None or period < calendar.first[index]:
                return Cause("not_started", "its flight starts with the next period")
        return None

    def _why_policy_chose_otherwise(self, edge: int) -> Cause:
        policy, gain, score = self._engine.plan.policy, self._graph.gain[edge], self._score(edge)
        if isinstance(self._rule, price.PriceRule) and score is not None and score <= 0:
            return Cause(
                "held_back",
                f"the policy keeps its room for better impressions: this one is worth {gain:.4g}, "
                f"and the room's price is {gain - score:.4g}",
            )
        if self._winner == NOBODY:
            if not self._may_offer:
                return Cause("offers_waiting", "the market has too many pending offers")
            return Cause("held_back", f"the policy {policy} keeps its room for later impressions")
        winner = quoted(self._market.advertisers[self._winner])
        best = self._score(self._edges[self._winner])
        if score is None or best is None or best < score * (1 - _TIE):
            return Cause("passed_over", f"the guidance of the policy {policy} led to {winner}")
        measure = _MEASURES[type(self._rule)]
        if best <= score * (1 + _TIE):
            return Cause(OUTBID.word, f"it ties with {winner} in {measure}, and lost the draw")
        margin = f"by {best - score:.4g} in {measure}: {best:.4g} against {score:.4g}"
        return Cause(OUTBID.word, f"it is outbid by {winner}, {margin}")

    def _score(self, edge: int) -> float | None:
        """What the rule compares. The others follow a draw, and compare nothing."""
        rule, graph = self._rule, self._graph
        if isinstance(rule, price.PriceRule):
            room = self._engine.ledger.rule_room
            return price.profit(rule, self._quote, graph, room, edge, is_listed=False)
        if isinstance(rule, RankingRule):
            rank = draw(self._arrival.key, rule.rank_stream, graph.advertiser[edge])
            return float(graph.gain[edge] * (1 - math.exp(rank - 1)))
        return float(graph.gain[edge]) if isinstance(rule, GreedyRule) else None

    @cached_property
    def _quote(self) -> price.Quote:
        assert isinstance(self._rule, price.PriceRule)
        return self._rule.quote(self._engine.ledger.rule_state, self._arrival)


_MEASURES: dict[type, str] = {
    GreedyRule: "expected value",
    RankingRule: "value weighted by this period's rank",
    price.PriceRule: "value less the price of room",
}
