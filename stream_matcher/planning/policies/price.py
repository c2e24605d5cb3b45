"""The policy `price`: its table, and the traffic that `prices.py` learns it on.

This policy is not from the paper, and nothing is proved about it.

There are two sources of rounds, since neither serves for both cases. Given no history, `PastRounds`
earns 0.004 to 0.005 of the optimum less on `gmission`. Each needs its own `Tuning` too: with the
other's, the log `flights` loses 0.0013, and `stores` without its history 0.0016.
"""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from stream_matcher.market.limits import UNLIMITED
from stream_matcher.market.model import Market
from stream_matcher.matching.loop.graph import build_graph
from stream_matcher.matching.rule import Arrival
from stream_matcher.matching.rules.price import PriceRule, progress
from stream_matcher.matching.rules.traffic import DUE, MEMORY_CELLS, PERIOD_MARK, SEEN, mark_of
from stream_matcher.numerics.arrays import Bytes, Floats
from stream_matcher.numerics.compiled import kernel
from stream_matcher.planning.budgets import cost_range, has_real_budget
from stream_matcher.planning.policy import Policy
from stream_matcher.planning.prices import Round, Tuning, learn_prices, zero_prices
from stream_matcher.planning.stages import Lookahead
from stream_matcher.planning.traffic import Past, draw_types

# The effort, counted in work and not in time, so that a plan can be reproduced.
_EDGE_LOOKS = 250_000_000
_MIN_ROUNDS = 12
_MAX_STEPS = 20_000  # in a longer period, one step is a lump of arrivals of one type


def price(market: Market, f: Floats, rng: np.random.Generator, ahead: Lookahead) -> PriceRule:
    """Learn on the history if there is one. That table is also the one that can price money."""
    if market.history or not market.limits.is_plain:
        return _learn_from_past(market, f, rng, ahead)
    return _learn_from_forecast(market, rng)


PRICE = Policy(guide=price, rule=PriceRule, looks_ahead=True)


def _learn_from_forecast(market: Market, rng: np.random.Generator) -> PriceRule:
    """Prices for the forecast, and for other volumes too if a clock can tell them apart."""
    volumes = ForecastRounds.VOLUMES if market.settings.period_ms else (1.0,)
    slices = min(ForecastRounds.MAX_SLICES, market.horizon * (2 if len(volumes) > 1 else 1))
    levels = np.sqrt(market.capacity).clip(*ForecastRounds.LEVELS)
    rule = zero_prices(market, market.capacity, levels, len(volumes), slices)
    generators = rng.spawn(len(volumes))

    def learn(index: int) -> None:
        row = rule._replace(table=rule.table[index : index + 1])
        source = ForecastRounds(market, row, volumes[index], generators[index])
        learn_prices(market, row, source)

    if market.rate.any():
        with ThreadPoolExecutor() as threads:
            list(threads.map(learn, range(len(volumes))))
    # With a profile, a period's first hours show its volume. Without one, earlier periods must.
    return rule._replace(remembers=len(volumes) > 1 and not len(market.profile))


class ForecastRounds:
    """Independent draws from the forecast, at one volume.

    Short periods are played side by side, so that a bid pulls a price only a little.
    """

    VOLUMES = (0.5, 1.0, 2.0)  # multiples of the forecast
    MAX_SLICES = 64
    LEVELS = (16, 32)  # the square root of the capacity, within these
    LOOKS_PER_ARRIVAL, MAX_ROUNDS, ROUNDS_PER_TRIAL = 10, 500, 10
    ROUND_ARRIVALS = 6_000

    tuning = Tuning(displaces=False, pace=1.0, delay=0.0)
    # Even the least is a hedge against a wrong forecast: of advertisers that all seem sure to fill,
    # it serves the dearest first.
    markdowns: Sequence[float] = (0.997, 0.99, 0.98, 0.96)

    def __init__(
        self, market: Market, rule: PriceRule, multiple: float, rng: np.random.Generator
    ) -> None:
        self._market, self._rng = market, rng
        _, slices, columns = rule.table.shape
        traffic = max(1, round(market.horizon * multiple))
        # Lumps are split at each level, so they save nothing unless there are fewer of those.
        steps = max(_MAX_STEPS, columns)
        steps = traffic if traffic <= steps + columns else steps
        periods = math.ceil(self.ROUND_ARRIVALS / steps)
        self._shape, self._lump = (steps, periods), traffic / steps
        self._gone, self._volume = (np.arange(steps) + 0.5) / steps, np.zeros(steps + 1)
        self._middles = (2 * np.arange(slices) + 1) * steps // (2 * slices) + 1
        sales = periods * (steps if steps == traffic else steps + columns)
        looks = _looks(market, rule, sales, self.LOOKS_PER_ARRIVAL)
        effort = 0.5 if market.settings.period_ms else 1.0  # for each volume
        self._rounds = int(np.clip(effort * _EDGE_LOOKS / looks, _MIN_ROUNDS, self.MAX_ROUNDS))

    def training(self) -> Iterator[Round]:
        return (self._round() for _ in range(self._rounds))

    def trials(self) -> list[Round]:
        if self._lump > 1:  # lumps are too rough a model to tell such small differences
            return []
        return [self._round() for _ in range(self._rounds // self.ROUNDS_PER_TRIAL)]

    def _round(self) -> Round:
        types = draw_types(self._market, self._shape, self._rng, self._lump)
        key = self._rng.integers(2**63, dtype=np.uint64)
        return Round(types, self._lump, key, self._gone, self._volume, self._middles)


def _learn_from_past(
    market: Market, f: Floats, rng: np.random.Generator, ahead: Lookahead
) -> PriceRule:
    """For a market with no flights. Where it has no history, the periods are drawn."""
    units, money_columns = _units(market, f, ahead)
    levels = (2 * np.sqrt(units)).clip(*PastRounds.LEVELS)
    rule = zero_prices(market, units, levels, PastRounds.VOLUMES, PastRounds.SLICES, ahead.effort)
    rule = rule._replace(
        levels=np.column_stack([rule.levels, *money_columns]),
        remembers=True,
        lowest_volume=PastRounds.LOWEST_VOLUME,
    )
    if f.any():
        learn_prices(market, rule, PastRounds(market, rule, math.sqrt(ahead.effort), rng))
    return rule


def _units(market: Market, f: Floats, ahead: Lookahead) -> tuple[Floats, list[Floats]]:
    """Each advertiser's stock, and the columns of `PriceRule.levels` that price its money."""
    if market.limits.is_plain:
        return market.capacity.astype(np.float64), []
    count, graph, budget = len(market.capacity), build_graph(market), market.limits.budget
    matches = np.bincount(graph.advertiser, f * graph.probability, count)
    spend = np.bincount(graph.advertiser, f * graph.probability * graph.cost, count)
    usual_cost = np.divide(spend, matches, out=cost_range(market)[1] * 1.0, where=spend > 0).clip(1)
    affordable = np.where(budget < UNLIMITED, budget / usual_cost, np.inf)
    is_priced_in_money = has_real_budget(market) & (affordable <= market.capacity + 1)
    # Of an advertiser's two totals, the smaller counts.
    reserves = ahead.fixed / np.stack([np.ones(count), usual_cost])
    reserve = reserves[abs(np.where(reserves == 0, np.inf, reserves)).argmin(axis=0), range(count)]
    columns = [1 / usual_cost, is_priced_in_money.astype(np.float64), reserve, ahead.growth]
    return np.minimum(market.capacity, affordable), columns


class PastRounds:
    """Past periods, each in its own order, for all volumes at once.

    Real traffic comes in bursts, and each day has a mix of its own. Prices that were learned on
    independent draws hold capacity back for types that never come. Here each round is one past
    period, perturbed so that a short history is not learned by heart.
    """

    VOLUMES, LOWEST_VOLUME = 5, 0.25
    SLICES = 24
    LEVELS = (32, 64)  # twice the square root of the units, within these
    LOOKS_PER_ARRIVAL, MAX_ROUNDS, ROUNDS_PER_TRIAL = 25, 3000, 25

    # How a round differs from the past period that it is made of.
    VOLUME_SIGMA = 0.15
    MIX_SIGMA, UNKNOWN_MIX_SIGMA = 0.15, 0.6  # the second fades as the history shows real swings
    WIDE_SHARE, WIDE_LOG2 = 0.2, (-2, 1.5)  # of the rounds, whose volume is anywhere in the table
    JITTER = 0.03
    FORESIGHT_SIGMA = 0.2  # how far the periods before it misjudge its volume
    TRUSTED_PERIODS = 8  # with this many, the logged sequence of volumes is believed half the time
    MEMORY_SHARE = 0.23  # of a period's traffic: what the rule has in mind at its start

    # Later rounds count for more, since they were played under better prices.
    tuning = Tuning(displaces=True, pace=2.0, delay=1.5)
    markdowns: Sequence[float] = (1, 0.99, 0.98, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2)

    def __init__(
        self, market: Market, rule: PriceRule, effort: float, rng: np.random.Generator
    ) -> None:
        self._market, self._past, self._rng = market, Past(market), rng
        self._rule = rule._replace(due=np.array([0.0, 1.0]))  # time goes by shares of the traffic
        looks = _looks(market, rule, min(market.horizon, _MAX_STEPS), self.LOOKS_PER_ARRIVAL)
        self._rounds = int(np.clip(effort * _EDGE_LOOKS / looks, _MIN_ROUNDS, self.MAX_ROUNDS))

    def training(self) -> Iterator[Round]:
        rng, past = self._rng, self._past
        for _ in range(self._rounds):
            index, scale = int(rng.integers(past.periods)), rng.lognormal(0, self.VOLUME_SIGMA)
            if rng.random() < self.WIDE_SHARE:
                scale = 2 ** rng.uniform(*self.WIDE_LOG2)
            expected = scale * past.volumes[index - 1]
            if rng.random() < self.TRUSTED_PERIODS / (self.TRUSTED_PERIODS + past.periods):
                expected = scale * past.volumes[index] * rng.lognormal(0, self.FORESIGHT_SIGMA)
            sigma = math.hypot(self.MIX_SIGMA, self.UNKNOWN_MIX_SIGMA * rng.random() / past.periods)
            mix = rng.lognormal(-(sigma**2) / 2, sigma, len(self._market.rate))
            yield self._round(index, scale, mix, self.JITTER, expected)

    def trials(self) -> list[Round]:
        past, count = self._past, max(2, self._rounds // self.ROUNDS_PER_TRIAL)
        indices = [(past.periods - 1 - trial) % past.periods for trial in range(count)]
        return [self._round(index, 1.0, 1.0, 0, past.volumes[index - 1]) for index in indices]

    def _round(
        self, index: int, scale: float, mix: Floats | float, jitter: float, expected: float
    ) -> Round:
        """`expected` is the volume that the periods before it would have suggested."""
        market, rule = self._market, self._rule
        lump = max(1.0, scale * self._past.volumes[index] * market.horizon / _MAX_STEPS)
        types, gone = self._past.period(index, self._rng, mix * scale / lump, jitter)
        key = self._rng.integers(2**63, dtype=np.uint64)
        memory = np.zeros(MEMORY_CELLS)
        memory[DUE] = self.MEMORY_SHARE * rule.horizon
        memory[SEEN] = memory[DUE] * expected
        memory[PERIOD_MARK] = mark_of(key)
        middles = np.full(rule.table.shape[1], len(types))
        made = Round(types.reshape(-1, 1), lump, key, gone, np.empty(len(types) + 1), middles)
        _judge_progress(rule, memory.view(np.uint8), market.settings.period_ms is not None, made)
        return made


@kernel
def _judge_progress(rule: PriceRule, memory: Bytes, is_timed: bool, made: Round) -> None:
    """Turn the round's true `gone` into the rule's judgement, and fill in the fields after it."""
    slices, marked, row = len(made.middles), 0, -math.log2(rule.lowest_volume)
    for step in range(len(made.gone)):
        elapsed = made.gone[step] if is_timed else -1.0
        arrival = Arrival(0, made.key, int(step * made.lump), elapsed, None)
        gone, row = progress(rule, memory, arrival)
        made.gone[step], made.volume[step] = gone, row
        while marked < slices and marked + 0.5 <= gone * slices:
            made.middles[marked] = step
            marked += 1
    made.volume[-1] = row


def _looks(market: Market, rule: PriceRule, sales: int, per_arrival: int) -> float:
    """A round's cost in looks at an edge. `per_arrival` is a sale's cost apart from its edges."""
    degree = np.average(np.diff(market.type_start), weights=market.rate)
    return float(sales * (degree + per_arrival) + rule.table[0].size / 10)
