"""The Python API: decide impressions one at a time, with no Kafka."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from stream_matcher.errors import InputError
from stream_matcher.market.events import MAX_PERIOD, NO_PERIOD, NO_TIME, Decision
from stream_matcher.market.times import parse_time
from stream_matcher.matching.plan import Plan
from stream_matcher.matching.state import Limits, MarketState


class Matcher:
    """Makes the decisions that `replay` would. Outcomes are drawn from the plan's seed."""

    def __init__(self, plan: Plan) -> None:
        self._state = MarketState(plan, feedback=False, limits=Limits())
        self._count = 0

    def decide(
        self,
        type: str,
        *,
        id: str | None = None,
        time: str | float | datetime | None = None,
        period: int | None = None,
    ) -> Decision:
        """Decide one impression. `id` defaults to its number, from 1, and `time` to now."""
        if not isinstance(type, str):
            raise InputError(f"type must be text, not {type!r}")
        if id is not None and not isinstance(id, str):
            raise InputError(f"id must be text, not {id!r}")
        if period is not None and not _is_period(period):
            raise InputError(f"period must be a whole number within ±2^62, not {period!r}")
        time_ms = self._time_ms(time)
        self._count += 1
        ids = [str(self._count) if id is None else id]
        number = NO_PERIOD if period is None else int(period)
        return self._state.decide(ids, [type], time_ms, number, now_ms=0)[0]

    def switch(self, plan: Plan) -> None:
        """Go on under a new plan. The period's spend carries over by advertiser id."""
        if plan.hash != self._state.plan.hash:
            old, self._state = self._state, MarketState(plan, feedback=False, limits=Limits())
            self._state.continue_from(old)

    def _time_ms(self, time: str | float | datetime | None) -> int:
        settings = self._state.plan.market.settings
        if time is None:
            return NO_TIME if settings.period_ms is None else parse_time(datetime.now(UTC))
        try:
            return parse_time(time, ZoneInfo(settings.timezone))
        except TypeError:
            raise InputError(f"time must be text, a number or a datetime, not {time!r}") from None
        except ValueError as error:
            raise InputError(f"time {error}") from None


def _is_period(value: int) -> bool:
    try:
        return abs(value) <= MAX_PERIOD and value == int(value)
    except TypeError:
        return False
