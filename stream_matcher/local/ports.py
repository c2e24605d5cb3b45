"""Loopback ports."""

import os
import random
import socket

from stream_matcher.errors import ServiceError

LOOPBACK = "127.0.0.1"

# Below the range that outgoing connections draw from, so that no client takes a server's port
# while it restarts.
_PORTS = range(15_000, 32_000)
_handed_out: set[int] = set()


def free_port() -> int:
    """A port that nothing listens on, and that this process has not been given before."""
    for port in random.SystemRandom().sample(_PORTS, 200):
        if port not in _handed_out and _bind_error(port) is None:
            _handed_out.add(port)
            return port
    raise ServiceError(f"found no free port on {LOOPBACK}")


def require_free(port: int) -> None:
    if error := _bind_error(port):
        raise ServiceError(
            f"cannot listen on {LOOPBACK}:{port}: {error.strerror}. Choose another port."
        )


def _bind_error(port: int) -> OSError | None:
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError as error:
        return OSError(error.errno, os.strerror(error.errno or 0).lower())
    return None
