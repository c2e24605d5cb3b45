"""The planner job: keeps one market's plan fresh, from its files and its live state."""

import logging
import math
import signal
import time
from typing import NamedTuple

import numpy as np

from stream_matcher.errors import InputError, ServiceError
from stream_matcher.evaluation.revision import Revision, StatusQuo
from stream_matcher.market.model import Market
from stream_matcher.matching.plan.model import Plan
from stream_matcher.service.client.publish import publish, warn_of_no_period
from stream_matcher.service.clock import now_ms
from stream_matcher.service.connection import Connection
from stream_matcher.service.formats import wire
from stream_matcher.service.planner.metrics import JobStatus
from stream_matcher.service.planner.recipe import Recipe
from stream_matcher.service.planner.turns import Scene, Turns
from stream_matcher.service.planner.watching import Sheet, SheetWatch

log = logging.getLogger(__name__)

_POLL_S = 0.25
_LOOK_S = 15  # at most, between two looks at the live market, and between two tries
_WORKER_PATIENCE_S = 5  # before a plan that no worker has taken is worth a word
_LOGGED_CHANGES = 50


class _Sent(NamedTuple):
    replaces: str  # a publication's id. With none, a refusal looks like a later `retire`
    at_s: float


class Job:
    def __init__(
        self,
        connection: Connection,
        watch: SheetWatch,
        recipe: Recipe,
        interval_s: float,
        status: JobStatus,
    ) -> None:
        self._connection, self._watch, self._recipe = connection, watch, recipe
        self._interval_s, self._status = interval_s, status
        self._turns: Turns | None = None
        self._plan_due_s = -math.inf
        self._planned: tuple[object, Plan] | None = None  # by all that it was made from
        self._own_hash = ""  # of the last plan that this job put into service, or found there
        self._sent: _Sent | None = None  # until its fate is known
        self._is_publishing = self._is_stopping = False

    def run(self) -> None:
        """Until SIGTERM or Ctrl-C, which may also end it with `KeyboardInterrupt`."""
        for number in signal.SIGTERM, signal.SIGINT:
            signal.signal(number, self._stop)
        seen, look_due_s = None, -math.inf
        while not self._is_stopping:
            self._watch.poll()
            sheet = self._watch.sheet
            if self._watch.problem:
                self._status.block("sheet", self._watch.problem)
            elif sheet and (sheet is not seen or time.monotonic() >= look_due_s):
                if sheet is not seen:
                    seen, self._plan_due_s = sheet, -math.inf
                    warn_of_no_period(sheet.market)
                self._try_turn(sheet)
                look_due_s = self._next_look_s()
            time.sleep(_POLL_S)

    def _stop(self, *_: object) -> None:
        """The flag also counts where compiled code turns the interrupt into another error."""
        self._is_stopping = True
        if not self._is_publishing:  # or a plan could go out without its note
            raise KeyboardInterrupt

    def _next_look_s(self) -> float:
        now_s = time.monotonic()
        if self._sent:  # ever less often
            return now_s + min(_LOOK_S, (now_s - self._sent.at_s) / 2)
        if self._plan_due_s > now_s:
            return min(self._plan_due_s, now_s + _LOOK_S)
        return now_s + min(self._interval_s, _LOOK_S)

    def _try_turn(self, sheet: Sheet) -> None:
        try:
            self._take_turn(sheet)
        except (InputError, ServiceError) as error:
            self._status.block("failure", str(error))
        except Exception as error:  # the next sheet or the next period may plan well
            self._status.block("failure", repr(error))

    def _take_turn(self, sheet: Sheet) -> None:
        if (turns := self._turns_for(sheet)) is None:
            return
        scene = turns.look()
        if turns.is_plan_waiting(scene):
            self._sent = self._sent or _Sent("", time.monotonic())  # by an earlier process
            if time.monotonic() - self._sent.at_s > _WORKER_PATIENCE_S:
                self._status.block("waiting", "no worker has taken the last plan yet", logging.INFO)
            return
        sent, self._sent = self._sent, None
        if sent and sent.replaces and sent.replaces == scene.publication_id:
            self._own_hash = ""
            turns.give_back(scene)
            self._plan_due_s = -math.inf
            raise ServiceError("the workers did not take the last plan. Their log says why")
        if objection := turns.objection(sheet, scene):
            self._plan_due_s = -math.inf
            advice = "Change this job's sheet, or publish it once by hand, for the job to go on"
            self._status.block("overruled", f"{objection}. {advice}")
        elif time.monotonic() >= self._plan_due_s or scene.terms != sheet.terms:
            self._refresh(sheet, scene, turns)
        else:
            self._status.unblock(is_fresh=sent is not None)

    def _turns_for(self, sheet: Sheet) -> Turns | None:
        """None if the sheet is not to be used yet."""
        name = self._status.market = self._status.market or sheet.market.name
        if sheet.market.name != name:
            cause = f"the files now name the market {sheet.market.name!r}, and not {name!r}"
            self._status.block("sheet", f"{cause}. If that is meant, start the job again")
            return None
        if self._turns is None:
            self._turns = Turns(self._connection, name, sheet)
            if (noted := self._turns.noted(sheet)) and noted.endings != sheet.endings:
                self._watch.compare_with(noted.endings)
                return None
        return self._turns

    def _refresh(self, sheet: Sheet, scene: Scene, turns: Turns) -> None:
        status_quo = StatusQuo(now_ms(), scene.live, lost_ms=scene.lost_ms)
        market = self._recipe.prepare(self._connection, sheet.market, status_quo)
        inputs = sheet.content, _forecast_and_outset(market)
        if self._planned is None or self._planned[0] != inputs:
            self._planned = inputs, self._recipe.plan(market)
        plan = self._planned[1]
        is_live = scene.live is not None and scene.live.plan.hash == plan.hash
        # A job with the same sheet and other options has had its turn. To answer would never end.
        is_answered = scene.origin == wire.FROM_JOB and scene.terms == sheet.terms
        if is_live or (is_answered and plan.hash == self._own_hash):
            turns.note_turn(sheet)
            self._status.unblock(is_fresh=True)
        else:
            self._publish(plan, sheet, scene, turns)
            _log_publication(plan, status_quo)
        self._own_hash, self._plan_due_s = plan.hash, time.monotonic() + self._interval_s

    def _publish(self, plan: Plan, sheet: Sheet, scene: Scene, turns: Turns) -> None:
        self._is_publishing = True
        try:
            offset = publish(self._connection, plan, wire.FROM_JOB, scene.publication_id)
            self._sent = _Sent(scene.publication_id, time.monotonic())
            self._status.publications += 1
            turns.note_turn(sheet, offset)
        finally:
            self._is_publishing = False


def _forecast_and_outset(market: Market) -> object:
    """All that two runs on the same files can differ in."""
    history = vars(market.history).values() if market.history else ()
    parts = market.rate, market.profile, *history, *(market.outset or ())
    return market.types, [np.asarray(part).tobytes() for part in parts]


def _log_publication(plan: Plan, status_quo: StatusQuo) -> None:
    traffic = f"{plan.market.horizon:,} impressions in a period"
    traffic = traffic if plan.market.has_forecast else "traffic that is not yet known"
    log.info(
        "published plan %s (%s) of %r, for %s", plan.hash, plan.policy, plan.market.name, traffic
    )
    revision = Revision(plan.market, status_quo)
    for change in revision.changes[:_LOGGED_CHANGES] if status_quo.live else ():
        log.info("%s", change.text)
    for warning in revision.warnings:
        log.warning("%s", warning)
