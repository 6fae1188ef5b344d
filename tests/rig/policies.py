"""Small policies of the three kinds. Each gets a name of its own, so no two tests share a counter."""

from collections.abc import Mapping, Sequence
from typing import Any

from tests.rig import llm
from tests.rig.gateway import TENANT_HEADER, unique

Resource = dict[str, Any]

AI_GATEWAY = "aigateway.envoyproxy.io"
GATEWAY_API = "gateway.networking.k8s.io"
GATEWAY = {"group": GATEWAY_API, "kind": "Gateway", "name": "gateway"}
EACH_TENANT = {"headers": [{"name": TENANT_HEADER, "type": "Distinct"}]}
TENANT = f'request.headers["{TENANT_HEADER}"]'
AMPLE = 1_000_000_000


def resource(api_version: str, kind: str, spec: Mapping[str, object], name: str | None = None) -> Resource:
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": name or unique("p")}, "spec": spec}


def annotated(policy: Resource, **annotations: str) -> Resource:
    """With `tokenweir/` annotations: `bucket_mode="all"`."""
    named = {f"tokenweir/{name.replace('_', '-')}": value for name, value in annotations.items()}
    return policy | {"metadata": policy["metadata"] | {"annotations": named}}


def full_name(policy: Resource) -> str:
    """What stats, usage records and the admin API call a policy."""
    return f"{policy['kind']}/default/{policy['metadata']['name']}"


def header(name: str, value: str, **fields: object) -> Resource:
    """A client selector on one header."""
    return {"headers": [{"name": name, "value": value, **fields}]}


def http_route(name: str, **fields: object) -> Resource:
    """A reference to an HTTPRoute."""
    return {"group": GATEWAY_API, "kind": "HTTPRoute", "name": name, **fields}


def bucket(limit: int, *selectors: Resource, duration: str = "1h", **fields: object) -> Resource:
    """One of a QuotaPolicy's bucket rules."""
    return {"clientSelectors": list(selectors), "quota": {"limit": limit, "duration": duration}, **fields}


def model_quota(
    *buckets: Resource, model: str = llm.MODEL, default: int | None = None, cost: str | None = None
) -> Resource:
    """One of a QuotaPolicy's perModelQuotas."""
    quota: Resource = {"bucketRules": list(buckets)} if buckets else {}
    if default is not None:
        quota["defaultBucket"] = {"limit": default, "duration": "1h"}
    if cost:
        quota["costExpression"] = cost
    return {"modelName": model, "quota": quota}


def quota_policy(
    *models: Resource, backends: Sequence[str] = ("backend",), name: str | None = None, **spec: object
) -> Resource:
    targets = [{"group": AI_GATEWAY, "kind": "AIServiceBackend", "name": backend} for backend in backends]
    spec = {"targetRefs": targets, **({"perModelQuotas": list(models)} if models else {}), **spec}
    return resource(f"{AI_GATEWAY}/v1alpha1", "QuotaPolicy", spec, name)


def budget(limit: int, duration: str = "1h", cost: str | None = None, name: str | None = None) -> Resource:
    """So many tokens of the usual model for each tenant. Its verdict needs the request's body."""
    return quota_policy(model_quota(bucket(limit, EACH_TENANT, duration=duration), cost=cost), name=name)


def ai_route(name: str, *rules: Resource, costs: Sequence[Resource] = ()) -> Resource:
    spec: Resource = {"parentRefs": [GATEWAY], "rules": list(rules) or [ai_rule({"name": "backend"})]}
    if costs:
        spec["llmRequestCosts"] = list(costs)
    return resource(f"{AI_GATEWAY}/v1beta1", "AIGatewayRoute", spec, name)


def ai_rule(*backends: Resource, model: str | None = None) -> Resource:
    matches = {"matches": [header("x-ai-eg-model", model, type="Exact")]} if model else {}
    return {**matches, "backendRefs": list(backends)}


def traffic_rule(
    limit: int, *selectors: Resource, unit: str = "Year", tokens: str | None = None, **fields: object
) -> Resource:
    """Counts requests, or only the llmRequestCosts entry `tokens`. No test runs into a year's end."""
    rule: Resource = {"limit": {"requests": limit, "unit": unit}}
    if selectors:
        rule["clientSelectors"] = list(selectors)
    if tokens:
        response = {"from": "Metadata", "metadata": {"namespace": "io.envoy.ai_gateway", "key": tokens}}
        rule["cost"] = {"request": {"from": "Number", "number": 0}, "response": response}
    return rule | fields


def traffic_policy(*rules: Resource, target: Mapping[str, object] = GATEWAY) -> Resource:
    spec = {"targetRefs": [dict(target)], "rateLimit": {"global": {"rules": list(rules)}}}
    return resource("gateway.envoyproxy.io/v1alpha1", "BackendTrafficPolicy", spec)


def token_limit(
    limit: int, *when: str, window: str = "1h", counters: Sequence[str] = (), **fields: object
) -> Resource:
    """One of a TokenRateLimitPolicy's limits."""
    entry: Resource = {"rates": [{"limit": limit, "window": window}], **fields}
    if when:
        entry["when"] = [{"predicate": predicate} for predicate in when]
    if counters:
        entry["counters"] = [{"expression": expression} for expression in counters]
    return entry


def token_policy(target: Mapping[str, object] = GATEWAY, **spec: object) -> Resource:
    return resource("kuadrant.io/v1alpha1", "TokenRateLimitPolicy", {"targetRef": dict(target), **spec})


def blanket(limit: int) -> Resource:
    """So many tokens of any model for each tenant. Its verdict needs only the request's headers."""
    return token_policy(limits={"tokens": token_limit(limit, counters=[TENANT])})
