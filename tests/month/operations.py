"""Lives through the month: a worker and the planner job run, and a user saves the sheet."""

import json
import subprocess
import sys
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass, field

from stream_matcher.local import free_port
from stream_matcher.service.client.live import read_live_market
from tests.month.story import DAYS, MARKET, SETTINGS, SHARES
from tests.service.harness import COMMAND, Tail, eventually
from tests.support import ROOT

WORKER_DIES, PLANNER_DIES = DAYS[9], DAYS[20]

_PATIENCE_S = 300  # a plan can take half a minute of a core
_HASTY_COMMAND = [sys.executable, "-m", "tests.month.hasty"]


@dataclass
class Observed:
    forecasts: dict = field(default_factory=dict)  # a day's impressions, by the day of the plan
    billing: str = ""  # the JSON of these two commands, at the end
    status: str = ""


def live_through(shifts, site, folder, is_hasty):
    command = _HASTY_COMMAND if is_hasty else COMMAND
    with closing(_Operations(site, folder, command)) as operations:
        for shift in shifts:
            operations.work(shift)
        return operations.finish()


class _Operations:
    def __init__(self, site, folder, planner_command):
        self._planner_command = planner_command
        self._site, self._folder, self._log = site, folder / "market", folder / "planner.log"
        self._folder.mkdir()
        (self._folder / "market.toml").write_text(SETTINGS)
        self._worker, self._planner = self._start_worker().wait_until_ready(), None
        self._decisions, self._settlements = site.tail("matches"), site.tail("settlements")
        self._guidance = Tail(site.broker, site.prefix + "guidance")
        self._sheet = self._plan = None
        self._shifts = self._impressions = self._outcomes = 0
        self._outcomes_due = defaultdict(list)  # by the number of the shift that they follow
        self._observed = Observed()

    def work(self, shift):
        is_edited = shift.sheet != self._sheet
        if is_edited:
            self._edit(shift)
        events = [
            {"id": each.id, "market": MARKET, "time": each.moment.isoformat()}
            | dict(zip(SHARES, each.type.split("/"), strict=True))
            for each in shift.impressions
        ]
        first, self._impressions = self._impressions, self._impressions + len(events)
        if is_edited and shift.day == WORKER_DIES:
            self._kill_worker_amid(events, first)
        else:
            self._site.send(events)
        self._wait_for(lambda: self._decisions.read() >= self._impressions, "the decisions")
        self._note_offers(shift, self._decisions.messages[first:])
        self._send_outcomes(self._outcomes_due.pop(self._shifts, []))
        self._shifts += 1

    def finish(self):
        self._send_outcomes([each for due in self._outcomes_due.values() for each in due])
        for command in "billing", "status":
            done = self._site.run(command, "--market", MARKET, "--json")
            assert done.returncode == 0, done.stderr
            setattr(self._observed, command, done.stdout)
        return self._observed

    def close(self):
        self._guidance.close()
        if self._planner:
            self._kill_planner()
            print(self._log.read_text()[-3000:])  # pytest shows it if the test failed

    def _edit(self, shift):
        """Returns once the worker follows the new sheet."""
        self._sheet, heard = shift.sheet, self._guidance.read()
        (self._folder / "campaigns.csv").write_text(self._sheet)
        if shift.day == PLANNER_DIES:  # with an edit that it has yet to publish
            self._kill_planner()
        self._planner = self._planner or self._start_planner()
        self._wait_for(lambda: self._has_manifest_after(heard), "the planner's publishing")
        self._plan = self._wait_for(self._new_plan, "the switch")
        self._observed.forecasts[shift.day] = float(self._plan.market.rate.sum())

    def _has_manifest_after(self, heard):
        self._guidance.read()
        news = self._guidance.messages[heard:]
        return any(each.key().endswith(b"manifest") and each.value() for each in news)

    def _new_plan(self):
        live = read_live_market(self._site.connection, MARKET)
        plan = live and live.allocator.plan
        return plan if plan and (not self._plan or plan.hash != self._plan.hash) else None

    def _kill_worker_amid(self, events, decided):
        self._site.send(events[: len(events) // 3])
        self._wait_for(lambda: self._decisions.read() > decided, "a decision")
        self._site.send(events[len(events) // 3 :])
        self._worker.kill()
        self._worker = self._start_worker()

    def _note_offers(self, shift, messages):
        impressions = {each.id: each for each in shift.impressions}
        probabilities = {row.advertiser: row.probability for row in shift.rows}
        for decision in (json.loads(message.value()) for message in messages):
            if decision["status"] == "offered":
                impression = impressions[decision["id"]]
                success = impression.luck < probabilities[decision["advertiser"]]
                outcome = {"id": impression.id, "market": MARKET, "success": success}
                self._outcomes_due[self._shifts + impression.delay].append(outcome)

    def _send_outcomes(self, outcomes):
        self._site.send(outcomes, "outcomes")
        self._outcomes += len(outcomes)
        self._wait_for(lambda: self._settlements.read() >= self._outcomes, "the settlements")

    def _wait_for(self, check, what):
        def checked():
            assert self._worker.process.poll() is None, self._worker.log
            assert self._planner.poll() is None, self._log.read_text()
            return check()

        return eventually(checked, what, _PATIENCE_S)

    def _start_worker(self):
        return self._site.start_worker("--session-timeout", 3, wait=False)

    def _start_planner(self):
        """The month takes less than its interval, so only the edits make it plan."""
        options = "--learn", "--every", "1h", "--port", free_port(), *self._site.options
        command = [*self._planner_command, "plan", self._folder, *map(str, options)]
        with self._log.open("ab") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, cwd=ROOT)

    def _kill_planner(self):
        self._planner.kill()
        self._planner.wait()
        self._planner = None
