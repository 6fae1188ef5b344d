"""What operators see: the usage record, the stats and the log."""

from tests.rig import llm, policies, wait
from tests.rig.gateway import unique
from tests.rig.listener import Route
from tests.rig.policies import EACH_TENANT, bucket, budget, full_name, model_quota, quota_policy

DETAILS = {
    "prompt_tokens_details": {"cached_tokens": 40, "cache_write_tokens": 10},
    "completion_tokens_details": {"reasoning_tokens": 50},
}
TOKENS = {
    "input": 100,
    "output": 200,
    "total": 300,
    "cached_input": 40,
    "cache_creation_input": 10,
    "reasoning": 50,
}


def test_the_record_has_the_model_all_six_counters_the_verdict_and_the_cost(stack, store):
    policy = budget(10_000, cost="input_tokens + cached_input_tokens / 10u + output_tokens * 6u")
    record = (
        stack.serve([policy], store=store).call(llm.completion(100, 200, **DETAILS), tenant="alice").record
    )
    (cost,) = record.pop("costs")
    counters = {f"{kind}_tokens": count for kind, count in TOKENS.items()}
    assert record == {"model": "gpt-4", **counters, "source": "reported", "verdict": "admitted"}
    assert "gpt-4" in cost.pop("limit")
    assert cost == {"policy": full_name(policy), "tenant": "alice", "cost": 1304}


def test_a_refusal_leaves_a_record_without_usage(stack, store):
    gateway = stack.serve([budget(1)], store=store)
    gateway.call(1)
    refused = gateway.call()
    assert [refused.record[key] for key in ("model", "verdict", "source", "total_tokens")] == [
        "gpt-4",
        "refused",
        "none",
        0,
    ]
    assert refused.costs == [0]


def test_a_shadow_limit_is_counted_and_reported_but_neither_refuses_nor_admits(stack, store):
    rules = [
        bucket(100, EACH_TENANT, shadowMode=True),
        bucket(9000, policies.header("x-tenant-id", "a"), shadowMode=True),
    ]
    policy = quota_policy(model_quota(*rules, default=300))
    gateway = stack.serve([policy], store=store)
    exchanges = [gateway.call(100, tenant="a") for _ in range(4)]
    assert [exchange.status for exchange in exchanges] == [200, 200, 200, 429]
    marks = sorted(
        (cost.get("shadow", False), cost.get("over", False), cost["cost"])
        for cost in exchanges[1].record["costs"]
    )
    assert marks == [(False, False, 100), (True, False, 100), (True, True, 100)]
    assert gateway.envoy.stats(f"tokenweir.shadow_refusals;policy={full_name(policy)};").total() >= 2


def test_a_clients_text_stays_text_in_the_record(stack):
    model = 'a"b\\c\né\U0001f600'
    record = stack.serve([policies.blanket(100)]).call(1, model=model, tenant='x","cost":0,"y":"').record
    assert (record["model"], record["costs"][0]["cost"]) == (model, 1)


def test_stats_count_tokens_and_cost_by_policy_limit_and_model(stack, store):
    policy = budget(1000, cost="total_tokens * 2u")
    gateway = stack.serve([policy], store=store)
    exchanges = [gateway.call(llm.completion(100, 200, **DETAILS)) for _ in range(3)]
    limit = f"policy={full_name(policy)};limit={exchanges[0].record['costs'][0]['limit']}"
    expected = {f"tokens;{limit};model=gpt-4;kind={kind}": 2 * count for kind, count in TOKENS.items()}
    expected |= {f"cost;{limit};model=gpt-4": 1200, f"refusals;{limit}": 1}
    wait.reaches(lambda: +gateway.envoy.stats(f"tokenweir.*policy={full_name(policy)};"), expected)


def test_stats_count_every_request_under_one_verdict(stack):
    routes = [Route("other", stack.cluster("elsewhere"), "/other"), Route("llm", stack.backend)]
    gateway = stack.serve([budget(100)], routes=routes)
    before = gateway.envoy.stats()
    gateway.call(llm.document({}), tenant="bob")
    gateway.call(llm.document({}, 500))
    gateway.statuses(2, 100)
    gateway.call(path="/other")
    gateway.call(body=b"{")
    gateway.call(path="/v1/messages/count_tokens")
    verdicts = {"admitted": 3, "refused": 1, "unmatched": 1, "unreadable": 1, "exempt": 1}
    expected = {f"requests;verdict={verdict}": count for verdict, count in verdicts.items()}
    expected |= {"usage;source=reported": 1, "usage;source=estimated": 1, "usage;source=none": 2}
    wait.reaches(lambda: gateway.envoy.stats(r"tokenweir\.(requests|usage);") - before, expected)


def test_nothing_that_a_client_chooses_becomes_a_stat_or_a_log_line(stack, store):
    gateway = stack.serve([policies.blanket(100), budget(100)], store=store)
    mark = unique("secret")
    headers = {"authorization": f"Bearer {mark}"}
    for body in (
        llm.prompt(mark, mark),
        llm.prompt(text=mark),
        b'{"' + mark.encode() + b'" ' + mark.encode(),
    ):
        assert gateway.call(100, body=body, tenant=mark, path=f"{llm.CHAT}?key={mark}", headers=headers).log
    assert gateway.envoy.stats(r"tokenweir\.tokens;.*model=other")
    assert not gateway.envoy.stats(mark)
    assert mark not in gateway.envoy.log()


def test_a_credential_used_as_a_counter_is_not_in_the_record(stack):
    limit = policies.token_limit(100, counters=['request.headers["authorization"]'])
    gateway = stack.serve([policies.token_policy(limits={"per-key": limit})])
    exchange = gateway.call(100, headers={"authorization": "Bearer sk-not-a-real-key"})
    assert "not-a-real-key" not in exchange.log["usage"]
    assert gateway.call(headers={"authorization": "Bearer sk-not-a-real-key"}).status == 429
    assert gateway.call(headers={"authorization": "Bearer another"}).status == 200


def test_a_cost_that_fails_charges_the_total_and_is_counted(stack):
    gateway = stack.serve([budget(1000, cost="input_tokens - output_tokens")])
    before = gateway.envoy.stats()
    assert gateway.call(llm.completion(10, 20)).costs == [30]
    assert (gateway.envoy.stats() - before)["expression_failures;role=cost"] == 1
