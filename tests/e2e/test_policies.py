"""What each policy kind means, on the points where users of other limiters have been surprised."""

import datetime

import pytest

from tests.rig import compiler, filters, llm, policies, wait
from tests.rig.gateway import unique
from tests.rig.listener import Route
from tests.rig.policies import (
    EACH_TENANT,
    ai_route,
    annotated,
    bucket,
    header,
    http_route,
    model_quota,
    quota_policy,
    token_limit,
    token_policy,
    traffic_policy,
    traffic_rule,
)

TOTAL = [{"metadataKey": "total", "type": "TotalToken"}]


@pytest.fixture
def two_routes(stack):
    return [
        Route(f"httproute/default/{name}/rule/0/match/0/*", stack.backend, headers={"x-route": name})
        for name in "ab"
    ]


def on_routes(gateway, names, tokens=100):
    return [gateway.call(tokens, headers={"x-route": name}).status for name in names]


def priced_route(name, costs):
    rule = policies.ai_rule({"name": "backend"}) | {"matches": [header("x-route", name)]}
    return ai_route(name, rule, costs=costs)


def test_shared_mode_charges_every_bucket_and_admits_while_any_has_room(stack, store):
    gateway = stack.serve([quota_policy(model_quota(bucket(100, EACH_TENANT), default=150))], store=store)
    assert gateway.call(120, tenant="alice").costs == [120, 120]
    assert gateway.statuses(2, 30, tenant="alice") == [200, 429]
    assert gateway.statuses(2, 100, tenant="bob") == [200, 429]
    assert gateway.call().status == 429


def test_bucket_mode_all_makes_a_tenants_limit_bite(stack, store):
    policy = annotated(quota_policy(model_quota(bucket(100, EACH_TENANT), default=150)), bucket_mode="all")
    gateway = stack.serve([policy], store=store)
    assert gateway.statuses(2, 120, tenant="alice") == [200, 429]
    assert gateway.statuses(2, 30, tenant="bob") == [200, 429]


def test_the_service_quota_caps_all_models_together(stack, store):
    policy = quota_policy(model_quota(default=900), serviceQuota={"quota": {"limit": 200, "duration": "1h"}})
    gateway = stack.serve([policy], store=store)
    assert [gateway.call(100, model=model).status for model in ("gpt-4", "other", "gpt-4", "third")] == [
        200,
        200,
        429,
        429,
    ]


def test_the_policy_that_sorts_first_wins_a_model(stack):
    first, second = sorted([unique(), unique()])
    resources = [
        quota_policy(model_quota(default=100), name=second),
        quota_policy(model_quota(default=200), name=first),
    ]
    assert stack.serve(resources).statuses(3, 100) == [200, 200, 429]


SELECTORS = {
    "header": (header("X-Plan", "free"), {"headers": {"x-plan": "free"}}, {"headers": {"x-plan": "Free"}}),
    "whole-regex": (
        header("x-plan", "fr.e", type="RegularExpression"),
        {"headers": {"x-plan": "free"}},
        {"headers": {"x-plan": "freeze"}},
    ),
    "inverted-header": (header("x-plan", "gold", invert=True), {}, {"headers": {"x-plan": "gold"}}),
    "method": ({"methods": [{"value": "PUT"}]}, {"method": "PUT", "body": llm.prompt()}, {}),
    "path-prefix": (
        {"path": {"value": "/team"}},
        {"path": "/team" + llm.CHAT},
        {"path": "/teams" + llm.CHAT},
    ),
    "exact-path": (
        {"path": {"type": "Exact", "value": llm.CHAT}},
        {"path": llm.CHAT + "?a=1"},
        {"path": "/v1/embeddings"},
    ),
    "query": (
        {"queryParams": [{"name": "team", "value": "a b"}]},
        {"path": llm.CHAT + "?x=1&team=a%20b"},
        {"path": llm.CHAT + "?team=a"},
    ),
    "network": ({"sourceCIDR": {"value": "127.0.1.0/24"}}, {"source": "127.0.1.7"}, {}),
}


@pytest.mark.parametrize("selector", SELECTORS)
@pytest.mark.parametrize("kind", ["quota", "traffic"])
def test_a_selector_limits_what_it_matches_and_nothing_else(stack, kind, selector):
    condition, inside, outside = SELECTORS[selector]
    policy = (
        quota_policy(model_quota(bucket(1, condition)))
        if kind == "quota"
        else traffic_policy(traffic_rule(1, condition))
    )
    gateway = stack.serve([policy])
    assert gateway.statuses(2, 1, **outside) == [200, 200]
    assert gateway.statuses(2, 1, **inside) == [200, 429]
    assert gateway.call(1, **outside).status == 200


def test_a_monthly_budget_ends_with_the_calendar_month(stack, store):
    gateway = stack.serve([traffic_policy(traffic_rule(1, unit="Month"))], store=store)
    gateway.call(1)
    now = datetime.datetime.now(datetime.UTC)
    first = datetime.datetime(now.year + now.month // 12, now.month % 12 + 1, 1, tzinfo=datetime.UTC)
    assert int(gateway.call().headers["retry-after"]) == pytest.approx((first - now).total_seconds(), abs=60)


def test_an_annotation_gives_a_quota_a_month(stack, store):
    gateway = stack.serve([annotated(policies.budget(100), duration="30d")], store=store)
    gateway.call(100)
    assert 30 * 86400 - 60 <= int(gateway.call().headers["retry-after"]) <= 30.5 * 86400


def test_a_fractional_cost_rounds_to_the_nearest_whole(stack):
    gateway = stack.serve([policies.budget(1000, cost="input_tokens * 4.0 / 1000000")])
    assert [gateway.call(llm.completion(tokens, 0)).costs for tokens in (100_000, 700_000)] == [[0], [3]]


def test_each_route_prices_a_key_by_its_own_formula(stack, two_routes):
    free = [{"metadataKey": "total", "type": "CEL", "cel": "0"}]
    resources = [
        priced_route("a", free),
        priced_route("b", TOTAL),
        traffic_policy(traffic_rule(100, tokens="total")),
    ]
    assert on_routes(stack.serve(resources, routes=two_routes), "aabb") == [200, 200, 200, 429]


@pytest.mark.parametrize(("shared", "expected"), [(True, [200, 429, 429]), (False, [200, 200, 429])])
def test_a_shared_rule_keeps_its_cost_and_spans_routes(stack, two_routes, shared, expected):
    rule = traffic_rule(500, tokens="total", shared=shared)
    resources = [priced_route("a", TOTAL), priced_route("b", TOTAL), traffic_policy(rule)]
    assert on_routes(stack.serve(resources, routes=two_routes), "aba", 500) == expected


def test_a_request_costs_one_unless_the_rule_says_otherwise(stack, store):
    rule = traffic_rule(1000, tokens="total")
    del rule["cost"]["request"]
    gateway = stack.serve([ai_route("llm", costs=TOTAL), traffic_policy(rule)], store=store)
    assert gateway.call(300).costs == [301]
    wait.reaches(gateway.used, 301)


@pytest.mark.parametrize(
    ("kind", "cost"),
    [
        ("InputToken", 100),
        ("OutputToken", 200),
        ("TotalToken", 300),
        ("CachedInputToken", 40),
        ("CacheCreationInputToken", 10),
        ("ReasoningToken", 50),
    ],
)
def test_each_type_of_request_cost(stack, kind, cost):
    resources = [
        ai_route("llm", costs=[{"metadataKey": "key", "type": kind}]),
        traffic_policy(traffic_rule(900, tokens="key")),
    ]
    details = {"cached_tokens": 40, "cache_write_tokens": 10}
    reply = llm.completion(
        100, 200, prompt_tokens_details=details, completion_tokens_details={"reasoning_tokens": 50}
    )
    assert stack.serve(resources).call(reply).costs == [cost]


def test_input_and_output_have_separate_limits(stack, store):
    costs = [{"metadataKey": "in", "type": "InputToken"}, {"metadataKey": "out", "type": "OutputToken"}]
    rules = [traffic_rule(1000, EACH_TENANT, tokens="in"), traffic_rule(100, EACH_TENANT, tokens="out")]
    gateway = stack.serve([ai_route("llm", costs=costs), traffic_policy(*rules)], store=store)
    assert gateway.statuses(3, llm.completion(500, 1), tenant="reader") == [200, 200, 429]
    assert gateway.statuses(2, llm.completion(1, 100), tenant="writer") == [200, 429]


def test_a_cost_that_another_filter_writes_to_metadata(stack, store):
    price = filters.lua("""function envoy_on_response(handle)
        handle:body()
        handle:streamInfo():dynamicMetadata():set("billing", "price", 500)
      end""")
    cost = {
        "request": {"from": "Number", "number": 0},
        "response": {"from": "Metadata", "metadata": {"namespace": "billing", "key": "price"}},
    }
    gateway = stack.serve([traffic_policy(traffic_rule(9000, cost=cost))], store=store, before=[price])
    exchange = gateway.call(1)
    assert exchange.costs == [500]
    wait.reaches(lambda: int(gateway.call(1).headers["x-ratelimit-remaining"]) <= 8500, True)


def test_metadata_gives_each_tenant_a_limit_of_its_own(stack, store):
    allowance = filters.lua("""function envoy_on_request(handle)
        local limit = ({small = 1, large = 3})[handle:headers():get("x-tenant-id")]
        if limit then
          local override = {requests_per_unit = limit, unit = "YEAR"}
          handle:streamInfo():dynamicMetadata():set("plans", "limit", override)
        end
      end""")
    rule = traffic_rule(2, EACH_TENANT)
    rule["limit"]["fromMetadata"] = {"namespace": "plans", "key": "limit"}
    gateway = stack.serve([traffic_policy(rule)], store=store, before=[allowance])
    assert [gateway.statuses(4, 1, tenant=tenant).count(200) for tenant in ("small", "other", "large")] == [
        1,
        2,
        3,
    ]


def test_a_policy_with_84_rules(stack, store):
    rules = [
        traffic_rule(1000 - number, header("x-plan", f"a|b{number}", type="RegularExpression"))
        for number in range(83)
    ]
    gateway = stack.serve([traffic_policy(*rules, traffic_rule(2, header("x-plan", "a")))], store=store)
    assert gateway.call(1, headers={"x-plan": "a"}).costs == [1] * 84
    assert gateway.statuses(2, 1, headers={"x-plan": "a"}) == [200, 429]


def test_a_routes_traffic_policy_replaces_the_gateways(stack, two_routes):
    resources = [traffic_policy(traffic_rule(1)), traffic_policy(traffic_rule(2), target=http_route("a"))]
    assert on_routes(stack.serve(resources, routes=two_routes), "aaabb") == [200, 200, 429, 200, 429]


def test_a_gateway_token_policys_counter_spans_its_routes(stack, two_routes):
    assert on_routes(
        stack.serve([token_policy(limits={"a": token_limit(100)})], routes=two_routes), "ab"
    ) == [200, 429]


@pytest.mark.parametrize(
    ("mode", "strategy", "route_limit", "admitted"),
    [
        ("defaults", "atomic", "other", 3),
        ("defaults", "merge", "same", 3),
        ("defaults", "merge", "other", 2),
        ("overrides", "atomic", "other", 2),
        ("overrides", "merge", "same", 2),
    ],
)
def test_defaults_and_overrides(stack, two_routes, mode, strategy, route_limit, admitted):
    resources = [
        token_policy(**{mode: {"strategy": strategy, "limits": {"same": token_limit(200)}}}),
        token_policy(http_route("a"), limits={route_limit: token_limit(300)}),
    ]
    assert on_routes(stack.serve(resources, routes=two_routes), "aaaa").count(200) == admitted


def test_a_route_cannot_switch_off_an_override(stack, two_routes):
    resources = [
        token_policy(overrides={"strategy": "merge", "limits": {"org": token_limit(100)}}),
        token_policy(http_route("a"), when=[{"predicate": "false"}], limits={"own": token_limit(900)}),
    ]
    assert on_routes(stack.serve(resources, routes=two_routes), "aa") == [200, 429]


def test_predicates_and_counters_read_the_request_and_its_body(stack, store):
    predicate = 'request.url_path.startsWith("/v1/") && requestBodyJSON("/metadata/tier") == "free"'
    gateway = stack.serve(
        [token_policy(limits={"a": token_limit(100, predicate, counters=['requestBodyJSON("user")'])})],
        store=store,
    )

    def statuses(user, tier):
        return gateway.statuses(
            2, 100, body=llm.prompt(text="word " * 20_000, metadata={"tier": tier}, user=user)
        )

    assert statuses("alice", "free") == statuses("bob", "free") == [200, 429]
    assert statuses("alice", "gold") == [200, 200]


def test_a_request_must_pass_every_kind_and_one_budget_covers_every_api(stack, store):
    resources = [policies.budget(500), policies.blanket(300), traffic_policy(traffic_rule(2, EACH_TENANT))]
    gateway = stack.serve(resources, store=store)
    assert gateway.call(200, tenant="a").costs == [1, 200, 200]
    assert gateway.call(100, tenant="a", path="/v1/messages").status == 200
    assert gateway.call(tenant="a").status == 429
    assert gateway.statuses(2, 300, tenant="b") == [200, 429]
    assert gateway.statuses(3, 1, tenant="c") == [200, 200, 429]


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        (token_limit(1, 'responseBodyJSON("/model") == "a"'), "responseBodyJSON"),
        (token_limit(1, counters=["unknown.path"]), "unknown"),
    ],
)
def test_what_could_never_be_enforced_does_not_reach_envoy(limit, cause):
    with pytest.raises(compiler.CompileError, match=cause):
        compiler.run("compile", [token_policy(limits={"a": limit})])
