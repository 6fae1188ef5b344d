"""A stand-in for Envoy AI Gateway 1.1: Envoy's real ext_proc filters, and a small processor behind them.

As in the gateway, one filter stands in front of ours. It collects the request, names its model in a header,
and reads the response on its way back. A second one runs after the router. Where the request must be
rewritten, it answers the headers with its own copy of the body, and does not wait for ours. As with
`llmRequestCosts`, a streamed chat is rewritten to ask for its usage.
"""

import contextlib
import dataclasses
import json
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import H2Error

from tests.rig import filters, grpc, llm
from tests.rig.listener import Cluster, Config, typed
from tests.rig.script import Gate, to_dict
from tests.rig.server import Server
from tests.rig.upstream import EXCHANGE_HEADER

MODEL_HEADER = "x-ai-eg-model"
NAMESPACE = "io.envoy.ai_gateway"
BACKEND_HEADER = "x-served-by"
"""A test's way to say which backend the gateway picks, by its name in the gateway's metadata."""

# Field numbers of Envoy's ProcessingRequest, and of the answer to each in ProcessingResponse.
_REQUEST_HEADERS, _RESPONSE_HEADERS, _REQUEST_BODY, _RESPONSE_BODY = 2, 3, 4, 5
_ANSWER = {_REQUEST_HEADERS: 1, _RESPONSE_HEADERS: 2, _REQUEST_BODY: 3, _RESPONSE_BODY: 4}
_CONTINUE_AND_REPLACE = grpc.field(1, 1)
_CLEAR_ROUTE_CACHE = grpc.field(5, 1)
_STREAM_THE_RESPONSE = grpc.field(9, grpc.field(4, 1))


@dataclass
class Seen:
    """What the processor has had of one exchange."""

    request: dict[str, Any] = field(default_factory=dict)
    response: bytearray = field(default_factory=bytearray)

    @property
    def total_tokens(self) -> int:
        """What the gateway would put in its metrics, and in `llm_total_token`."""
        totals = re.findall(rb'"total_tokens":(\d+)', self.response)
        return int(totals[-1]) if totals else 0


@dataclass
class _Stream:
    is_upstream: bool
    headers: dict[str, str] = field(default_factory=dict)
    frames: bytearray = field(default_factory=bytearray)


class Processor(Server):
    """`overrides` is each model's `modelNameOverride`. Without `names_model`, it is just any processor."""

    def __init__(self, overrides: Mapping[str, str] | None = None, names_model: bool = True) -> None:
        self.seen: dict[str, Seen] = {}
        self.response_gate: Gate | None = None
        """While it is shut, the processor does not answer a response's headers."""
        self._overrides = overrides or {}
        self._names_model = names_model
        super().__init__()
        self.cluster = Cluster(f"processor-{self.port}", self.port, http2=True)

    def downstream_filter(self) -> Config:
        mode = {"request_body_mode": "BUFFERED", "response_body_mode": "BUFFERED"}
        return self._filter("router", mode)

    def with_upstream_filter(self, cluster: Cluster) -> Cluster:
        """An HTTP/1.1 cluster with the gateway's filters after the router."""
        length = {"key": "content-length", "value": f"%DYNAMIC_METADATA({NAMESPACE}:content_length)%"}
        restore_length = {"append": {"append_action": "ADD_IF_ABSENT", "header": length}}
        chain = [
            self._filter("upstream", {"response_header_mode": "SKIP"}),
            filters.http_filter(
                "header_mutation", "HeaderMutation", mutations={"request_mutations": [restore_length]}
            ),
            filters.http_filter("upstream_codec", "UpstreamCodec"),
        ]
        name = "extensions.upstreams.http.v3.HttpProtocolOptions"
        options = typed(name, explicit_http_config={"http_protocol_options": {}}, http_filters=chain)
        extra = {**cluster.extra, "typed_extension_protocol_options": {f"envoy.{name}": options}}
        return dataclasses.replace(cluster, name=f"{cluster.name}-{self.port}", extra=extra)

    def _filter(self, role: str, mode: Mapping[str, str]) -> Config:
        service = filters.grpc_service(self.cluster) | {"initial_metadata": [{"key": "role", "value": role}]}
        return filters.http_filter(
            "ext_proc",
            "ExternalProcessor",
            grpc_service=service,
            processing_mode=mode,
            allow_mode_override=True,
            message_timeout="60s",
            metadata_options={"receiving_namespaces": {"untyped": [NAMESPACE]}},
        )

    def serve(self, connection: socket.socket) -> None:
        http = H2Connection(H2Configuration(client_side=False))
        http.initiate_connection()
        streams: dict[int, _Stream] = {}
        while data := connection.recv(1 << 18):
            for event in http.receive_data(data):
                with contextlib.suppress(H2Error):
                    self._handle(http, streams, event)
            connection.sendall(http.data_to_send())

    def _handle(self, http: H2Connection, streams: dict[int, _Stream], event: events.Event) -> None:
        if isinstance(event, events.RequestReceived):
            streams[event.stream_id] = _Stream(to_dict(event.headers)["role"] == "upstream")
            http.send_headers(event.stream_id, [(":status", "200"), ("content-type", "application/grpc")])
        elif isinstance(event, events.DataReceived):
            http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            stream = streams[event.stream_id]
            stream.frames += event.data
            for message in grpc.take_messages(stream.frames):
                answer = grpc.frame(self._answer(stream, message))
                for start in range(0, len(answer), http.max_outbound_frame_size):
                    http.send_data(event.stream_id, answer[start : start + http.max_outbound_frame_size])
        elif isinstance(event, events.StreamEnded):
            http.send_headers(event.stream_id, [("grpc-status", "0")], end_stream=True)

    def _answer(self, stream: _Stream, message: bytes) -> bytes:
        kind, content = next(pair for pair in grpc.parse(message) if pair[0] in _ANSWER)
        payload = dict(grpc.parse(content)).get(1, b"")
        if kind == _REQUEST_HEADERS:
            stream.headers = _headers(payload)
        seen = self.seen.setdefault(stream.headers[EXCHANGE_HEADER], Seen())
        common = rest = b""
        if stream.is_upstream:
            common, rest = self._rewrite(stream, seen)
        elif kind == _REQUEST_BODY:
            seen.request = json.loads(payload)
            named = {MODEL_HEADER: seen.request["model"], "x-ai-eg-original-path": stream.headers[":path"]}
            common = _set_headers(named) + _CLEAR_ROUTE_CACHE if self._names_model else b""
        elif kind == _RESPONSE_HEADERS:
            if self.response_gate:
                self.response_gate.pass_through()
            if seen.request.get("stream") and _headers(payload)[":status"] == "200":
                common, rest = grpc.field(2, grpc.field(2, b"content-length")), _STREAM_THE_RESPONSE
        elif kind == _RESPONSE_BODY:
            seen.response += payload
        return grpc.field(_ANSWER[kind], grpc.field(1, common)) + rest

    def _rewrite(self, stream: _Stream, seen: Seen) -> tuple[bytes, bytes]:
        request = seen.request | {"model": self._overrides.get(seen.request["model"], seen.request["model"])}
        if request.get("stream") and stream.headers[":path"] == llm.CHAT:
            request["stream_options"] = {"include_usage": True}
        metadata: dict[str, object] = {}
        if backend := stream.headers.get(BACKEND_HEADER):
            metadata["backend_name"] = backend
        common = b""
        if request != seen.request:
            body = llm.encode(request)
            common = _CONTINUE_AND_REPLACE + grpc.field(3, grpc.field(1, body))
            metadata["content_length"] = len(body)
        return common, grpc.field(8, grpc.struct_message({NAMESPACE: metadata}))


def _headers(header_map: bytes) -> dict[str, str]:
    values = (dict(grpc.parse(value)) for _, value in grpc.parse(header_map))
    return to_dict((value[1], value.get(3, b"")) for value in values)


def _set_headers(headers: Mapping[str, str]) -> bytes:
    overwrite = grpc.field(3, 2)
    values = (grpc.field(1, name.encode()) + grpc.field(3, value.encode()) for name, value in headers.items())
    return grpc.field(2, b"".join(grpc.field(1, grpc.field(1, value) + overwrite) for value in values))
