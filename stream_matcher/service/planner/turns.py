"""Whose turn it is: whether a job may replace what is live, or would undo somebody.

A job may always refresh a plan of its own sheet. Anything else it may replace only once, and only
if its sheet has changed since.
"""

import asyncio
from dataclasses import dataclass
from functools import cached_property, partial

from stream_matcher.matching.allocator import Allocator
from stream_matcher.service import layout, topics
from stream_matcher.service.client.live import read_shard, with_plan
from stream_matcher.service.connection import Connection
from stream_matcher.service.formats import job_notes, wire
from stream_matcher.service.formats.job_notes import JobNote, followed_key, overruled_key
from stream_matcher.service.kafka.cluster import LATEST, Cluster
from stream_matcher.service.opening import with_cluster
from stream_matcher.service.planner.watching import Sheet, digest_terms


@dataclass(frozen=True)
class Scene:
    """What a market's shard has committed."""

    publication: wire.Publication | None
    live: Allocator | None  # None too if the plan cannot be read
    is_lost: bool  # Kafka has lost the state or the plan, so nobody meant it to go
    unread: range  # of the routed topic
    lost_ms: int = 0  # when the shard found that it may have lost the market's state

    @property
    def publication_id(self) -> str:
        return self.publication.id if self.publication else ""

    @property
    def origin(self) -> str | None:
        return self.publication.origin if self.publication else None

    @cached_property
    def terms(self) -> str | None:
        return digest_terms(self.live.plan.market) if self.live else None


async def read_scene(cluster: Cluster, name: str) -> Scene:
    shard = await read_shard(cluster, layout.market_partition(cluster, topics.CHANGELOG, name))
    routed = layout.market_partition(cluster, topics.ROUTED, name)
    unread = range(shard.checkpoint.read_offset, (await cluster.offsets([routed], LATEST))[routed])
    if saved := shard.markets.get(name):
        live = (await with_plan(cluster, saved)).allocator
        is_lost = live is None and saved.publication.origin == wire.FROM_JOB
        return Scene(saved.publication, live, is_lost, unread)
    lost_ms = shard.checkpoint.loss.noticed_for(name)
    return Scene(None, None, bool(lost_ms) or not shard.has_checkpoint, unread, lost_ms)


class Turns:
    """One job's side of it. Each method raises `ServiceError` if Kafka fails."""

    def __init__(self, connection: Connection, name: str, sheet: Sheet) -> None:
        self._connection, self._name = connection, name
        reading = partial(job_notes.read_notes, market=name)
        self._notes = asyncio.run(with_cluster(connection, reading))
        self._is_first_job = not self._notes
        noted = self.noted(sheet)
        self._terms = noted and noted.terms  # of the sheet that has had its turn
        self._may_replace: str | None = None  # a publication's id, or "" for no market

    def noted(self, sheet: Sheet) -> JobNote | None:
        """This sheet if it was overruled, or else the one that a job last went by."""
        overruled = self._notes.get(overruled_key(self._name, sheet.terms))
        return overruled or self._notes.get(followed_key(self._name))

    def look(self) -> Scene:
        return asyncio.run(with_cluster(self._connection, partial(read_scene, name=self._name)))

    def is_plan_waiting(self, scene: Scene) -> bool:
        """Whether no worker has got to the last plan yet."""
        last = self._notes.get(followed_key(self._name))
        return last is not None and last.switch_offset in scene.unread

    def objection(self, sheet: Sheet, scene: Scene) -> str | None:
        """What the job would undo by publishing, if anything."""
        if sheet.terms != self._terms:
            if self._terms:
                self._write(overruled_key(self._name, self._terms), None)
            self._may_replace = scene.publication_id if self._is_newer(sheet, scene) else None
            self._terms, self._is_first_job = sheet.terms, False
        key = overruled_key(self._name, sheet.terms)
        is_own = scene.terms == sheet.terms and scene.origin != wire.FROM_FILE
        is_free = self._may_replace == scene.publication_id
        if is_own or is_free or (scene.is_lost and key not in self._notes):
            self._write(key, None)
            return None
        self._write(key, JobNote(sheet.terms, sheet.endings))
        if scene.publication is None:  # the two leave the same state behind
            return "the market was retired, or the workers refused its first plan"
        source = "a stored plan" if scene.origin == wire.FROM_FILE else "from another sheet"
        return f"the live plan {scene.publication.plan_hash} is {source}"

    def note_turn(self, sheet: Sheet, switch_offset: int | None = None) -> None:
        """The sheet's plan is live, or its marker is on its way."""
        key, self._may_replace = followed_key(self._name), None
        if switch_offset is None:
            switch_offset = self._notes[key].switch_offset if key in self._notes else -1
        self._write(key, JobNote(sheet.terms, sheet.endings, switch_offset))

    def give_back(self, scene: Scene) -> None:
        """The plan was refused, so the sheet keeps its turn."""
        self._may_replace = scene.publication_id

    def _is_newer(self, sheet: Sheet, scene: Scene) -> bool:
        if scene.publication is None or scene.origin == wire.FROM_JOB:
            return True
        if self._is_first_job:  # nothing shows that the sheet has changed
            return scene.terms == sheet.terms
        return sheet.changed_ms >= scene.publication.published_ms

    def _write(self, key: bytes, note: JobNote | None) -> None:
        if note != self._notes.get(key):
            writing = partial(job_notes.write_note, key=key, note=note)
            asyncio.run(with_cluster(self._connection, writing))
            self._notes.pop(key, None)
            self._notes |= {key: note} if note else {}
