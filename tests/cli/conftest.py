import atexit
import gc
import logging
import signal
import sys
from subprocess import CompletedProcess

import pytest

from stream_matcher.cli import main


@pytest.fixture
def run_main(monkeypatch, capsys):
    """Runs the whole program in this process, and undoes what it sets up for a process."""
    for module, setter in (gc, "set_threshold"), (atexit, "register"), (signal, "signal"):
        monkeypatch.setattr(module, setter, lambda *_: None)
    monkeypatch.setattr(main, "before_compiling", [])
    monkeypatch.setattr(main, "quiet_kafka_library", lambda: None)
    monkeypatch.setattr(logging, "_levelToName", dict(logging._levelToName))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")

    def run(*arguments):
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.setattr(logging.root, "handlers", [])
            patch.setattr(sys, "argv", ["stream-matcher", *arguments])
            main.main()
        return CompletedProcess(arguments, stop.value.code, *capsys.readouterr())

    return run
