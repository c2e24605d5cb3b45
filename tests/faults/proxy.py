"""The network between one worker and the brokers, as a proxy on loopback that can be cut.

A client learns the brokers' addresses from Kafka's answers. The proxy puts its own ports into those
answers, so neither the worker nor the brokers need any setting for it.

A cut holds bytes back and closes nothing. When it heals they arrive late, as TCP would send them
again. So a request can still take effect long after the worker has given up on it.
"""

import selectors
import socket
import threading
from contextlib import contextmanager, suppress
from itertools import product

from stream_matcher.local.broker import LOOPBACK

REQUESTS, ANSWERS, BOTH_WAYS = WAYS = "requests", "answers", "both ways"


class Proxy:
    """Listens on one port for each of `brokers`, which are HOST:PORT with commas."""

    def __init__(self, brokers):
        ports = [int(broker.rpartition(":")[2]) for broker in brokers.split(",")]
        self._listeners = {port: socket.create_server((LOOPBACK, 0)) for port in ports}
        self._own_ports = {port: own.getsockname()[1] for port, own in self._listeners.items()}
        self._gates = {key: threading.Event() for key in product(ports, (REQUESTS, ANSWERS))}
        self._is_closed = False
        self._heal()
        _start_thread(self._accept)

    @property
    def address(self):
        """What to give a client in place of the brokers' addresses."""
        return ",".join(f"{LOOPBACK}:{port}" for port in self._own_ports.values())

    @contextmanager
    def cut(self, way, broker_port=None):
        """Holds back what travels in one of the `WAYS`, for one broker or for all."""
        for (port, direction), gate in self._gates.items():
            if way in (direction, BOTH_WAYS) and broker_port in (port, None):
                gate.clear()
        try:
            yield
        finally:
            self._heal()

    def close(self):
        """Stops listening. A connection ends when its client or its broker ends it."""
        self._is_closed = True

    def _heal(self):
        for gate in self._gates.values():
            gate.set()

    def _accept(self):
        with selectors.DefaultSelector() as selector:
            for port, listener in self._listeners.items():
                selector.register(listener, selectors.EVENT_READ, port)
            while not self._is_closed:
                for key, _ in selector.select(timeout=0.5):
                    with suppress(ConnectionAbortedError):
                        _start_thread(self._connect, key.fileobj.accept()[0], key.data)
        for listener in self._listeners.values():
            listener.close()

    def _connect(self, client, port):
        with client, suppress(OSError), socket.create_connection((LOOPBACK, port)) as broker:
            for end in client, broker:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            requests = _start_thread(_forward, _frames(client), broker, self._gates[port, REQUESTS])
            _forward(map(self._readdress, _frames(broker)), client, self._gates[port, ANSWERS])
            requests.join()

    def _readdress(self, answer):
        """In every version of the protocol, a broker's port follows its host in four bytes."""
        host = LOOPBACK.encode()
        for port, own_port in self._own_ports.items():
            answer = answer.replace(host + port.to_bytes(4), host + own_port.to_bytes(4))
        return answer


def _frames(source):
    """Kafka's requests or answers, each with the size that precedes it."""
    with source.makefile("rb") as stream:
        while size := stream.read(4):
            yield size + stream.read(int.from_bytes(size))


def _forward(frames, target, gate):
    with suppress(OSError):
        for frame in frames:
            gate.wait()
            target.sendall(frame)
    gate.wait()  # the news that one end has gone does not cross a cut either
    with suppress(OSError):
        target.shutdown(socket.SHUT_WR)


def _start_thread(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread
