"""Messages between process 0 and the other hosts, as lines of JSON over TCP.

JAX has no public way to send one. A host that dies is left to JAX, which then ends the others.
"""

import collections
import contextlib
import json
import queue
import socket
import threading
import time
from typing import Any

Address = tuple[str, int]

_TIMEOUT_S, _PAUSE_S = 300, 0.05


class Connection:
    """One end of a connection, which keeps the messages of each topic in their order."""

    def __init__(self, connected: socket.socket) -> None:
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._socket, self._sending, self._sorting = connected, threading.Lock(), threading.Lock()
        self._inboxes: dict[str, queue.SimpleQueue[Any]] = collections.defaultdict(
            queue.SimpleQueue
        )
        threading.Thread(target=self._read, daemon=True).start()

    def _inbox(self, topic: str) -> queue.SimpleQueue[Any]:
        with self._sorting:
            return self._inboxes[topic]

    def _read(self) -> None:
        # The other end may leave at any point, even within a line.
        with contextlib.suppress(OSError, ValueError), self._socket.makefile("rb") as lines:
            for topic, message in map(json.loads, lines):
                self._inbox(topic).put(message)

    def send(self, topic: str, message: Any) -> None:
        """Send a message. If the other end has gone, JAX ends this process."""
        with self._sending, contextlib.suppress(OSError):
            self._socket.sendall(json.dumps([topic, message]).encode() + b"\n")

    def receive(self, topic: str) -> Any:
        """Wait for the next message on a topic, and return it."""
        return self._inbox(topic).get()


def listen(address: Address) -> socket.socket:
    """Return a server socket at this address."""
    family = socket.getaddrinfo(address[0] or "0.0.0.0", address[1], type=socket.SOCK_STREAM)[0][0]
    return socket.create_server(address, family=family, backlog=socket.SOMAXCONN)


def accept(server: socket.socket, count: int) -> list[Connection]:
    """Return the connections from this number of hosts, and stop listening."""
    with server:
        server.settimeout(_TIMEOUT_S)
        return [Connection(server.accept()[0]) for _ in range(count)]


def connect(address: Address) -> Connection:
    """Return the connection to process 0, which may not be listening yet."""
    deadline = time.monotonic() + _TIMEOUT_S
    while True:
        try:
            return Connection(socket.create_connection(address))
        except ConnectionRefusedError:
            if time.monotonic() > deadline:
                raise
            time.sleep(_PAUSE_S)
