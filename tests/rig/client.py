"""Raw HTTP clients: the test chooses the framing, the chunks, the trailers and when to hang up."""

import contextlib
import json
import select
import socket
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import h11
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import StreamClosedError

from tests.rig import ports, wait
from tests.rig.script import Step, play, to_dict

Headers = list[tuple[str, str]]


@dataclass(frozen=True)
class Framing:
    """How a request's body is delimited."""

    name: str
    http2: bool = False
    sized: bool = False
    trailers: bool = False

    def __str__(self) -> str:
        return self.name


CONTENT_LENGTH = Framing("content-length", sized=True)
CHUNKED = Framing("chunked")
CHUNKED_TRAILERS = Framing("chunked-trailers", trailers=True)
HTTP2 = Framing("http2", http2=True)
HTTP2_SIZED = Framing("http2-sized", http2=True, sized=True)
HTTP2_TRAILERS = Framing("http2-trailers", http2=True, trailers=True)
FRAMINGS = [CONTENT_LENGTH, CHUNKED, CHUNKED_TRAILERS, HTTP2, HTTP2_SIZED, HTTP2_TRAILERS]
TRAILERS = {"x-checksum": "none"}


@dataclass
class Response:
    """A response, as far as it has come."""

    status: int = 0
    headers: dict[str, str] = field(default_factory=dict)
    body: bytearray = field(default_factory=bytearray)
    trailers: dict[str, str] = field(default_factory=dict)
    complete: bool = False
    broken: bool = False

    def json(self) -> Any:  # noqa: ANN401
        return json.loads(self.body)


class Connection:
    """One request at a time. It reads while it writes, so an early refusal is never missed."""

    def __init__(self, port: int, host: str = ports.HOST, source: str | None = None) -> None:
        self.socket = socket.create_connection((host, port), wait.DEADLINE, (source, 0) if source else None)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.response = Response()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.hang_up()

    def hang_up(self) -> None:
        self.socket.close()

    def send(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str] | Headers,
        body: Iterable[Step] | None = None,
        framing: Framing = CONTENT_LENGTH,
    ) -> None:
        """Sends a whole request, or as much of it as is wanted."""
        fields = list(headers.items() if isinstance(headers, Mapping) else headers)
        steps = None if body is None else list(body)
        if steps is not None and framing.sized:
            length = sum(len(step) for step in steps if isinstance(step, bytes))
            fields.append(("content-length", str(length)))
        self.begin(method, path, fields, has_body=steps is not None)
        if steps is not None:
            # HTTP/2 clients flag the last data frame as the end, and that changes what a filter sees.
            last = steps.pop() if steps and isinstance(steps[-1], bytes) else b""
            for chunk in play(steps):
                self.write(chunk)
            self.end(b"".join(play([last])), TRAILERS if framing.trailers else {})

    def begin(self, method: str, path: str, headers: Headers, has_body: bool) -> None:
        raise NotImplementedError

    def write(self, chunk: bytes) -> None:
        raise NotImplementedError

    def end(self, chunk: bytes, trailers: Mapping[str, str]) -> None:
        raise NotImplementedError

    def read_until(self, enough: Callable[[Response], object]) -> Response:
        """Reads until `enough` is true or the response is over."""
        while not enough(self.response) and not self._is_over():
            self._receive()
        return self.response

    def read_past(self, text: bytes) -> Response:
        """Reads until the body so far contains `text`."""
        if text not in self.read_until(lambda response: text in response.body).body:
            raise AssertionError(f"{text!r} never came: {self.response}")
        return self.response

    def read_for(self, seconds: float) -> Response:
        """Reads until the response is over or nothing has come for so long."""
        self.socket.settimeout(seconds)
        with contextlib.suppress(TimeoutError):
            self.read()
        self.socket.settimeout(wait.DEADLINE)
        return self.response

    def read(self) -> Response:
        return self.read_until(lambda _: False)

    def _parse(self, data: bytes) -> None:
        raise NotImplementedError

    def _is_over(self) -> bool:
        return self.response.complete or self.response.broken

    def _receive(self) -> None:
        try:
            data = self.socket.recv(1 << 18)
        except ConnectionError:
            data = b""
        self._parse(data)
        if not data and not self.response.complete:
            self.response.broken = True

    def _transmit(self, data: bytes) -> None:
        rest = memoryview(data)
        with contextlib.suppress(ConnectionError):
            while rest and not self._is_over():
                poll = select.poll()
                poll.register(self.socket, select.POLLIN | select.POLLOUT)
                ready = poll.poll(wait.DEADLINE * 1000)
                if not ready:
                    raise TimeoutError("the server stopped reading the request")
                if ready[0][1] != select.POLLOUT:
                    self._receive()
                else:
                    rest = rest[self.socket.send(rest) :]


class Http1(Connection):
    """HTTP/1.1: chunked unless the request has a Content-Length."""

    def begin(self, method: str, path: str, headers: Headers, has_body: bool) -> None:
        self._http = h11.Connection(h11.CLIENT)
        self.response = Response()
        names = {name.lower() for name, _ in headers}
        fields = [*([] if "host" in names else [("host", "localhost")]), *headers]
        if has_body and "content-length" not in names:
            fields.append(("transfer-encoding", "chunked"))
        encoded = [(name.encode(), value.encode(errors="surrogateescape")) for name, value in fields]
        self._emit(h11.Request(method=method, target=path, headers=encoded))
        if not has_body:
            self._emit(h11.EndOfMessage())

    def write(self, chunk: bytes) -> None:
        if chunk:
            self._emit(h11.Data(data=chunk))

    def end(self, chunk: bytes, trailers: Mapping[str, str]) -> None:
        last = [h11.Data(data=chunk)] if chunk else []
        self._emit(*last, h11.EndOfMessage(headers=list(trailers.items())))

    def _emit(self, *parts: h11.Event) -> None:
        if not self._is_over():
            self._transmit(b"".join(self._http.send(part) or b"" for part in parts))

    def _parse(self, data: bytes) -> None:
        self._http.receive_data(data)
        response = self.response
        try:
            while not response.complete and isinstance(event := self._http.next_event(), h11.Event):
                if isinstance(event, h11.Response | h11.InformationalResponse):
                    response.status, response.headers = event.status_code, to_dict(event.headers)
                    response.complete = event.status_code == 101
                elif isinstance(event, h11.Data):
                    response.body += event.data
                elif isinstance(event, h11.EndOfMessage):
                    response.trailers, response.complete = to_dict(event.headers), True
                else:
                    break
        except h11.RemoteProtocolError:
            response.broken = True


class Http2(Connection):
    """HTTP/2 with prior knowledge."""

    def __init__(self, port: int, host: str = ports.HOST, source: str | None = None) -> None:
        super().__init__(port, host, source)
        self._http = H2Connection(H2Configuration(client_side=True))
        self._http.initiate_connection()
        self._stream = 0

    def begin(self, method: str, path: str, headers: Headers, has_body: bool) -> None:
        self.response = Response()
        self._stream = self._http.get_next_available_stream_id()
        authority = dict(headers).get("host", "localhost")
        head = [(":method", method), (":scheme", "http"), (":authority", authority), (":path", path)]
        fields = [(name, value) for name, value in headers if name != "host"]
        self._http.send_headers(self._stream, head + fields, end_stream=not has_body)
        self._flush()

    def write(self, chunk: bytes, is_last: bool = False) -> None:
        rest = memoryview(chunk)
        with contextlib.suppress(StreamClosedError):
            if is_last and not rest:
                self._http.end_stream(self._stream)
            while rest and not self._is_over():
                size = min(self._http.local_flow_control_window(self._stream), 16384)
                if size > 0:
                    self._http.send_data(self._stream, bytes(rest[:size]), is_last and size >= len(rest))
                    rest = rest[size:]
                else:
                    self._flush()
                    if not self._is_over() and not self._http.local_flow_control_window(self._stream):
                        self._receive()
        self._flush()

    def end(self, chunk: bytes, trailers: Mapping[str, str]) -> None:
        self.write(chunk, is_last=not trailers)
        if trailers and not self._is_over():
            self._http.send_headers(self._stream, list(trailers.items()), end_stream=True)
            self._flush()

    def _receive(self) -> None:
        super()._receive()
        # Nothing is sent once the response is over, so frames then wait for the next request.
        if not self._is_writing and not self._is_over():
            self._flush()

    _is_writing = False

    def _flush(self) -> None:
        # Reading in the middle of a write yields frames of its own, which must wait their turn.
        self._is_writing = True
        while data := self._http.data_to_send():
            self._transmit(data)
        self._is_writing = False

    def _parse(self, data: bytes) -> None:
        response = self.response
        for event in self._http.receive_data(data):
            if isinstance(event, events.ResponseReceived):
                response.headers = to_dict(event.headers)
                response.status = int(response.headers.pop(":status"))
            elif isinstance(event, events.DataReceived):
                response.body += event.data
                self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            elif isinstance(event, events.TrailersReceived):
                response.trailers = to_dict(event.headers)
            elif isinstance(event, events.StreamEnded):
                response.complete = True
            elif isinstance(event, events.StreamReset):
                response.broken = not response.complete


def fetch(
    port: int, path: str, body: bytes | None = None, headers: Mapping[str, str] | None = None
) -> Response:
    """A plain GET, or a POST if there is a body."""
    with Http1(port) as connection:
        if body is None:
            connection.send("GET", path, headers or {})
        else:
            connection.send("POST", path, {"content-type": "application/json", **(headers or {})}, [body])
        return connection.read()
