"""The `stream-matcher` command, and how its failures reach the user."""

import atexit
import gc
import logging
import os
import signal
import sys
from functools import cache
from pkgutil import resolve_name

import click

from stream_matcher.cli.output import TerminalLog, say, visible
from stream_matcher.errors import InputError, ServiceError
from stream_matcher.numerics.ahead import before_compiling
from stream_matcher.registry import PolicyError
from stream_matcher.service.kafka import quiet_kafka_library

# Where each stands in this package. They import the heavy packages only when they run.
COMMANDS = {
    "demo": "local:demo_command",
    "broker": "local:broker_command",
    "check": "cluster:check_command",
    "plan": "plan:command",
    "retire": "cluster:retire_command",
    "worker": "worker:command",
    "status": "cluster:status_command",
    "adjust": "adjust:command",
    "explain": "explain:command",
    "billing": "billing:command",
    "replay": "replay:command",
    "simulate": "simulate:command",
    "record": "cluster:record_command",
    "estimate": "estimate:command",
    "generate": "generate:command",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = resolve_name(f"{__package__}.{COMMANDS[cmd_name]}")
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:  # which click prints itself
            error.message = visible(error.message)
            raise


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="stream-matcher")
def cli() -> None:
    """Assign impressions to advertisers as they arrive, from a forecast of the traffic."""


def main() -> None:
    # Nothing here needs threaded BLAS, whose idle threads only burn CPU.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make a great many objects that live for ever, and the collector would keep looking.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as after Ctrl-C
    _log_to_stderr()
    before_compiling.append(_say_that_it_compiles)
    try:
        cli(prog_name="stream-matcher")
    except PolicyError as error:  # it may quote the compiler, over several lines
        _fail(*str(error).split("\n"), status=2)
    except InputError as error:
        _fail(str(error), status=2)
    except ServiceError as error:
        _fail(str(error), status=1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}", status=1)
    except Exception as error:
        if os.environ.get("STREAM_MATCHER_DEBUG"):
            raise
        _fail(f"{error!r}. Set STREAM_MATCHER_DEBUG=1 for the traceback.", status=1)


@cache
def _say_that_it_compiles() -> None:
    say("Compiling for this machine. Later runs will start faster.", err=True)


def _log_to_stderr() -> None:
    logging.addLevelName(logging.WARNING, "warning")
    logging.addLevelName(logging.ERROR, "error")
    logging.addLevelName(logging.INFO, "info")
    logging.basicConfig(
        format="%(levelname)s: %(message)s", level=logging.WARNING, handlers=[TerminalLog()]
    )
    quiet_kafka_library()


def _fail(message: str, *more: str, status: int) -> None:
    say(f"error: {message}", *more, err=True)
    sys.exit(status)
