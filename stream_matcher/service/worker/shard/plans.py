"""Loads a shard's plans from the guidance topic, off the event loop."""

import asyncio
import logging
from zoneinfo import ZoneInfo

from stream_matcher.errors import InputError
from stream_matcher.market.events import REPLAY_PREFIX
from stream_matcher.matching.bookkeeper import Limits, MarketState
from stream_matcher.matching.plan.file import decode_plan
from stream_matcher.matching.plan.model import Plan
from stream_matcher.service.formats.guidance import read_chunks
from stream_matcher.service.formats.wire import Publication
from stream_matcher.service.kafka.cluster import Cluster, discard
from stream_matcher.service.worker.settings import WorkerSettings

log = logging.getLogger(__name__)

_WORTH_PRELOADING_BYTES = 100_000


async def read_state(cluster: Cluster, publication: Publication) -> MarketState | None:
    """A state to look at, and not to decide by. None if the plan cannot be read."""
    try:
        plan = decode_plan(b"".join(await read_chunks(cluster, publication, "load")))
    except InputError as error:
        log.warning("plan %s of %r: %s", publication.plan_hash, publication.market, error)
        return None
    return MarketState(plan, feedback=False, limits=Limits())


class PlanLoader:
    def __init__(self, cluster: Cluster, settings: WorkerSettings) -> None:
        self._cluster = cluster
        self._limits = Limits(settings.max_period_jump, settings.max_pending_offers)
        self._preloading: tuple[str, asyncio.Task[MarketState]] | None = None

    def preload(self, publication: Publication) -> None:
        """One at a time, since a planner that dies leaves its plan announced for ever."""
        if publication.size_bytes >= _WORTH_PRELOADING_BYTES:
            self.close()
            self._preloading = (
                publication.id,
                asyncio.create_task(self._load(publication, "preload")),
            )

    async def load(self, publication: Publication, known: Plan | None = None) -> MarketState | None:
        """A state that has seen no impression, or `None` if the plan is refused."""
        try:
            if known is not None:
                return await asyncio.to_thread(self._prepare, known)
            if self._preloading is not None and self._preloading[0] == publication.id:
                (_, loading), self._preloading = self._preloading, None
                return await loading
            return await self._load(publication, "load")
        except InputError as error:
            log.error("refused plan %s of %r: %s", publication.plan_hash, publication.market, error)
            return None

    def close(self) -> None:
        if self._preloading is not None:
            discard(self._preloading[1])
            self._preloading = None

    async def _load(self, publication: Publication, lane: str) -> MarketState:
        chunks = await read_chunks(self._cluster, publication, lane)
        return await asyncio.to_thread(self._decode, publication, chunks)

    def _decode(self, publication: Publication, chunks: list[bytes]) -> MarketState:
        plan = decode_plan(b"".join(chunks))
        if (plan.market.name, plan.hash) != (publication.market, publication.plan_hash):
            raise InputError(f"the chunks hold plan {plan.hash} of {plan.market.name!r}")
        try:
            return self._prepare(plan)
        except Exception as error:  # such as a timezone that this machine lacks
            raise InputError(f"the plan cannot run here: {error!r}") from None

    def _prepare(self, plan: Plan) -> MarketState:
        if plan.market.name.startswith(REPLAY_PREFIX):
            state = MarketState(plan, feedback=False, limits=Limits())
        else:
            feedback = plan.market.settings.outcomes == "feedback"
            state = MarketState(plan, feedback=feedback, limits=self._limits)
        ZoneInfo(plan.market.settings.timezone)
        # These take a while for a large market, so they are done here and not on the event loop.
        state.decide_batch([], [], [], [], now_ms=0).writer.texts  # noqa: B018
        return state
