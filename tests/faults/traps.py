"""Stops a process at an exact step. A trap is a file, and the first to reach its step takes it."""

import os
import signal
from pathlib import Path

COMMIT_STEPS = ("decided", "enlisted", "half-written", "written", "committing", "committed")
SNAPSHOT_STEPS = ("snapshot-written", "snapshot-committed", "changelog-trimmed", "routed-trimmed")
ROUTER_STEPS = ("packed", "half-routed", "routed")
ADJUSTMENT_STEPS = ("adjustment-applied", "adjustment-committed")  # in a worker
ADJUST_COMMAND_STEPS = ("adjustment-made", "adjustment-sent")
PLANNER_STEPS = ("enlisted", "half-written", "written", "announced", "committed")


class Traps:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)

    def set(self, step, signal_number=signal.SIGKILL):
        draft = self.folder / "draft"
        draft.write_text(str(int(signal_number)))
        draft.rename(self.folder / step)

    def caught(self):
        """The id of the process that took the trap, once one has."""
        for taken in self.folder.glob("taken-*"):
            if not taken.read_text():
                taken.unlink()
                return int(taken.name.removeprefix("taken-"))
        return None

    def take(self, step):
        """True in one process only, which must then `spring` the trap."""
        try:
            (self.folder / step).rename(self._taken)
        except FileNotFoundError:
            return False
        return True

    def spring(self):
        signal_number = int(self._taken.read_text())
        self._taken.write_text("")
        signal.raise_signal(signal_number)

    def reach(self, step):
        if self.take(step):
            self.spring()

    def leave_note(self, name, content):
        """Bytes for the process that sets the traps. They replace any that it has not taken."""
        (self.folder / f"{name}.note").write_bytes(content)

    def take_note(self, name):
        note = self.folder / f"{name}.note"
        content = note.read_bytes() if note.exists() else None
        note.unlink(missing_ok=True)
        return content

    @property
    def _taken(self):
        return self.folder / f"taken-{os.getpid()}"
