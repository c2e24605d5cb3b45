"""A log of the traffic that a market forecasts, drawn independently or in visits."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from stream_matcher.market.impressions import Impressions
from stream_matcher.market.model import Market
from stream_matcher.matching.rules.traffic import elapsed_when_due
from stream_matcher.numerics.arrays import Ints
from stream_matcher.planning.trials import Arrivals, draw_arrivals
from stream_matcher.times.grammar import DAY_MS, parse_time
from stream_matcher.times.windows import window

FIRST_DAY_MS = parse_time("2026-01-05T00:00:00Z")

_MEAN_VISIT = 25  # impressions
_VISIT_SIGMA, _MIX_SIGMA, _VOLUME_SIGMA = 0.8, 0.7, 0.55
_VOLUMES = (0.1, 2.3)
_VISIT_STEP = 1 / 8640  # of a period, between two impressions: ten seconds of a day


def draw_log(
    market: Market,
    periods: int,
    seed: int = 0,
    *,
    visits: bool = False,
    rates: Mapping[str, float] | None = None,
) -> Iterator[Impressions]:
    """The forecast's arrivals, with times if the market has a period length and else numbers.

    `rates` stand in for the market's own types and rates.
    """
    rng = np.random.default_rng([seed, 1])  # apart from the draws that made the market
    if rates is not None:
        market = replace(market, types=tuple(rates), rate=np.array(list(rates.values())))
    names = np.array(market.types, dtype=object)
    edges_ms = _period_edges_ms(market, periods)
    for drawn in (_draw_visits if visits else draw_arrivals)(market, periods, rng):
        ids = list(map("{}-{}".format, drawn.period.tolist(), drawn.position.tolist()))
        types = names[drawn.types].tolist()
        if market.settings.period_ms:
            start_ms, last_ms = edges_ms[drawn.period], edges_ms[drawn.period + 1] - 1
            times_ms = start_ms + (drawn.elapsed * (last_ms - start_ms)).astype(np.int64)
            yield Impressions.of(types, ids, time_ms=times_ms)
        else:
            yield Impressions.of(types, ids, period=drawn.period)


def _draw_visits(market: Market, periods: int, rng: np.random.Generator) -> Iterator[Arrivals]:
    """A visit is a burst of one type. Each period has a volume and a mix of its own."""
    for period in range(periods):
        volume = np.clip(rng.lognormal(-(_VOLUME_SIGMA**2) / 2, _VOLUME_SIGMA), *_VOLUMES)
        count = max(1, round(volume * market.horizon))
        mean_log = np.log(_MEAN_VISIT) - _VISIT_SIGMA**2 / 2
        lengths = np.ceil(rng.lognormal(mean_log, _VISIT_SIGMA, count // 5 + 5))
        visit = np.cumsum(lengths).searchsorted(np.arange(count), side="right")
        within = np.arange(count) - visit.searchsorted(visit)
        mix = market.rate * rng.lognormal(0, _MIX_SIGMA, len(market.rate))
        types = rng.choice(len(mix), visit[-1] + 1, p=mix / mix.sum()).astype(np.int32)[visit]
        starts = elapsed_when_due(market.profile, rng.random(visit[-1] + 1))
        elapsed = np.minimum(starts[visit] + within * _VISIT_STEP, 1)
        order = np.argsort(elapsed, kind="stable")
        yield Arrivals(types[order], np.full(count, period), np.arange(count), elapsed[order])


def _period_edges_ms(market: Market, periods: int) -> Ints:
    length_ms, timezone = market.settings.period_ms, market.settings.timezone
    if not length_ms:
        return np.zeros(0, dtype=np.int64)
    edges_ms = [window(FIRST_DAY_MS + DAY_MS // 2, length_ms, timezone)[0]]
    for _ in range(periods):
        edges_ms.append(window(edges_ms[-1], length_ms, timezone)[1])
    return np.array(edges_ms)
