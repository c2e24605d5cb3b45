"""Where a market stands, for a planner whose login may only be allowed to publish."""

import logging

from stream_matcher.evaluation.revision import StatusQuo
from stream_matcher.service.client.live import read_live_market, read_loss_ms
from stream_matcher.service.clock import now_ms
from stream_matcher.service.connection import Connection
from stream_matcher.service.opening import TopicForbidden


def read_status_quo(connection: Connection, name: str) -> StatusQuo:
    """It creates no topic. Any failure but a lack of rights is raised."""
    try:
        live = read_live_market(connection, name)
    except TopicForbidden as refusal:
        logging.getLogger(__name__).warning(
            "this login may not read the state of market %r (%s). So the plan takes no account of "
            "what is spent, and cannot be compared with the live one. Workers still keep the spend",
            name,
            refusal,
        )
        return StatusQuo(now_ms(), is_known=False)
    if live is None:
        return StatusQuo(now_ms(), lost_ms=read_loss_ms(connection, name))
    return StatusQuo(now_ms(), live.allocator, is_known=live.allocator is not None)
