"""A log of the traffic that a market forecasts."""

from collections.abc import Iterator

import numpy as np

from stream_matcher.market.events import NO_PERIOD, NO_TIME
from stream_matcher.market.logs import LogBatch
from stream_matcher.market.model import Market
from stream_matcher.market.times import parse_time, window
from stream_matcher.numerics.arrays import Ints
from stream_matcher.planning.trials import draw_arrivals

_FIRST_DAY = "2026-01-05T12:00:00Z"


def draw_log(market: Market, periods: int, seed: int = 0) -> Iterator[LogBatch]:
    """The forecast's arrivals, with times if the market has a period length and else numbers."""
    rng = np.random.default_rng([seed, 1])  # apart from the draws that made the market
    names = np.array(market.types, dtype=object)
    edges_ms = _period_edges_ms(market, periods)
    for drawn in draw_arrivals(market, periods, rng):
        ids = list(map("{}-{}".format, drawn.period.tolist(), drawn.position.tolist()))
        types = names[drawn.types].tolist()
        if market.settings.period_ms:
            start_ms, last_ms = edges_ms[drawn.period], edges_ms[drawn.period + 1] - 1
            times_ms = start_ms + (drawn.elapsed * (last_ms - start_ms)).astype(np.int64)
            yield LogBatch(ids, types, times_ms, np.full(len(ids), NO_PERIOD))
        else:
            yield LogBatch(ids, types, np.full(len(ids), NO_TIME), drawn.period)


def _period_edges_ms(market: Market, periods: int) -> Ints:
    length_ms, timezone = market.settings.period_ms, market.settings.timezone
    if not length_ms:
        return np.zeros(0, dtype=np.int64)
    edges_ms = [window(parse_time(_FIRST_DAY), length_ms, timezone)[0]]
    for _ in range(periods):
        edges_ms.append(window(edges_ms[-1], length_ms, timezone)[1])
    return np.array(edges_ms)
