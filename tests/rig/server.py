"""A loopback TCP server with a thread for each connection."""

import contextlib
import socket
import threading
from typing import Self

from tests.rig import ports


class Server:
    """Listens at once. A subclass says what to do with a connection."""

    def __init__(self) -> None:
        self._listener = socket.create_server((ports.HOST, 0), backlog=1024)
        self.port: int = self._listener.getsockname()[1]
        self._connections: set[socket.socket] = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def serve(self, connection: socket.socket) -> None:
        raise NotImplementedError

    def cut(self) -> None:
        """Ends every open connection."""
        for connection in self._connections.copy():
            shut(connection)

    def stop(self) -> None:
        shut(self._listener)
        self._listener.close()
        self.cut()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                self._connections.add(connection)
                threading.Thread(target=self._run, args=(connection,), daemon=True).start()

    def _run(self, connection: socket.socket) -> None:
        with connection, contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.serve(connection)
        self._connections.discard(connection)


def shut(connection: socket.socket) -> None:
    """Ends a connection, waking any thread that is blocked on it."""
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
