"""A market's forecast, from the best that there is: its traffic, its live plan, or its files."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from functools import partial

from stream_matcher.errors import InputError
from stream_matcher.evaluation.estimate import estimate, with_forecast
from stream_matcher.evaluation.recency import favour_recent
from stream_matcher.market.audiences import build_targeted_market
from stream_matcher.market.model import Market
from stream_matcher.matching.allocator import Allocator
from stream_matcher.service.connection import Connection
from stream_matcher.service.opening import wait_for_broker
from stream_matcher.service.planner.sampling import sample_traffic

_ENOUGH_IMPRESSIONS = 50  # fewer do not replace a forecast that expects more


def learn(connection: Connection, market: Market, live: Allocator | None) -> Market:
    """The market with a new forecast. If none is to be had, its `has_forecast` is false."""
    market = _with_known_forecast(market, live.plan.market if live else None)
    sampling = partial(sample_traffic, market=market.name, settings=market.settings)
    periods = asyncio.run(wait_for_broker(connection, sampling))
    if sum(map(len, periods)) >= min(_ENOUGH_IMPRESSIONS, market.horizon):
        with suppress(InputError):  # the sheet knows none of the types, as after new attributes
            learned = favour_recent(estimate(market, periods, warns=False)).as_read_back()
            return replace(learned, has_forecast=True)
    return market


def _with_known_forecast(market: Market, live: Market | None) -> Market:
    """That of the live plan, which was learned earlier, or else the market's own."""
    if live is not None and not _is_stand_in(live) and (kept := _with_forecast_of(live, market)):
        is_own = kept.types == market.types and (kept.rate == market.rate).all()
        market = market if is_own else kept  # its own may come with a history
    return replace(market, has_forecast=not _is_stand_in(market))


def _is_stand_in(market: Market) -> bool:
    """Files with no rates give each row or type a single impression, and a plan keeps no mark."""
    rows = len(market.targeting.weight) if market.targeting else len(market.types)
    return bool(market.rate.sum() <= rows and not (market.rate % 1).any())


def _with_forecast_of(live: Market, market: Market) -> Market | None:
    """None if the settings have changed what a rate means."""
    old, new = live.settings, market.settings
    if (old.period_ms, old.attributes) != (new.period_ms, new.attributes):
        return None
    rates = dict(zip(live.types, live.rate.tolist(), strict=True))
    if market.targeting:
        kept = build_targeted_market(
            market.name,
            market.advertisers,
            market.targeting,
            rates,
            limits=market.limits,
            settings=new,
        )
    else:
        own = dict(zip(market.types, market.rate.tolist(), strict=True))
        kept = with_forecast(market, own | rates, live.profile)
    return replace(kept, profile=live.profile)
