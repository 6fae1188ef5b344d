"""Policy changes delivered by xDS."""

import json

import pytest

from tests.rig import llm, policies, programs, wait
from tests.rig.envoy import Rejected
from tests.rig.gateway import unique
from tests.rig.load import Load
from tests.rig.policies import AMPLE, bucket, budget, header, model_quota, quota_policy
from tests.rig.script import Gate


@pytest.fixture(scope="module")
def patient_envoy(module_stack):
    """Gives requests on a replaced listener time to finish."""
    return module_stack.quiet_envoy(drain=120)


def test_changes_under_load_drop_no_request_and_no_count(stack, store, patient_envoy):
    name = unique()
    gateway = stack.serve([budget(AMPLE, name=name)], store=store, envoy=patient_envoy)
    with Load(lambda number: gateway.call(number % 97 + 1)) as load:
        for raised in range(1, 5):
            load.let_pass(60)
            gateway.reload(gateway.store.plan([budget(AMPLE + raised, name=name)]))
        load.let_pass(60)
    assert {exchange.status for exchange in load.exchanges} == {200}
    assert len({exchange.headers["x-ratelimit-limit"] for exchange in load.exchanges}) == 5
    wait.rests_at(
        gateway.used, sum(exchange.response.json()["usage"]["total_tokens"] for exchange in load.exchanges)
    )


def test_a_stream_that_outlives_its_plan_is_charged(stack, store, patient_envoy):
    name, gate = unique(), Gate()
    gateway = stack.serve([budget(10_000, name=name)], "--reserve", store=store, envoy=patient_envoy)
    exchange = gateway.start(llm.stream([llm.delta("a"), gate, llm.usage_event(100, 200), llm.DONE]))
    gate.wait_for_arrival()
    gateway.reload(gateway.store.plan([budget(20_000, name=name)]))
    gate.open()
    assert exchange.finish().response.complete
    wait.rests_at(gateway.used, 300)


def test_a_stream_that_envoy_cuts_at_the_end_of_a_drain_is_charged(stack, store):
    name, gate = unique(), Gate()
    gateway = stack.serve([budget(AMPLE, name=name)], store=store)
    exchange = gateway.start(llm.stream([llm.delta("word " * 100), gate]))
    exchange.connection.read_past(b"finish_reason")
    gateway.reload(gateway.store.plan([budget(AMPLE + 1, name=name)]))
    assert exchange.finish().response.broken
    gate.open()
    assert exchange.costs[0] > 50
    wait.rests_at(gateway.used, exchange.costs[0])


def test_adding_reordering_and_raising_rules_keeps_the_spend(stack, store):
    name = unique()

    def policy(**limits):
        rules = [bucket(limit, header("x-tenant-id", tenant)) for tenant, limit in limits.items()]
        return [quota_policy(model_quota(*rules), name=name)]

    gateway = stack.serve(policy(alice=300, bob=300), store=store)
    assert gateway.statuses(2, 300, tenant="alice") == [200, 429]
    assert gateway.statuses(2, 300, tenant="carol") == [200, 200]
    gateway.reload(gateway.store.plan(policy(carol=300, bob=300, alice=600)))
    wait.reaches(lambda: gateway.used(tenant="bob"), 0)
    assert gateway.statuses(2, 300, tenant="alice") == [200, 429]
    assert gateway.statuses(2, 300, tenant="carol") == [200, 429]


def test_a_new_build_of_the_module_keeps_the_local_counters(stack, tmp_path):
    gateway = stack.serve([budget(600)])
    assert gateway.call(300).status == 200
    custom_section = b"\0\2\1x"
    (module := tmp_path / "next.wasm").write_bytes(
        programs.built("tokenweir.wasm").read_bytes() + custom_section
    )
    gateway.reload(gateway.listener.plan, module)
    gateway.envoy.wait_until_drained()
    assert gateway.statuses(2, 300) == [200, 429]


def edited(change):
    def edit(plan):
        document = json.loads(plan)
        change(document)
        return json.dumps(document)

    return edit


BAD_PLANS = {
    "empty": (lambda plan: "", "plan"),
    "truncated": (lambda plan: plan[:-20], "plan"),
    "newer-version": (edited(lambda plan: plan.update(version=99)), "99"),
    "unknown-field": (edited(lambda plan: plan["limits"][0].update(surge_price=2)), "surge_price"),
    "dangling-limit": (edited(lambda plan: plan.update(limits=[])), "limit"),
}


@pytest.mark.parametrize("fault", BAD_PLANS)
def test_a_bad_plan_is_rejected_with_its_cause_and_the_old_one_keeps_serving(stack, fault):
    gateway = stack.serve([budget(600)])
    assert gateway.call(300).status == 200
    spoil, cause = BAD_PLANS[fault]
    with pytest.raises(Rejected, match=f"wasm log.*{cause}"):
        gateway.reload(spoil(gateway.listener.plan))
    assert gateway.statuses(2, 300) == [200, 429]
    gateway.reload(gateway.store.plan([budget(300)]))
    assert gateway.statuses(2, 300) == [200, 429]


def test_a_plan_survives_sorted_keys_and_numbers_as_doubles(stack):
    gateway = stack.serve([policies.blanket(1)])
    plan = json.loads(gateway.store.plan([budget(900, cost="input_tokens * 3u")]))
    gateway.reload(json.dumps(plan, sort_keys=True).replace(": 900", ": 900.0"))
    assert gateway.statuses(4, 300) == [200, 200, 200, 429]
