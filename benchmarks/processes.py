"""What a command costs, as a process of its own."""

import os
import subprocess
import sys
from typing import NamedTuple

COMMAND = sys.executable, "-m", "stream_matcher"


class Cost(NamedTuple):
    cpu_s: float  # with that of the children that it waited for
    peak_mb: float


def measure(*command):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    with process.stderr as stderr:
        errors = stderr.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(errors)
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit_bytes / 1e6)
