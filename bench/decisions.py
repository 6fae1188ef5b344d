"""Decisions per second of quota-service and of Limitador, called directly over the same Redis."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bench import h2load, measure, report, servers, variants
from bench.h2load import Unsound
from bench.measure import Effort, Sample
from bench.report import Section
from bench.servers import LimitadorOnRedis
from bench.variants import CEILING, Lab
from tests.rig import grpc
from tests.rig.gateway import unique
from tests.rig.grpc import field
from tests.rig.stores import Limitador, QuotaService, Redis

_OURS = "/tokenweir.quota.v1.QuotaService/"
_ENVOYS = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
_KUADRANTS = "/kuadrant.service.ratelimit.v1.RateLimitService/CheckRateLimit"
_HEADERS = {"content-type": "application/grpc", "te": "trailers"}
_PROTOCOL = ("--clients", "4", "--max-concurrent-streams", "16")
_IN_FLIGHT = 64
_FRAME_HEAD = 5
_DAY_UNIT = 4
_TENANT = "alice"


@dataclass(frozen=True)
class Call:
    """One gRPC call, repeated."""

    label: tuple[str, str]
    server: QuotaService | Limitador
    redis: Redis
    path: str
    message: bytes
    tally: Callable[[], float] | None
    """Something that each successful call raises by one."""

    def run(self, folder: Path, count: int) -> Sample:
        tallied = self.tally() if self.tally else 0
        before = servers.cpu_seconds(self.server), servers.cpu_seconds(self.redis)
        run = _send(folder, self.server.port, self.path, self.message, count)
        server = (servers.cpu_seconds(self.server) - before[0]) * 1e6 / count
        redis = (servers.cpu_seconds(self.redis) - before[1]) * 1e6 / count
        # A gRPC error is also HTTP 200, but has no message. Each of these replies has a field or more.
        if run.body_bytes < count * (_FRAME_HEAD + 2) or (self.tally and self.tally() != tallied + count):
            raise Unsound(f"{self.label}: not all of {count} calls were answered and counted")
        resident = servers.resident_bytes(self.server)
        return Sample(0, server, redis, run.rate, run.percentile_ms(0.5), run.percentile_ms(0.99), resident)


def measure_all(lab: Lab, effort: Effort) -> Section:
    calls, notes = _quota_service(lab), []
    if variants.missing("limitador"):
        notes.append("NOT MEASURED: Limitador, which needs LIMITADOR_BIN.")
    else:
        calls += _limitador(lab)
    runs = []
    for call in calls:
        rate = call.run(lab.folder, 50 * _IN_FLIGHT).rate
        runs.append(functools.partial(call.run, lab.folder, max(int(rate * effort.seconds), _IN_FLIGHT)))
    medians = (result.median for result in measure.interleave(runs, effort.rounds))
    rows = (
        [*call.label, f"{m.rate:,.0f}", f"{m.server_cpu:,.1f}", f"{m.redis_cpu:,.1f}", f"{m.p99_ms:,.2f}"]
        for call, m in zip(calls, medians, strict=True)
    )
    header = ["Server", "Call", "Decisions/s", "Server CPU, µs", "Redis CPU, µs", "p99, ms"]
    return Section("\n\n".join([report.table(header, rows, labels=2), *notes]))


def _quota_service(lab: Lab) -> list[Call]:
    service, domain = lab.service, unique("d")
    window = field(3, field(1, 86_400))
    counter = field(1, "0123456789abcdef") + field(2, _TENANT) + window + field(4, "Bench/default/bench")
    stamp = grpc.stamp(1, 1)
    # The check then has a counter to read, as it would in use.
    settle = field(1, domain) + field(2, field(1, counter) + field(2, stamp) + field(3, 300))
    _send(lab.folder, service.port, _OURS + "Settle", settle, _IN_FLIGHT)
    if variants.service_used(service, "Bench/default/bench", [_TENANT]) != {_TENANT: 300}:
        raise Unsound("quota-service did not take the first charge exactly once")
    check = field(4, field(1, counter) + field(2, CEILING))
    admit = field(1, domain) + field(2, bytes(range(16))) + check + field(5, field(1, 0))
    admitted = functools.partial(service.metric, "quota_service_verdicts_total", verdict="admitted")
    hit = _hit(domain, field(2, field(1, CEILING) + field(2, _DAY_UNIT)))

    def hits() -> int:
        return variants.service_used(service, f"RateLimit/{domain}", [_TENANT])[_TENANT]

    return [
        Call(("quota-service", "check: `Admit`"), service, lab.redis, _OURS + "Admit", admit, admitted),
        Call(("quota-service", "check and add: `ShouldRateLimit`"), service, lab.redis, _ENVOYS, hit, hits),
    ]


def _limitador(lab: Lab) -> list[Call]:
    domain = unique("d")
    limit = {"namespace": domain, "max_value": CEILING, "seconds": 86_400, "conditions": []}
    config = json.dumps([limit | {"variables": ["descriptors[0].tenant"]}])
    server = lab.own(LimitadorOnRedis(lab.folder, variants.program("LIMITADOR_BIN"), config, lab.redis))
    hit = _hit(domain)

    def hits() -> int:
        return variants.limitador_used(server, domain, CEILING, [_TENANT])[_TENANT]

    _send(lab.folder, server.port, _ENVOYS, hit, _IN_FLIGHT)
    return [
        Call(("Limitador", "check: `CheckRateLimit`"), server, lab.redis, _KUADRANTS, hit, None),
        Call(("Limitador", "check and add: `ShouldRateLimit`"), server, lab.redis, _ENVOYS, hit, hits),
    ]


def _hit(domain: str, limit: bytes = b"") -> bytes:
    """A RateLimitRequest for one hit."""
    entry = field(1, field(1, "tenant") + field(2, _TENANT))
    return field(1, domain) + field(2, entry + limit) + field(3, 1)


def _send(folder: Path, port: int, path: str, message: bytes, count: int) -> h2load.Run:
    return h2load.post(folder, port, [path], _HEADERS, grpc.frame(message), count, _PROTOCOL)
