"""Child processes and temporary folders that cannot outlive this process."""

import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

# Each watchdog reads a pipe from us, which closes however we end.
_KILL_GROUP = ("/bin/sh", "-c", "read _; kill -KILL 0")
# If we die without a word, the folder's writers get a second to die too.
_REMOVE_FOLDER = ("/bin/sh", "-c", 'PATH=$PATH:/bin:/usr/bin; read _ || sleep 1; rm -rf -- "$0"')


class TetheredFolder:
    """A temporary folder that is removed even if this process is killed."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="stream-matcher-"))
        self._watchdog = subprocess.Popen(
            [*_REMOVE_FOLDER, self.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )

    def close(self) -> None:
        if self._watchdog.returncode is None:
            self._watchdog.communicate(b"\n")


class TetheredProcess:
    """Runs `command` in a process group of its own, with its output appended to `log`.

    The group dies with this process, even by `kill -9`. Ctrl-C does not reach it, so the owner
    can stop its children in order.
    """

    def __init__(
        self, command: Sequence[str], log: Path, environment: Mapping[str, str] | None = None
    ) -> None:
        self._log = log
        with log.open("ab") as output:
            self._log_start = output.tell()
            self._watchdog = subprocess.Popen(
                _KILL_GROUP, stdin=subprocess.PIPE, stdout=output, stderr=output, process_group=0
            )
            try:
                self._process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    env=environment,
                    process_group=self._watchdog.pid,
                )
            except BaseException:
                self._watchdog.communicate()
                raise

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def output(self) -> str:
        with self._log.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")

    def wait(self) -> int:
        """Blocks until the process ends by itself, and returns its exit status."""
        try:
            return self._process.wait()
        finally:
            if not self.running:
                self.kill()

    def stop(self, grace_s: float) -> None:
        """SIGTERM, then SIGKILL if that takes longer than `grace_s`."""
        try:
            self._process.terminate()
            self._process.wait(grace_s)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self.kill()

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        if self._watchdog.returncode is None:
            self._watchdog.communicate()
