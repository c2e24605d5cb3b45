"""Explains one impression against a market's committed state."""

import logging
from collections.abc import Mapping

from stream_matcher.errors import InputError, ServiceError
from stream_matcher.evaluation.explanation import Explanation, explain
from stream_matcher.logs.single import fields_of, read_impression
from stream_matcher.service.client.live import read_live_market
from stream_matcher.service.connection import Connection
from stream_matcher.service.worker.settings import WorkerSettings
from stream_matcher.tables.columns import closest

logger = logging.getLogger(__name__)


def explain_live(connection: Connection, name: str, fields: Mapping[str, str]) -> Explanation:
    live = read_live_market(connection, name)
    if live is None or live.allocator is None:
        raise ServiceError(f"no worker has taken a readable plan for the market {name!r}")
    plan, state = live.allocator.plan, live.saved.state
    known = fields_of(plan.market)
    for field in sorted(fields.keys() - known):
        if meant := closest(field, sorted(known - fields.keys())):
            raise InputError(f"the market has no field {field!r}. Should it be {meant!r}?")
        logger.warning("the market does not read the field %r", field)
    # The state does not have the worker's limit. A count that stands at the default was stopped.
    may_offer = len(state.offers) != WorkerSettings().max_pending_offers
    return explain(plan, state, read_impression(plan.market, fields), may_offer=may_offer)
