"""The gateways that are compared. Each is an Envoy of its own, and a way to read its counters."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Self, TypeVar
from urllib.parse import urlencode

from bench import rivals
from bench.servers import CheapUpstream, LimitadorOnRedis, Processor, Proxy
from bench.workloads import HEADER, TOKENS, WORKLOADS
from tests.rig import client, compiler, llm, policies, programs
from tests.rig.compiler import Policies
from tests.rig.gateway import TENANT_HEADER, unique
from tests.rig.listener import Cluster, Listener, Route
from tests.rig.process import Process
from tests.rig.stack import Store
from tests.rig.stores import Limitador, QuotaService, Ratelimit, Redis

T = TypeVar("T")
Used = dict[str, int]
"""What each tenant's counter holds."""

CEILING = 4_000_000_000
"""Never reached, and within the 32 bits of Envoy's rate limit protocol."""

NANODOLLARS = 15_000_000
"""What a reply's 100 and 200 tokens cost at gpt-4's $30 and $60 for a million."""

TIMEOUT = "10s"
"""A check that times out is cheaper than one that is answered, so none may."""

NEEDS = {
    "bare": (),
    "floor": (),
    "native": (),
    "protocol-manager": (),
    "ext-proc": ("AIGW_EXTPROC_BIN",),
    "local": (),
    "quota-service": (),
    "disk": (),
    "dollars": (),
    "envoy-ratelimit": ("RATELIMIT_BIN",),
    "limitador": ("LIMITADOR_BIN",),
    "peer": ("PEER_WASM", "LIMITADOR_BIN"),
}
"""The variants, and the environment variables that each needs."""


def missing(name: str) -> list[str]:
    """The variables that a variant needs and does not have."""
    return [variable for variable in NEEDS[name] if not os.environ.get(variable)]


def budget() -> Policies:
    """A day's tokens of one model for each tenant, so that the verdict needs the request's body."""
    return [policies.budget(CEILING, "1d", name="bench")]


def budget_in_dollars(own_models: int = 0) -> Policies:
    """The same with the built-in prices and a history, and so many entries of our own before them."""
    limits = [{"name": "monthly", "usd": 1_000_000, "every": "month"}]
    spec = {"per": [{"header": TENANT_HEADER}], "models": [llm.MODEL], "limits": limits}
    own = [{"match": f"own-{n}-*", "input": 1, "output": 1} for n in range(own_models)]
    prices = [policies.resource("tokenweir/v1", "Prices", {"models": own})] if own else []
    return [policies.resource("tokenweir/v1", "Budget", spec), *prices]


def budget_by_query() -> Policies:
    """The tenant is the query string, since h2load can vary nothing else between requests."""
    limit = policies.token_limit(CEILING, window="1d", counters=["request.query"])
    return [policies.token_policy(limits={"tokens": limit})]


def tenant_headers(tenant: str) -> dict[str, str]:
    """The peer's config reads the second."""
    return {TENANT_HEADER: tenant, "x-user-id": tenant}


@dataclass(frozen=True)
class Variant:
    """A gateway under test."""

    name: str
    envoy: Proxy
    used: Callable[[Collection[str]], Used] | None = None
    """Reads these tenants' counters. None where nothing counts."""
    servers: Mapping[str, Process] = field(default_factory=dict)
    """The store's processes, by role."""
    is_tokenweir: bool = False
    cost: int = TOKENS
    """What one request adds to its counter."""
    uncharged: Counter[str] = field(default_factory=Counter)
    """How many requests of each workload a peer module did not charge."""
    plan: str = ""


class Lab:
    """Starts variants in front of one upstream. All that use Redis use the same one."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._shared = self._scope = contextlib.ExitStack()
        self.upstream = self.own(CheapUpstream(folder))
        self.backend = Cluster("backend", self.upstream.port)
        self._first_routes: list[Route] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._shared.close()

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Stops the variants that are started inside it."""
        outer = self._scope
        try:
            with contextlib.ExitStack() as self._scope:
                yield
        finally:
            self._scope = outer

    @contextlib.contextmanager
    def with_route(self, route: Route) -> Iterator[None]:
        """The variants that are started inside it try this route first."""
        self._first_routes = [route]
        try:
            yield
        finally:
            self._first_routes = []

    def own(self, server: contextlib.AbstractContextManager[T]) -> T:
        return self._scope.enter_context(server)

    @functools.cached_property
    def redis(self) -> Redis:
        return self._shared.enter_context(Redis(self.folder))

    @functools.cached_property
    def service(self) -> QuotaService:
        service = QuotaService(self.folder, self.redis.url, "--redis-timeout", TIMEOUT)
        return self._shared.enter_context(service)

    def variant(self, name: str) -> Variant:
        """One of NEEDS."""
        if name == "bare":
            return Variant(name, self._proxy(Listener(None, [Route("llm", self.backend)])))
        if name == "floor":
            module = programs.built("bench/floor.wasm")
            return Variant(name, self._proxy(Listener("", [Route("llm", self.backend)], module=module)))
        if name in ("native", "protocol-manager", "ext-proc"):
            return self.on_ratelimit_filter(name)
        if name == "dollars":
            return self.in_dollars("quota-service")
        return self._peer() if name == "peer" else self.tokenweir(name)

    def in_dollars(self, kind: str, own_models: int = 0) -> Variant:
        variant = self.tokenweir(kind, budget_in_dollars(own_models), name="dollars")
        used = functools.partial(_used_by_balance, variant.envoy)
        return dataclasses.replace(variant, used=used, cost=NANODOLLARS)

    def tokenweir(
        self,
        kind: str,
        resources: Policies | None = None,
        *,
        name: str = "",
        flags: Sequence[str] = (),
        route: str = "llm",
        limitador_on_redis: bool = False,
    ) -> Variant:
        """Tokenweir on a store, by default with the usual budget and settings."""
        resources, domain = resources or budget(), unique("d")
        server = self._server(kind, resources, domain, limitador_on_redis)
        protocol = "quota-service" if kind == "disk" else kind
        store = Store(protocol, server.port if server else None, TIMEOUT, domain)
        plan = store.plan(resources, *flags)
        envoy = self._proxy(Listener(plan, [Route(route, self.backend)], store.clusters))
        servers: dict[str, Process] = {"server": server} if server else {}
        if kind in ("quota-service", "envoy-ratelimit") or (kind == "limitador" and limitador_on_redis):
            servers["redis"] = self.redis
        if isinstance(server, Limitador):
            used = functools.partial(limitador_used, server, domain, CEILING)
        elif isinstance(server, QuotaService) and "--reserve" in flags:
            # The headers would also count the holds of earlier probes.
            used = functools.partial(service_used, server, json.loads(plan)["limits"][0]["policy"])
        else:
            used = functools.partial(_used_by_headers, envoy)
        return Variant(name or kind, envoy, used, servers, is_tokenweir=True, plan=plan)

    def _server(
        self, kind: str, resources: Policies, domain: str, limitador_on_redis: bool
    ) -> QuotaService | Ratelimit | Limitador | None:
        if kind in ("local", "quota-service"):
            return None if kind == "local" else self.service
        if kind == "disk":
            return self.own(QuotaService(self.folder, None, "--data", self.folder / domain))
        config = compiler.run("store-config", resources, "--store", kind, "--domain", domain)
        binary = program(NEEDS[kind][0])
        if kind == "envoy-ratelimit":
            return self.own(Ratelimit(self.folder, binary, config, self.redis))
        if limitador_on_redis:
            return self.own(LimitadorOnRedis(self.folder, binary, config, self.redis))
        return self.own(Limitador(self.folder, binary, config))

    def on_ratelimit_filter(self, name: str, by_query: bool = False) -> Variant:
        """A rival that reads the usage, and has Envoy's ratelimit filter report it to quota-service."""
        domain, store = unique("d"), Cluster("store", self.service.port, http2=True)
        servers: dict[str, Process] = {"server": self.service, "redis": self.redis}
        if name == "ext-proc":
            binary = program(NEEDS[name][0])
            servers["processor"] = processor = self.own(
                Processor(self.folder, binary, rivals.PROCESSOR_CONFIG)
            )
            listener = rivals.ai_gateway(self.upstream.port, processor.socket, store, domain, CEILING)
        elif name == "protocol-manager":
            listener = rivals.protocol_manager(self.backend, store, domain, CEILING)
        else:
            listener = rivals.native_chain(self.backend, store, domain, CEILING, by_query)
        used = functools.partial(service_used, self.service, f"RateLimit/{domain}")
        return Variant(name, self._proxy(listener), used, servers)

    def _peer(self) -> Variant:
        configs = programs.shared_folder() / "peers"
        config = Path(os.environ.get("PEER_CONFIG") or configs / "wasm-shim.json").read_text()
        limits = (configs / "limitador-limits.yaml").read_text()
        server = self.own(Limitador(self.folder, program("LIMITADOR_BIN"), limits))
        store, module = Cluster("limitador", server.port, http2=True), Path(os.environ["PEER_WASM"])
        envoy = self._proxy(rivals.peer_module(self.backend, store, module.resolve(), config))
        (limit,) = client.fetch(server.http_port, "/limits/bench").json()
        used = functools.partial(limitador_used, server, "bench", limit["max_value"])
        return Variant("peer", envoy, used, {"server": server})

    def _proxy(self, listener: Listener) -> Proxy:
        routes = [*self._first_routes, *listener.routes]
        return self.own(Proxy(self.folder, dataclasses.replace(listener, routes=routes)))


def program(variable: str) -> Path:
    """The third-party server that an environment variable names."""
    if found := programs.from_environment(variable):
        return found
    raise programs.MissingProgram(f"set {variable} to the server's path")


def service_used(service: QuotaService, policy: str, tenants: Collection[str]) -> Used:
    """From the admin API, which does not find a policy that nothing has touched."""
    response = client.fetch(service.admin_port, f"/v1/counters?{urlencode({'policy': policy})}")
    rows = [] if response.status == 404 else service.counters(policy)
    return _of(tenants, [(row["tenant"], row["used"]) for row in rows])


def limitador_used(server: Limitador, namespace: str, ceiling: int, tenants: Collection[str]) -> Used:
    """From Limitador's HTTP API."""
    rows = client.fetch(server.http_port, f"/counters/{namespace}").json()
    return _of(
        tenants, [("".join(row["set_variables"].values()), ceiling - row["remaining"]) for row in rows]
    )


def _of(tenants: Collection[str], counters: Sequence[tuple[str, int]]) -> Used:
    """A counter's key may have other parts before the tenant, and has a query string only as its hash."""
    names = {tenant: (tenant, hashlib.sha256(f"t={tenant}".encode()).hexdigest()[:32]) for tenant in tenants}
    return {tenant: sum(used for key, used in counters if key.endswith(names[tenant])) for tenant in tenants}


def _used_by_balance(envoy: Proxy, tenants: Collection[str]) -> Used:
    def used(tenant: str) -> int:
        (limit,) = client.fetch(envoy.port, "/tokenweir/balance", None, tenant_headers(tenant)).json()[
            "limits"
        ]
        return int(Decimal(limit["used"]) * 10**9)

    return {tenant: used(tenant) for tenant in tenants}


def _used_by_headers(envoy: Proxy, tenants: Collection[str]) -> Used:
    """A request that costs nothing gets the store's own figure back in its headers."""
    probe = WORKLOADS["probe"]

    def used(tenant: str) -> int:
        headers = tenant_headers(tenant) | {HEADER: probe.name}
        answer = client.fetch(envoy.port, f"{probe.path}?t={tenant}", probe.request, headers).headers
        return int(answer["x-ratelimit-limit-tokens"]) - int(answer["x-ratelimit-remaining-tokens"])

    return {tenant: used(tenant) for tenant in tenants}
