"""An earlier release, taken from the git history, to run beside today's code."""

import io
import os
import subprocess
import sys
import zipfile

from tests.service.harness import PATIENCE_S, Worker
from tests.support import ROOT

FIRST, SECOND = "8b4a7a4", "2bf0456"  # the releases' commits. The second has campaigns


class NoHistory(Exception):
    pass


class Release:
    """Unpacks it into a folder. Raises `NoHistory` in a shallow clone or an archive.

    Unless `compiles`, its loops run as plain Python, which for a short stream is far quicker. The
    first release cannot run so.
    """

    def __init__(self, commit, folder, *, compiles=True, repository=ROOT):
        archive = ["git", "-C", repository, "archive", "--format=zip", commit, "stream_matcher"]
        try:
            packed = subprocess.run(archive, capture_output=True, check=True).stdout
        except (FileNotFoundError, subprocess.CalledProcessError):
            raise NoHistory(
                f"git finds no commit {commit} in {repository}. "
                "In a shallow clone, `git fetch --unshallow` brings it"
            ) from None
        zipfile.ZipFile(io.BytesIO(packed)).extractall(folder)
        self._environment = {
            "PYTHONPATH": str(folder),
            "PYTHONSAFEPATH": "1",  # or today's package, in the working folder, would come first
            "NUMBA_CACHE_DIR": str(folder / "compiled"),
            "NUMBA_DISABLE_JIT": "0" if compiles else "1",
        }
        package = self._run_python("-c", "import stream_matcher; print(stream_matcher.__file__)")
        assert package.startswith(str(folder)), package

    def run(self, *arguments):
        """Runs its `stream-matcher` command, which must succeed."""
        self._run_python("-m", "stream_matcher", *arguments)

    def start_worker(self, log_file, environment):
        return Worker([], log_file, environment=self._environment | environment)

    def _run_python(self, *arguments):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            env=os.environ | self._environment,
            capture_output=True,
            text=True,
            timeout=2 * PATIENCE_S,  # it has compiled nothing yet
        )
        assert done.returncode == 0, done.stderr
        return done.stdout
