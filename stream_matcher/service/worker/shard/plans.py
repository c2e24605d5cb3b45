"""Loads a shard's plans from the guidance topic, off the event loop."""

import asyncio
import logging
from zoneinfo import ZoneInfo

from stream_matcher.errors import InputError
from stream_matcher.market.events import REPLAY_PREFIX
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.plan.file import decode_plan
from stream_matcher.matching.plan.model import Plan
from stream_matcher.service.formats.guidance import read_chunks
from stream_matcher.service.formats.wire import Publication
from stream_matcher.service.kafka.cluster import Cluster, discard
from stream_matcher.service.worker.settings import WorkerSettings

log = logging.getLogger(__name__)

_WORTH_PRELOADING_BYTES = 100_000


class PlanLoader:
    def __init__(self, cluster: Cluster, settings: WorkerSettings) -> None:
        self._cluster = cluster
        self._settings = settings
        self._preloading: tuple[str, asyncio.Task[Allocator]] | None = None

    def preload(self, publication: Publication) -> None:
        """One at a time, since a planner that dies leaves its plan announced for ever."""
        if publication.size_bytes >= _WORTH_PRELOADING_BYTES:
            self.close()
            self._preloading = (
                publication.id,
                asyncio.create_task(self._load(publication, "preload")),
            )

    async def load(self, publication: Publication, known: Plan | None = None) -> Allocator | None:
        """An allocator that has seen no impression, or `None` if the plan is refused."""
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

    async def _load(self, publication: Publication, lane: str) -> Allocator:
        chunks = await read_chunks(self._cluster, publication, lane)
        return await asyncio.to_thread(self._decode, publication, chunks)

    def _decode(self, publication: Publication, chunks: list[bytes]) -> Allocator:
        plan = decode_plan(b"".join(chunks))
        if (plan.market.name, plan.hash) != (publication.market, publication.plan_hash):
            raise InputError(f"the chunks hold plan {plan.hash} of {plan.market.name!r}")
        try:
            return self._prepare(plan)
        except Exception as error:  # such as a timezone that this machine lacks
            raise InputError(f"the plan cannot run here: {error!r}") from None

    def _prepare(self, plan: Plan) -> Allocator:
        if plan.market.name.startswith(REPLAY_PREFIX):
            allocator = Allocator(plan)
        else:
            allocator = Allocator(
                plan,
                feedback=plan.market.settings.outcomes == "feedback",
                max_period_jump=self._settings.max_period_jump,
                max_pending_offers=self._settings.max_pending_offers,
            )
        ZoneInfo(plan.market.settings.timezone)
        allocator.get_ready()  # here, and not on the event loop
        return allocator
