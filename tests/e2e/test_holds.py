"""Holds keep a budget under concurrency, and never outlive their request."""

import time

import pytest

from tests.rig import client, llm, load, policies, wait
from tests.rig.gateway import unique
from tests.rig.policies import budget, full_name, token_limit, token_policy
from tests.rig.script import Gate, Reply, Reset
from tests.rig.stack import Store

CAPPED = llm.prompt(max_tokens=100)
LONG_HOLDS = ["--reserve", "--hold-ttl", "1h"]


def in_flight(gateway, tokens=0, **request):
    """An admitted request that the upstream answers when the gate is opened."""
    gate, reply = Gate(), llm.costing(tokens)
    reply.before = [gate]
    exchange = gateway.start(reply, **request)
    gate.wait_for_arrival()
    return exchange, gate


def held_for(gateway, **request):
    """What one request holds, on a counter with nothing spent."""
    exchange, gate = in_flight(gateway, **request)
    held = gateway.used(tenant=request.get("tenant"))
    gate.open()
    assert exchange.finish().status == 200
    return held


def test_without_holds_parallel_requests_all_pass(stack, store):
    gateway = stack.serve([budget(1000)], store=store)
    assert {exchange.status for exchange in load.burst([gateway], 64, 105, body=CAPPED)} == {200}


@pytest.mark.parametrize("where", ["local", "quota-service", "two-envoys"])
def test_64_requests_at_once_overshoot_by_at_most_one(stack, where):
    policy = [budget(1000)]
    gateways = (
        stack.fleet(policy, "--reserve")
        if where == "two-envoys"
        else [stack.serve(policy, "--reserve", store=where)]
    )
    statuses = [exchange.status for exchange in load.burst(gateways, 64, 105, body=CAPPED)]
    assert set(statuses) == {200, 429}
    assert 700 <= statuses.count(200) * 105 <= 1000 + 105


def test_the_annotation_turns_holds_on(stack, store):
    gateway = stack.serve([policies.annotated(budget(100), reserve="true")], store=store)
    statuses = [exchange.status for exchange in load.burst([gateway], 10, 100, body=CAPPED)]
    assert statuses.count(200) == 1


def test_a_refusal_by_holds_says_so_and_asks_for_a_short_wait(stack, store):
    gateway = stack.serve([budget(100)], *LONG_HOLDS, store=store)
    before = gateway.envoy.stats()
    exchange, gate = in_flight(gateway, 10, body=CAPPED)
    refused = gateway.call()
    assert (refused.status, refused.record["verdict"]) == (429, "held")
    assert "in flight" in refused.response.json()["error"]["message"]
    assert int(refused.headers["retry-after"]) <= 5
    assert "x-should-retry" not in refused.headers
    gate.open()
    assert exchange.finish().headers["x-ratelimit-remaining"] == "100"
    assert exchange.log
    stats = gateway.envoy.stats() - before
    assert (stats["holds_placed"], stats["holds_released"], stats["requests;verdict=held"]) == (1, 1, 1)
    assert gateway.used() == 10


def test_a_lone_caller_is_never_refused_while_budget_remains(stack, store):
    gateway = stack.serve([budget(3000)], *LONG_HOLDS, store=store)
    assert gateway.statuses(31, 100, body=llm.prompt(max_tokens=10**15)) == [200] * 30 + [429]


@pytest.fixture(scope="module", params=["local", "quota-service"])
def output_only(request, module_stack):
    flags = [*LONG_HOLDS, "--default-output-tokens", 700]
    return module_stack.serve([budget(10**6, cost="output_tokens")], *flags, store=request.param)


@pytest.mark.parametrize(
    ("path", "fields", "held"),
    [
        (llm.CHAT, {"max_tokens": 50}, 50),
        (llm.CHAT, {"max_completion_tokens": 50, "n": 3}, 150),
        ("/v1/responses", {"max_output_tokens": 60}, 60),
        ("/v1beta/models/gpt-4:generateContent", {"generationConfig": {"maxOutputTokens": 70}}, 70),
        ("/model/gpt-4/converse", {"inferenceConfig": {"maxTokens": 80}}, 80),
        ("/api/chat", {"options": {"num_predict": 90}}, 90),
        (llm.CHAT, {}, 700),
        (llm.CHAT, {"max_tokens": -1}, 700),
        (llm.CHAT, {"max_tokens": [1]}, 700),
        (llm.CHAT, {"max_tokens": 50, "n": 0}, 50),
        (llm.CHAT, {"max_tokens": 2**63, "n": 2**63}, 10**6),
        (llm.CHAT, {"max_tokens": 10**30}, 10**6),
    ],
    ids=str,
)
def test_the_hold_is_the_cost_of_the_requests_cap(output_only, path, fields, held):
    tenant = unique()
    assert held_for(output_only, path=path, body=llm.prompt(**fields), tenant=tenant) == held
    wait.reaches(lambda: output_only.used(tenant=tenant), 0)


def test_the_hold_includes_the_prompt(stack):
    gateway = stack.serve([budget(10**6)], "--reserve")
    assert (
        700
        <= held_for(gateway, body=llm.prompt(text="The lazy dog sleeps all day. " * 140, max_tokens=1))
        <= 1400
    )


def test_holds_show_in_the_admin_api(stack):
    gateway = stack.serve([policy := budget(1000, cost="output_tokens")], *LONG_HOLDS, store="quota-service")

    def counters():
        return [(row["used"], row["held"]) for row in stack.service.counters(full_name(policy))]

    exchange, gate = in_flight(gateway, 30, body=CAPPED)
    assert counters() == [(0, 100)]
    gate.open()
    exchange.finish()
    wait.reaches(counters, [(20, 0)])


def test_a_hundred_failures_leave_nothing_held(stack, store):
    gateway = stack.serve([budget(10**6)], *LONG_HOLDS, store=store)
    failures = [
        llm.document({"error": {}}, 500),
        Reply(before=[Reset()]),
        Reply(status=400, sized=True),
        llm.costing(0),
    ]
    for reply in failures * 25:
        gateway.call(reply, body=CAPPED)
    wait.reaches(gateway.used, 0)


def test_a_client_that_leaves_pays_an_estimate_and_not_its_hold(stack, store):
    gateway = stack.serve([budget(10**6)], *LONG_HOLDS, store=store)
    exchange, gate = in_flight(gateway, body=llm.prompt(max_tokens=50_000))
    exchange.connection.hang_up()
    assert exchange.costs[0] < 50_000
    wait.reaches(gateway.used, exchange.costs[0])
    gate.open()


def test_a_refusal_by_another_limit_leaves_nothing_held(stack, store):
    blocked = token_limit(1, 'request.headers["x-tenant-id"] == "blocked"')
    gateway = stack.serve(
        [token_policy(limits={"all": token_limit(10**6), "blocked": blocked})], *LONG_HOLDS, store=store
    )
    assert gateway.statuses(5, 1, tenant="blocked") == [200, 429, 429, 429, 429]
    wait.reaches(lambda: gateway.used(tenant="alice"), 1)


def test_spend_is_not_inflated_by_the_holds_that_it_replaced(stack, store):
    gateway = stack.serve([budget(2000)], *LONG_HOLDS, store=store)
    assert {exchange.status for exchange in load.burst([gateway], 11, 100, body=CAPPED)} == {200}
    assert gateway.call(1).status == 200
    wait.rests_at(gateway.used, 1101)


@pytest.mark.parametrize("ending", ["timeout", "client-leaves"])
def test_an_admission_that_is_applied_late_leaves_nothing_held(stack, ending):
    store = Store("quota-service", stack.service.port, timeout="1s" if ending == "timeout" else "30s")
    gateway = stack.serve([policy := budget(10**6)], *LONG_HOLDS, "--on-failure", "deny", store=store)
    wait.reaches(lambda: gateway.call(7).status, 200)
    with stack.service.frozen():
        for _ in range(3):
            exchange = gateway.start(body=CAPPED)
            if ending == "timeout":
                assert exchange.finish().status == 503
            else:
                wait.until(lambda id=exchange.id: stack.upstream.received(id), "the request's start")
                exchange.connection.hang_up()
                assert exchange.log
    wait.rests_at(
        lambda: [(row["used"], row["held"]) for row in stack.service.counters(full_name(policy))],
        [(7, 0)],
        quiet=1,
    )


def test_a_verdict_that_comes_after_an_early_answer_leaves_nothing_held(stack):
    gateway = stack.serve([budget(10**6)], *LONG_HOLDS, store="quota-service")
    gate = Gate()
    reply = llm.stream([llm.usage_event(10, 20), llm.DONE, gate])
    reply.early = True
    with stack.service.frozen():
        exchange = gateway.start(reply, body=CAPPED, framing=client.CHUNKED)
        exchange.connection.read_for(0.3)
    exchange.connection.read_for(0.5)
    gate.open()
    exchange.finish()
    wait.rests_at(gateway.used, sum(exchange.costs))


def test_a_long_stream_keeps_its_hold(stack, store):
    gateway = stack.serve([budget(1000, cost="output_tokens")], "--reserve", "--hold-ttl", "3s", store=store)
    exchange, gate = in_flight(gateway, body=CAPPED)
    time.sleep(5)
    assert gateway.used() == 100
    gate.open()
    exchange.finish()


def test_the_holds_of_a_proxy_that_dies_expire(stack):
    policy, flags = [budget(100)], ["--reserve", "--hold-ttl", "3s"]
    survivor = stack.serve(policy, *flags, store="quota-service")
    doomed = stack.serve(policy, *flags, store=survivor.store, envoy=stack.quiet_envoy())
    exchange, gate = in_flight(doomed, body=CAPPED)
    assert survivor.call(0).status == 429
    doomed.envoy.kill()
    wait.reaches(lambda: survivor.call(0).status, 200)
    gate.open()
    exchange.finish()


def test_kuadrants_reservation_works_as_written(stack, store):
    fixed = token_limit(10_000, 'request.headers["x-tenant-id"] == "fixed"', reservation={"amount": 400})
    reservation = {"amount": 'uint(requestBodyJSON("/max_tokens")) * 2u', "ttl": 'duration("4s")'}
    computed = token_limit(10_000, 'request.headers["x-tenant-id"] == "computed"', reservation=reservation)
    gateway = stack.serve([token_policy(limits={"fixed": fixed, "computed": computed})], store=store)
    assert held_for(gateway, tenant="fixed") == 400

    exchange, gate = in_flight(gateway, 30, tenant="computed", body=CAPPED)
    assert gateway.used(tenant="computed", body=CAPPED) == 200
    wait.reaches(lambda: gateway.used(tenant="computed", body=CAPPED), 0)
    gate.open()
    exchange.finish()
    wait.reaches(lambda: gateway.used(tenant="computed", body=CAPPED), 30)
