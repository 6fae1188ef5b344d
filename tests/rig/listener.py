"""Envoy's configuration for one listener with the filter, and for the clusters behind it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tests.rig import ports, programs
from tests.rig.upstream import EXCHANGE_HEADER

Config = dict[str, Any]

BUFFER_LIMIT = 32 * 1024
"""As under Envoy Gateway: a filter that has Envoy buffer a body gets 413 past this."""

_HTTP1 = {"enable_trailers": True}
_HTTP2 = {"initial_stream_window_size": 65536, "initial_connection_window_size": 1 << 20}


def typed(message: str, /, **fields: object) -> Config:
    """A protobuf Any of one of Envoy's messages."""
    return {"@type": f"type.googleapis.com/envoy.{message}", **fields}


def address(port: int, host: str = ports.HOST) -> Config:
    return {"socket_address": {"address": host, "port_value": port}}


@dataclass(frozen=True)
class Cluster:
    """A loopback server, under the name that routes and plans know it by."""

    name: str
    port: int
    http2: bool = False
    host_metadata: Mapping[str, object] = field(default_factory=dict)
    extra: Mapping[str, object] = field(default_factory=dict)

    def config(self) -> Config:
        endpoint = {
            "endpoint": {"address": address(self.port)},
            "metadata": {"filter_metadata": self.host_metadata},
        }
        protocol = {"http2_protocol_options": _HTTP2} if self.http2 else {"http_protocol_options": _HTTP1}
        options = "extensions.upstreams.http.v3.HttpProtocolOptions"
        config = typed(
            "config.cluster.v3.Cluster",
            name=self.name,
            connect_timeout="30s",
            per_connection_buffer_limit_bytes=BUFFER_LIMIT,
            load_assignment={"cluster_name": self.name, "endpoints": [{"lb_endpoints": [endpoint]}]},
            typed_extension_protocol_options={
                f"envoy.{options}": typed(options, explicit_http_config=protocol)
            },
        )
        return {**config, **self.extra}


@dataclass(frozen=True)
class Route:
    """Sends requests with this prefix and these exact headers to a cluster."""

    name: str
    cluster: Cluster
    prefix: str = "/"
    headers: Mapping[str, str] = field(default_factory=dict)
    action: Mapping[str, object] = field(default_factory=dict)
    """More fields of Envoy's RouteAction."""

    def config(self) -> Config:
        headers = [{"name": name, "string_match": {"exact": value}} for name, value in self.headers.items()]
        return {
            "name": self.name,
            "match": {"prefix": self.prefix, "headers": headers},
            "route": {"cluster": self.cluster.name, "timeout": "0s", **self.action},
        }


@dataclass(frozen=True)
class Listener:
    """Listeners with one `vm_id` share the compiled module and the `local` store's table."""

    plan: str | None
    """The plugin config. None leaves the filter out."""
    routes: Sequence[Route]
    clusters: Sequence[Cluster] = ()
    """Clusters that no route leads to, such as the store's."""
    before: Sequence[Config] = ()
    after: Sequence[Config] = ()
    host: str = ports.HOST
    virtual_host: str = "all"
    vm_id: str = "tokenweir"
    module: Path | None = None
    manager: Mapping[str, object] = field(default_factory=dict)
    """More fields of Envoy's HttpConnectionManager."""

    def all_clusters(self) -> list[Cluster]:
        return [*(route.cluster for route in self.routes), *self.clusters]

    def config(self, port: int, access_log: Path) -> Config:
        router = {"name": "router", "typed_config": typed("extensions.filters.http.router.v3.Router")}
        routes = [route.config() for route in self.routes]
        manager = typed(
            "extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
            stat_prefix="ingress",
            use_remote_address=True,
            http_protocol_options=_HTTP1,
            http2_protocol_options=_HTTP2,
            upgrade_configs=[{"upgrade_type": "websocket"}],
            route_config={"virtual_hosts": [{"name": self.virtual_host, "domains": ["*"], "routes": routes}]},
            http_filters=[*self.before, *self._filter(), *self.after, router],
            access_log=[_access_log(access_log)],
        )
        return typed(
            "config.listener.v3.Listener",
            name=str(port),
            address=address(port, self.host),
            per_connection_buffer_limit_bytes=BUFFER_LIMIT,
            filter_chains=[{"filters": [{"name": "http", "typed_config": {**manager, **self.manager}}]}],
        )

    def _filter(self) -> list[Config]:
        if self.plan is None:
            return []
        code = {"local": {"filename": str(self.module or programs.built("tokenweir.wasm"))}}
        plugin = {
            "name": "tokenweir",
            "vm_config": {"vm_id": self.vm_id, "runtime": "envoy.wasm.runtime.v8", "code": code},
            "configuration": {"@type": "type.googleapis.com/google.protobuf.StringValue", "value": self.plan},
        }
        wasm = typed("extensions.filters.http.wasm.v3.Wasm", config=plugin)
        return [{"name": "tokenweir", "typed_config": wasm}]


def _access_log(path: Path) -> Config:
    line = {
        "exchange": f"%REQ({EXCHANGE_HEADER})%",
        "status": "%RESPONSE_CODE%",
        "details": "%RESPONSE_CODE_DETAILS%",
        "route": "%ROUTE_NAME%",
        "usage": "%FILTER_STATE(wasm.tokenweir.usage:PLAIN)%",
    }
    log = "extensions.access_loggers.file.v3.FileAccessLog"
    return {"name": "file", "typed_config": typed(log, path=str(path), log_format={"json_format": line})}
