"""A TCP proxy that loses what a server says."""

import contextlib
import socket
import threading
from collections.abc import Iterator

from tests.rig import ports
from tests.rig.server import Server, shut


class FaultProxy(Server):
    """Passes connections on to a loopback port, faithfully until told otherwise."""

    def __init__(self, target: int) -> None:
        self._target = target
        self._dropping = False
        self.dropped_bytes = 0
        super().__init__()

    @contextlib.contextmanager
    def dropping_replies(self) -> Iterator[None]:
        """Requests still reach the server, but its replies are lost. Then every connection is cut."""
        self._dropping = True
        try:
            yield
        finally:
            self.cut()
            self._dropping = False

    def serve(self, connection: socket.socket) -> None:
        with socket.create_connection((ports.HOST, self._target)) as target:
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            replies = threading.Thread(target=self._pump, args=(target, connection, True), daemon=True)
            replies.start()
            self._pump(connection, target, False)
            replies.join()

    def _pump(self, source: socket.socket, sink: socket.socket, are_replies: bool) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if are_replies and self._dropping:
                    self.dropped_bytes += len(data)
                else:
                    sink.sendall(data)
        shut(source)
        shut(sink)
