"""Two Envoys share one budget, on each remote store."""

import re

import pytest

from tests.rig import client, compiler, filters, llm, load, policies, wait
from tests.rig.gateway import Gateway, unique
from tests.rig.listener import Listener, Route
from tests.rig.policies import EACH_TENANT, bucket, model_quota, quota_policy
from tests.rig.script import Gate, Reply, cut
from tests.rig.stack import PEERS, Store
from tests.rig.stores import QuotaService, Redis

each_store = pytest.mark.parametrize("kind", ["quota-service", *PEERS])
STREAM = [llm.delta("Hello."), llm.usage_event(100, 200), llm.DONE]


def budget(limit):
    """Its window is a year: a third-party server's is fixed, and must not end during a test."""
    costs = [{"metadataKey": "total", "type": "TotalToken"}]
    rule = policies.traffic_rule(
        limit, EACH_TENANT, policies.header("x-ai-eg-model", llm.MODEL), tokens="total"
    )
    return [policies.ai_route("llm", costs=costs), policies.traffic_policy(rule)]


def alternate(fleet, count, reply, **request):
    return [fleet[turn % 2].call(reply, **request).status for turn in range(count)]


@each_store
def test_back_to_back_requests_always_find_the_last_one_charged(stack, kind):
    fleet = stack.fleet(budget(900), store=kind)
    large = llm.completion(100, 200, "word " * 40_000)
    in_trailers = Reply([large.body], trailers={"x-end": "1"})
    replies = [
        llm.costing(300),
        llm.stream(STREAM),
        large,
        Reply(cut(large.body, 1000, pause=0.002)),
        in_trailers,
    ]
    for reply in replies:
        for framing in [client.CONTENT_LENGTH, client.HTTP2] * 2:
            request = {"tenant": unique(), "framing": framing}
            exchanges = [fleet[turn % 2].call(reply, **request) for turn in range(4)]
            assert [exchange.status for exchange in exchanges] == [200, 200, 200, 429]
            assert all(exchange.response.body == reply.body for exchange in exchanges[:3])


@each_store
def test_a_client_that_stops_at_done_finds_its_stream_charged(stack, kind):
    first, second = stack.fleet(budget(300), store=kind)
    for _ in range(5):
        tenant, linger = unique(), Gate()
        exchange = first.start(llm.stream([*STREAM, linger]), tenant=tenant, body=llm.prompt(stream=True))
        exchange.connection.read_past(llm.DONE)
        assert second.call(tenant=tenant).status == 429
        linger.open()
        assert exchange.finish().response.complete


@each_store
def test_the_edges_of_a_budget(stack, kind):
    fleet = stack.fleet(budget(900), store=kind)
    assert alternate(fleet, 6, 0, tenant="free") + alternate(fleet, 1, 899, tenant="free") == [200] * 7
    assert alternate(fleet, 2, 1, tenant="free") == [200, 429]
    assert alternate(fleet, 2, 5000, tenant="overshoot") == [200, 429]
    assert alternate(fleet, 2, 900) == [200, 429]
    assert alternate(fleet, 2, 900, tenant="overshoot", model="other") == [200, 200]
    refusal = fleet[0].call(tenant="overshoot")
    assert int(refusal.headers["retry-after"]) >= 1
    assert "BackendTrafficPolicy" in refusal.response.json()["error"]["message"]


@each_store
def test_a_quota_policy_with_a_cost_expression(stack, kind):
    policy = policies.budget(1000, "1d", cost="input_tokens + output_tokens * 2u")
    fleet = stack.fleet([policy], store=kind)
    assert alternate(fleet, 3, 300, tenant="alice") == [200, 200, 429]
    assert alternate(fleet, 1, 300, tenant="bob") == [200]


@each_store
def test_the_tighter_of_two_limits_is_enforced(stack, kind):
    own = policies.token_limit(3000, window="24h", counters=[policies.TENANT])
    fleet = stack.fleet(
        [policies.token_policy(limits={"own": own, "all": policies.token_limit(100, window="24h")})],
        store=kind,
    )
    assert [gateway.call(100, tenant=unique()).status for gateway in fleet] == [200, 429]


@each_store
def test_tenants_whose_names_run_together_stay_apart(stack, kind):
    selector = {"headers": [{"name": name, "type": "Distinct"} for name in ("x-a", "x-b")]}
    fleet = stack.fleet([quota_policy(model_quota(bucket(100, selector, duration="1d")))], store=kind)
    for first, second in [("a_b", "c"), ("a", "b_c"), ("a'", '"\\'), ("*", "é")]:
        assert alternate(fleet, 2, 100, headers={"x-a": first, "x-b": second}) == [200, 429]


@each_store
def test_requests_are_counted(stack, kind):
    fleet = stack.fleet([policies.traffic_policy(policies.traffic_rule(3))], store=kind)
    assert alternate(fleet, 5, 300) == [200, 200, 200, 429, 429]


@each_store
def test_a_charge_survives_the_client_leaving(stack, kind):
    first, second = stack.fleet(budget(300), store=kind)
    gate = Gate()
    exchange = first.start(llm.stream([llm.delta("word " * 1000), gate]))
    with exchange.connection as connection:
        connection.read_past(b'"finish_reason"')
    wait.reaches(lambda: second.call(0).status, 429)
    gate.open()


@pytest.mark.parametrize("kind", PEERS)
@pytest.mark.parametrize(("on_failure", "status"), [("allow", 200), ("deny", 503)])
def test_a_server_that_does_not_know_the_limit_is_reported(stack, kind, on_failure, status):
    elsewhere = stack.store(kind, budget(900))
    store = Store(kind, elsewhere.clusters[0].port)
    before = stack.envoy.stats()
    gateway = stack.serve(policy := budget(900), "--on-failure", on_failure, store=store)

    def outcome():
        exchange = gateway.call(1)
        return exchange.status, exchange.record["verdict"]

    # Limitador admits what it does not know, so the filter learns of it only from a probe of its own.
    wait.reaches(outcome, (status, "failed_open" if status == 200 else "failed_closed"))
    wait.until(lambda: (stack.envoy.stats() - before)["store_failures;cause=unknown_limit"], "the stat")
    wait.until(lambda: policies.full_name(policy[1]) in stack.envoy.log(), "the log to name the policy")


def test_the_service_counts_in_memory_without_redis(stack):
    service = stack.own(QuotaService(stack.folder))
    fleet = stack.fleet([policies.budget(900)], store=Store("quota-service", service.port))
    assert alternate(fleet, 4, 300) == [200, 200, 200, 429]


def test_a_request_makes_one_call_on_its_way_in_and_charges_go_in_batches(stack):
    limits = {f"limit-{number}": policies.token_limit(policies.AMPLE + number) for number in range(5)}
    service = stack.own(QuotaService(stack.folder))
    gateway = stack.serve(
        [policy := policies.token_policy(limits=limits)], store=Store("quota-service", service.port)
    )
    assert {exchange.status for exchange in load.burst([gateway], 64, 3)} == {200}
    wait.rests_at(lambda: [row["used"] for row in service.counters(policies.full_name(policy))], [192] * 5)
    assert service.metric("quota_service_calls_total", method="admit") == 64
    assert service.metric("quota_service_calls_total", method="settle") < 64


def test_an_operator_can_read_reset_and_grant(stack):
    gateway = stack.serve([policy := policies.budget(300)], store="quota-service")
    alice = {"policy": policies.full_name(policy), "tenant": "alice"}
    assert gateway.statuses(2, 300, tenant="alice") == [200, 429]
    assert [(row["tenant"], row["used"]) for row in stack.service.counters(alice["policy"])] == [
        ("alice", 300)
    ]
    stack.service.admin("/v1/grant", alice | {"tokens": 600})
    assert gateway.statuses(3, 300, tenant="alice") == [200, 200, 429]
    stack.service.admin("/v1/reset", alice)
    assert gateway.call(300, tenant="alice").status == 200


def test_every_key_in_redis_expires_and_repeated_requests_add_none(stack):
    redis = stack.own(Redis(stack.folder))
    service = stack.own(QuotaService(stack.folder, redis.url, "--redis-timeout", "30s"))
    gateway = stack.serve([policies.budget(900)], store=Store("quota-service", service.port))

    def keyspace():
        return re.search(r"keys=(\d+),expires=(\d+)", redis.ask("INFO keyspace")).groups()

    assert gateway.statuses(4, 300) == [200, 200, 200, 429]
    keys, expiring = keyspace()
    assert keys == expiring
    assert gateway.statuses(50, 300) == [429] * 50
    assert int(keyspace()[0]) <= int(keys)


def test_envoys_own_rate_limit_filter_can_use_the_service(stack):
    (cluster,) = Store("quota-service", stack.service.port).clusters
    by_tenant = {"request_headers": {"header_name": "x-tenant-id", "descriptor_key": "tenant"}}
    override = {"dynamic_metadata": {"metadata_key": {"key": "tests", "path": [{"key": "limit"}]}}}
    unlimited = {"actions": [{"generic_key": {"descriptor_value": "no-limit"}}]}
    route = Route(
        "llm", stack.backend, action={"rate_limits": [{"actions": [by_tenant], "limit": override}, unlimited]}
    )
    limit = filters.set_metadata("tests", {"limit": {"requests_per_unit": 3, "unit": "YEAR"}})
    listener = Listener(None, [route], [cluster], before=[limit, filters.ratelimit(cluster, unique())])
    fleet = [
        stack.own(Gateway(envoy, stack.upstream, listener)) for envoy in (stack.envoy, stack.second_envoy)
    ]
    assert alternate(fleet, 4, 1, tenant="alice") == [200, 200, 200, 429]
    assert fleet[0].call(tenant="bob").headers["x-ratelimit-remaining"] == "2"


@pytest.mark.parametrize("kind", PEERS)
def test_holds_on_a_store_without_them_are_a_compile_error(kind):
    with pytest.raises(compiler.CompileError, match="hold"):
        compiler.run("compile", [policies.budget(900)], "--store", kind, "--reserve")
