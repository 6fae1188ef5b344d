"""The scripted upstream: HTTP/1.1 and h2c on one port, or HTTP/1.1 over TLS."""

import socket
import ssl
from collections import defaultdict
from collections.abc import Callable

from tests.rig import llm, upstream_http1, upstream_http2
from tests.rig.script import Received, Reply
from tests.rig.server import Server

EXCHANGE_HEADER = "x-exchange"
"""Ties a request to its script, to what was received, and to its line in the access log."""

Script = Reply | Callable[[Received], Reply]


class Upstream(Server):
    """Plays the script that a request's exchange header names, else `default`."""

    def __init__(self, default: Script = llm.model_server, tls: ssl.SSLContext | None = None) -> None:
        self.default = default
        self._tls = tls
        self._scripts: dict[str, Script] = {}
        self._received: defaultdict[str, list[Received]] = defaultdict(list)
        super().__init__()

    def expect(self, exchange: str, script: Script) -> None:
        self._scripts[exchange] = script

    def received(self, exchange: str = "") -> list[Received]:
        """Every attempt of an exchange so far. Without one, the requests that named none."""
        return list(self._received.get(exchange, ()))

    def forget(self) -> None:
        """Frees the scripts and bodies so far."""
        self._scripts.clear()
        self._received.clear()

    def serve(self, connection: socket.socket) -> None:
        if self._tls:
            with self._tls.wrap_socket(connection, server_side=True) as secured:
                upstream_http1.serve(secured, self._begin, self._reply)
        elif connection.recv(3, socket.MSG_PEEK | socket.MSG_WAITALL) == b"PRI":
            upstream_http2.Session(connection, self._begin, self._reply).serve()
        else:
            upstream_http1.serve(connection, self._begin, self._reply)

    def _begin(self, request: Received) -> bool:
        """Records a request. True if it is to be answered before its body is read."""
        self._received[request.headers.get(EXCHANGE_HEADER, "")].append(request)
        script = self._script(request)
        return isinstance(script, Reply) and script.early

    def _reply(self, request: Received) -> Reply:
        script = self._script(request)
        return script if isinstance(script, Reply) else script(request)

    def _script(self, request: Received) -> Script:
        return self._scripts.get(request.headers.get(EXCHANGE_HEADER, ""), self.default)
