"""The scripted upstream's side of an HTTP/2 connection."""

import contextlib
import socket
import threading
from collections.abc import Callable, Iterator

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.errors import ErrorCodes
from h2.exceptions import H2Error
from h2.settings import SettingCodes

from tests.rig import wait
from tests.rig.script import BrokenOff, Received, Reply, play, to_dict

WINDOW = 1 << 24


class Session:
    """One thread reads the connection, and one more for each stream plays its script."""

    def __init__(
        self,
        connection: socket.socket,
        begin: Callable[[Received], bool],
        reply_to: Callable[[Received], Reply],
    ) -> None:
        self._connection = connection
        self._begin = begin
        self._reply_to = reply_to
        self._http = H2Connection(H2Configuration(client_side=False))
        self._changed = threading.Condition()
        self._arriving: dict[int, Received] = {}
        self._answered_early: set[int] = set()

    def serve(self) -> None:
        """Answers requests until the connection ends."""
        with self._turn() as http:
            http.initiate_connection()
            http.update_settings(
                {SettingCodes.INITIAL_WINDOW_SIZE: WINDOW, SettingCodes.MAX_CONCURRENT_STREAMS: 10_000}
            )
            http.increment_flow_control_window(WINDOW)
        try:
            with contextlib.suppress(H2Error):
                while data := self._connection.recv(1 << 18):
                    with self._turn() as http:
                        for event in http.receive_data(data):
                            self._handle(event)
                        self._changed.notify_all()
        finally:
            for request in self._arriving.values():
                request.over.set()

    @contextlib.contextmanager
    def _turn(self) -> Iterator[H2Connection]:
        with self._changed:
            yield self._http
            self._connection.sendall(self._http.data_to_send())

    def _handle(self, event: events.Event) -> None:
        if isinstance(event, events.RequestReceived):
            headers = to_dict(event.headers)
            request = Received(headers.pop(":method"), headers.pop(":path"), headers)
            self._arriving[event.stream_id] = request
            if self._begin(request):
                self._answered_early.add(event.stream_id)
                self._start_answer(event.stream_id, request)
        elif isinstance(event, events.DataReceived):
            self._arriving[event.stream_id].body += event.data
            self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        elif isinstance(event, events.TrailersReceived):
            self._arriving[event.stream_id].trailers = to_dict(event.headers)
        elif isinstance(event, events.StreamEnded):
            request = self._arriving.pop(event.stream_id)
            request.complete = True
            request.over.set()
            if event.stream_id not in self._answered_early:
                self._start_answer(event.stream_id, request)
        elif isinstance(event, events.StreamReset) and event.stream_id in self._arriving:
            self._arriving.pop(event.stream_id).over.set()

    def _start_answer(self, stream: int, request: Received) -> None:
        threading.Thread(target=self._answer, args=(stream, request), daemon=True).start()

    def _answer(self, stream: int, request: Received) -> None:
        with contextlib.suppress(H2Error, OSError, KeyError):
            try:
                self._play(stream, self._reply_to(request))
            except BrokenOff:
                with self._turn() as http:
                    http.reset_stream(stream, ErrorCodes.INTERNAL_ERROR)

    def _play(self, stream: int, reply: Reply) -> None:
        list(play(reply.before))
        is_bare = not reply.steps and not reply.trailers
        with self._turn() as http:
            http.send_headers(stream, [(":status", str(reply.status)), *reply.fields()], end_stream=is_bare)
        if is_bare:
            return
        for chunk in play(reply.steps):
            self._send(stream, memoryview(chunk))
        with self._turn() as http:
            if reply.trailers:
                http.send_headers(stream, list(reply.trailers.items()), end_stream=True)
            else:
                http.end_stream(stream)

    def _send(self, stream: int, data: memoryview) -> None:
        while data:
            with self._turn() as http:
                if not self._changed.wait_for(lambda: http.local_flow_control_window(stream), wait.DEADLINE):
                    raise BrokenOff
                size = min(http.local_flow_control_window(stream), http.max_outbound_frame_size)
                http.send_data(stream, bytes(data[:size]))
            data = data[size:]
