"""A worker as a child process, beside an embedded broker."""

import os
import sys
import time
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from stream_matcher.errors import ServiceError
from stream_matcher.local.broker import LOOPBACK, free_port
from stream_matcher.local.tether import TetheredProcess

_START_TIMEOUT_S = 180  # the first start compiles the decision loop


class LocalWorker(TetheredProcess):
    """Starts at once. It ignores the `STREAM_MATCHER_*` variables, which mean another cluster."""

    def __init__(self, broker: str, folder: Path) -> None:
        self.port = free_port()
        command = [sys.executable, "-m", "stream_matcher", "worker", f"--broker={broker}"]
        command += [f"--port={self.port}", f"--data={folder / 'worker'}"]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("STREAM_MATCHER_")}
        super().__init__(command, folder / "worker.log", environment)

    def wait_until_ready(self) -> None:
        deadline_s = time.monotonic() + _START_TIMEOUT_S
        while not answers_ok(self.port, "/readyz"):
            if not self.running or time.monotonic() > deadline_s:
                last_line = self.output().strip().rpartition("\n")[2]
                raise ServiceError(f"the worker did not become ready: {last_line}")
            time.sleep(0.1)


def answers_ok(port: int, path: str) -> bool:
    try:
        with closing(HTTPConnection(LOOPBACK, port, timeout=5)) as connection:
            connection.request("GET", path)
            return connection.getresponse().status == HTTPStatus.OK
    except (OSError, HTTPException):
        return False
