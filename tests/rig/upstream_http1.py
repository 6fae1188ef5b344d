"""The scripted upstream's side of an HTTP/1.1 connection."""

import contextlib
import socket
from collections.abc import Callable

import h11

from tests.rig.script import BrokenOff, Received, Reply, play, to_dict


def serve(
    connection: socket.socket, begin: Callable[[Received], bool], reply_to: Callable[[Received], Reply]
) -> None:
    """Answers requests until the connection ends."""
    http = h11.Connection(h11.SERVER)
    with contextlib.suppress(h11.ProtocolError, BrokenOff):
        while isinstance(head := _next_event(connection, http), h11.Request):
            request = Received(head.method.decode(), head.target.decode(), to_dict(head.headers))
            try:
                if early := begin(request):
                    _answer(connection, http, reply_to(request))
                while isinstance(event := _next_event(connection, http), h11.Data):
                    request.body += event.data
                if not isinstance(event, h11.EndOfMessage):
                    return
                request.trailers, request.complete = to_dict(event.headers), True
            finally:
                request.over.set()
            if not early:
                _answer(connection, http, reply_to(request))
            http.start_next_cycle()


def _next_event(connection: socket.socket, http: h11.Connection) -> object:
    while (event := http.next_event()) is h11.NEED_DATA:
        http.receive_data(connection.recv(1 << 18))
    return event


def _answer(connection: socket.socket, http: h11.Connection, reply: Reply) -> None:
    def send(event: h11.Event) -> None:
        connection.sendall(http.send(event) or b"")

    list(play(reply.before))
    if reply.status == 101:
        send(h11.InformationalResponse(status_code=101, headers=reply.fields()))
        while data := connection.recv(65536):
            connection.sendall(data)
        raise BrokenOff
    send(h11.Response(status_code=reply.status, headers=reply.fields()))
    for chunk in play(reply.steps):
        if chunk:
            send(h11.Data(data=chunk))
    send(h11.EndOfMessage(headers=list(reply.trailers.items())))
