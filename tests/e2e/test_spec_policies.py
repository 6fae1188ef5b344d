"""The policies that each kind's own documentation shows do what it says of them."""

import time

import pytest

from tests.rig import filters, llm, programs
from tests.rig.listener import Route

FOLDER = programs.ROOT / "tests/policies/spec"
ISSUER = filters.Issuer()
REFUSED = None
TURBO = {"model": "gpt-3.5-turbo"}
CACHED = llm.completion(1000, 200, prompt_tokens_details={"cached_tokens": 559})
OTHER_ROUTE = {"path": "/other" + llm.CHAT}


def tenant(name):
    return {"tenant": name}


def user(name, **request):
    return {"headers": {"x-user-id": name}, **request}


def identity(userid, **claims):
    return {"headers": ISSUER.bearer(userid=userid, **claims)}


def spends(limit, request):
    """A caller has exactly so many tokens, under one limit."""
    return [(request, limit - 1, [limit - 1]), (request, 1, [1]), (request, 1, REFUSED)]


def is_unlimited(request):
    return [(request, 10**7, [])] * 2


def per_model():
    return [*spends(1000, user("a")), *spends(5000, user("a", **TURBO)), *spends(1000, user("b"))]


PREMIUM = tenant("premium-tenant")
MINE = {"model": "my-llm"}

# For each file, its calls: the request, the reply or its tokens, and the cost under each limit.
CALLS = {
    "walkthrough": [
        *[(tenant("alice"), 300, [300])] * 3,
        (tenant("alice"), 300, REFUSED),
        (tenant("bob"), 300, [300]),
    ],
    "quota-route-override": spends(10_000, {"model": "anything"}),
    "quota-per-model": [*spends(10_000, {}), *spends(100_000, TURBO), *is_unlimited({"model": "other"})],
    "quota-precedence": spends(1000, {}),
    "quota-cost-expression": [
        ({}, CACHED, [2255]),
        ({}, llm.completion(0, 8000), [48_000]),
        ({}, 1, REFUSED),
    ],
    "quota-fractional-weight": [({}, CACHED, [55])],
    "quota-premium-tenant": [
        (PREMIUM, 10_000, [10_000] * 2),
        (tenant("other"), 1, REFUSED),
        (PREMIUM, 40_000, [40_000] * 2),
        (PREMIUM, 1, REFUSED),
    ],
    "quota-distinct": [*spends(5000, tenant("a")), *spends(5000, tenant("b"))],
    "quota-shadow": [(tenant("a"), 5000, [5000])] * 3,
    "quota-service-wide": [({}, 6000, [6000]), (TURBO, 4000, [4000]), ({"model": "other"}, 1, REFUSED)],
    "quota-full": [
        (tenant("a"), llm.completion(0, 1000), [6000] * 2),
        (tenant("a"), llm.completion(4000, 0), [4000] * 2),
        (tenant("b"), 1, REFUSED),
        (PREMIUM, llm.completion(50_000, 0), [50_000] * 3),
        (PREMIUM, 1, REFUSED),
        *spends(100_000, TURBO),
    ],
    "usage-per-model": per_model(),
    "usage-without-route": per_model(),
    "usage-custom-cost": [(user("a"), llm.completion(200, 600), [1000]), (user("a"), 1, REFUSED)],
    "usage-input-and-output": [
        (user("a"), llm.completion(1000, 1), [1, 1000]),
        (user("a"), 1, REFUSED),
        (user("b"), llm.completion(999, 499), [499, 999]),
        (user("b"), llm.completion(0, 1), [0, 1]),
        (user("b"), 1, REFUSED),
    ],
    "identity-per-user": [
        *spends(200_000, user("alice", **MINE)),
        *spends(200_000, user("bob", **MINE)),
        *spends(200_000, MINE),
        *is_unlimited(user("alice", **MINE, **OTHER_ROUTE)),
    ],
    "identity-weighted": [
        (user("a", **MINE), llm.completion(50_000, 50_000), [200_000]),
        (user("a", **MINE), 1, REFUSED),
    ],
    "token-one-model": [
        *spends(100_000, identity("a")),
        *spends(100_000, identity("b")),
        *is_unlimited(identity("a") | TURBO),
    ],
    "token-groups": [
        *spends(20_000, identity("a", groups="beta,free")),
        *is_unlimited(identity("b", groups="freelance")),
    ],
    "token-windows": [({}, 999, [999] * 3), ({}, 1, [1] * 3), ({}, 1, REFUSED)],
    "token-tiers": [
        *spends(10_000, identity("a", subscription="free")),
        *spends(100_000, identity("b", subscription="pro")),
    ],
    "token-model-classes": [
        *spends(50_000, identity("a")),
        (identity("a") | {"model": "claude-3-opus"}, 1, REFUSED),
        *spends(200_000, identity("a") | TURBO),
        *is_unlimited(identity("a") | OTHER_ROUTE),
    ],
    "token-defaults": [*spends(5000, identity("a")), *spends(1000, identity("a") | OTHER_ROUTE)],
    "token-org-override": [
        *spends(10_000_000, identity("a", org_id="acme")),
        (identity("b", org_id="acme") | OTHER_ROUTE, 1, REFUSED),
        (identity("c", org_id="other"), 1, [1]),
    ],
}
ROUTES = {"quota": "default/my-route", "usage": "default/llm-route", "identity": "maas/llm-route"}


def wait_out_the_end_of_the_hour():
    """Some of these windows are fixed hours."""
    if (left := 3600 - time.time() % 3600) < 30:
        time.sleep(left + 1)


@pytest.mark.parametrize("name", sorted({path.stem for path in FOLDER.glob("*.yaml")} | CALLS.keys()))
def test_a_documented_policy_does_what_its_page_says(stack, name):
    backend = stack.cluster("my-backend")
    route = ROUTES.get(name.split("-")[0], "default/chat-api")
    routes = [
        Route("httproute/default/other/rule/0/match/0/*", backend, "/other"),
        Route(f"httproute/{route}/rule/0/match/0/*", backend),
    ]
    gateway = stack.serve(FOLDER / f"{name}.yaml", routes=routes, before=[ISSUER.jwt_authn()])
    wait_out_the_end_of_the_hour()
    for number, (request, reply, costs) in enumerate(CALLS[name]):
        exchange = gateway.call(reply, **request)
        assert exchange.status == (429 if costs is REFUSED else 200), f"call {number}"
        if costs is not REFUSED:
            assert (exchange.costs if exchange.record else []) == costs, f"call {number}"
