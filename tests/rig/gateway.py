"""Calling a listener, and seeing each call from the client, the upstream and the access log."""

import dataclasses
import json
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

from tests.rig import client, llm, ports, wait
from tests.rig.access_log import AccessLog
from tests.rig.client import Connection, Framing, Response
from tests.rig.envoy import DynamicEnvoy
from tests.rig.listener import Listener
from tests.rig.script import Received, Step
from tests.rig.upstream import EXCHANGE_HEADER, Script, Upstream

TENANT_HEADER = "x-tenant-id"


class Request(TypedDict, total=False):
    """What differs from a small chat request with Content-Length, on a new connection."""

    tenant: str | None
    model: str
    body: bytes | Iterable[Step] | None
    method: str
    path: str
    headers: Mapping[str, str]
    framing: Framing
    source: str
    """The loopback address to call from."""
    connection: Connection


def unique(prefix: str = "t") -> str:
    """A name that no other test uses."""
    return f"{prefix}-{uuid.uuid4().hex[:12]}"


@dataclasses.dataclass
class Exchange:
    """One request and its response."""

    id: str
    connection: Connection = dataclasses.field(repr=False)
    response: Response
    gateway: "Gateway" = dataclasses.field(repr=False)

    @property
    def status(self) -> int:
        return self.response.status

    @property
    def headers(self) -> dict[str, str]:
        return self.response.headers

    @property
    def log(self) -> dict[str, Any]:
        return self.gateway.access_log.line(self.id)

    @property
    def record(self) -> Any:  # noqa: ANN401
        """The usage record, or None if the filter left none."""
        usage = self.log["usage"]
        return None if usage in (None, "-") else json.loads(usage)

    @property
    def costs(self) -> list[int]:
        """What each limit was charged, smallest first."""
        return sorted(entry["cost"] for entry in self.record["costs"])

    @property
    def attempts(self) -> list[Received]:
        """What has reached the upstream so far, each once it can get no further."""
        attempts = self.gateway.upstream.received(self.id)
        for attempt in attempts:
            if not attempt.over.wait(wait.DEADLINE):
                raise TimeoutError("the upstream's request is neither complete nor broken off")
        return attempts

    @property
    def received(self) -> Received:
        """The one request that reached the upstream."""
        (only,) = self.attempts
        return only

    def finish(self) -> Self:
        """Reads the rest of the response and closes the connection."""
        with self.connection:
            self.connection.read()
        return self


class Gateway:
    """A listener of a running Envoy, in front of the scripted upstream."""

    def __init__(self, envoy: DynamicEnvoy, upstream: Upstream, listener: Listener) -> None:
        self.envoy = envoy
        self.upstream = upstream
        self.listener = listener
        self.port = ports.lease()
        self.access_log = AccessLog(envoy.access_log)
        envoy.put(self.port, listener)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def url(self) -> str:
        return f"http://{ports.HOST}:{self.port}"

    def close(self) -> None:
        if self.envoy.is_running():
            self.envoy.remove(self.port)
        ports.release(self.port)

    def reload(self, plan: str, module: Path | None = None) -> None:
        """Delivers another plan. Raises Rejected if the filter refuses it."""
        listener = dataclasses.replace(self.listener, plan=plan, module=module)
        self.envoy.put(self.port, listener)
        self.listener = listener

    def connect(self, framing: Framing = client.CONTENT_LENGTH, source: str | None = None) -> Connection:
        return (client.Http2 if framing.http2 else client.Http1)(self.port, self.listener.host, source)

    def start(self, reply: Script | int | None = None, **request: Unpack[Request]) -> Exchange:
        """Sends a request and leaves the response unread. A number is a reply of so many tokens."""
        exchange = unique("x")
        if reply is not None:
            self.upstream.expect(exchange, llm.costing(reply) if isinstance(reply, int) else reply)
        method = request.get("method", "POST")
        body = request.get("body", llm.prompt(request.get("model", llm.MODEL)) if method == "POST" else None)
        headers = {EXCHANGE_HEADER: exchange}
        if body is not None:
            headers["content-type"] = "application/json"
        if (tenant := request.get("tenant")) is not None:
            headers[TENANT_HEADER] = tenant
        headers.update(request.get("headers", {}))
        framing = request.get("framing", client.CONTENT_LENGTH)
        connection = request.get("connection") or self.connect(framing, request.get("source"))
        steps = [body] if isinstance(body, bytes) else body
        connection.send(method, request.get("path", llm.CHAT), headers, steps, framing)
        return Exchange(exchange, connection, connection.response, self)

    def call(self, reply: Script | int | None = None, **request: Unpack[Request]) -> Exchange:
        """Sends a request and reads the whole response."""
        exchange = self.start(reply, **request)
        if "connection" not in request:
            return exchange.finish()
        exchange.connection.read()
        return exchange

    def statuses(self, count: int, reply: Script | int, **request: Unpack[Request]) -> list[int]:
        """The statuses of so many calls, one after another."""
        return [self.call(reply, **request).status for _ in range(count)]

    def used(self, **request: Unpack[Request]) -> int:
        """What the binding limit has spent or holds, up to its ceiling, by a call that costs no tokens."""
        headers = self.call(0, **request).headers
        return int(headers["x-ratelimit-limit-tokens"]) - int(headers["x-ratelimit-remaining-tokens"])
