"""A busy worker sends its admits on a gRPC stream, and nothing that a user sees changes."""

import collections
import contextlib
import os
from pathlib import Path

import pytest

from tests.rig import policies, wait
from tests.rig.load import Load, burst
from tests.rig.policies import AMPLE, budget, full_name
from tests.rig.stack import Store
from tests.rig.stores import QuotaService, Redis

LARGE = 100_000_000
"""Far from a limit, charges go in batches, so that nearly all other calls would be admits."""


def admits(service):
    return service.metric("quota_service_verdicts_total", verdict="admitted")


def calls(gateway):
    name = gateway.store.clusters[0].name
    return sum(gateway.envoy.stats(rf"^cluster\.{name}\.upstream_rq_total$").values())


def usage(exchange):
    return exchange.response.json()["usage"]["total_tokens"]


def wait_until_piping(load, gateway, service):
    def has_fewer_calls_than_admits():
        before = calls(gateway), admits(service)
        load.let_pass(100)
        return calls(gateway) - before[0] < 0.7 * (admits(service) - before[1])

    wait.until(has_fewer_calls_than_admits, "admits to share a stream")


def assert_all_counted(load, service, policy):
    spent = collections.Counter()
    for exchange in load.exchanges:
        if exchange.status == 200:
            spent[exchange.received.headers["x-tenant-id"]] += usage(exchange)

    def counters():
        return {row["tenant"]: row["used"] + row["held"] for row in service.counters(full_name(policy))}

    wait.rests_at(counters, spent, quiet=1)


def steady_load(gateway):
    return Load(lambda n: gateway.call(n % 97 + 1, tenant=f"t{n % 5}"))


@pytest.mark.parametrize("envoy", ["envoy", "oldest_envoy"])
def test_verdicts_and_holds_are_exact_on_a_stream(stack, envoy):
    limit = policies.traffic_policy(policies.traffic_rule(AMPLE, policies.EACH_TENANT, shared=True))
    flags = ["--reserve", "--on-failure", "deny"]
    gateway = stack.serve(
        [policy := budget(LARGE), limit], *flags, store="quota-service", envoy=getattr(stack, envoy)
    )
    assert gateway.statuses(2, LARGE, tenant="spent") == [200, 429]
    with steady_load(gateway) as load:
        wait_until_piping(load, gateway, stack.service)
        assert gateway.statuses(20, 1, tenant="spent") == [429] * 20
        assert {exchange.status for exchange in burst([gateway], 20, 5, tenant="burst")} == {200}
    assert {exchange.status for exchange in load.exchanges} == {200}
    expected = LARGE + 20 * 5 + sum(usage(exchange) for exchange in load.exchanges)
    wait.rests_at(
        lambda: sum(row["used"] + row["held"] for row in stack.service.counters(full_name(policy))), expected
    )


@pytest.mark.parametrize(
    ("envoy", "fault"),
    [
        *(("envoy", fault) for fault in ["frozen", "stopped", "reloaded"]),
        *(("oldest_envoy", fault) for fault in ["killed", "reloaded"]),
    ],
)
def test_a_stream_that_breaks_hangs_no_request_and_loses_nothing(stack, envoy, fault):
    service = stack.own(QuotaService(stack.folder, stack.redis.url))
    store = Store("quota-service", service.port, timeout="300ms" if fault == "frozen" else "10s")
    flags = ["--reserve", "--hold-ttl", "1h"]
    gateway = stack.serve([policy := budget(AMPLE)], *flags, store=store, envoy=getattr(stack, envoy))
    with steady_load(gateway) as load:
        wait_until_piping(load, gateway, service)
        with service.frozen() if fault == "frozen" else contextlib.nullcontext():
            if fault == "reloaded":
                gateway.reload(store.plan([budget(AMPLE - 1, name=policy["metadata"]["name"])], *flags))
                gateway.envoy.wait_until_drained()
            elif fault != "frozen":
                service.kill() if fault == "killed" else service.stop()
            load.let_pass(40)
        if fault in ("killed", "stopped"):
            service.restart()
        wait_until_piping(load, gateway, service)
    verdicts = {exchange.record["verdict"] for exchange in load.exchanges}
    assert verdicts == ({"admitted"} if fault == "reloaded" else {"admitted", "failed_open"})
    assert_all_counted(load, service, policy)


@pytest.mark.skipif(
    not os.environ.get("RELEASED_DIST"), reason="NOT TESTED against the last release: set RELEASED_DIST"
)
def test_the_last_release_s_service_which_has_no_streams_gives_every_verdict(stack):
    redis = stack.own(Redis(stack.folder))
    program = Path(os.environ["RELEASED_DIST"]).resolve() / "quota-service"
    service = stack.own(QuotaService(stack.folder, redis.url, program=program))
    gateway = stack.serve([policy := budget(AMPLE)], store=Store("quota-service", service.port))
    with steady_load(gateway) as load:
        load.let_pass(500)
    assert {exchange.record["verdict"] for exchange in load.exchanges} == {"admitted"}
    assert_all_counted(load, service, policy)
