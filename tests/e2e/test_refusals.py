"""What a client is told: the 429 in each API's shape, and the rate limit headers."""

import re

import pytest

from tests.rig import client, llm, policies, wait
from tests.rig.policies import budget, token_limit, token_policy
from tests.rig.script import Reply

HEADERS = [
    f"x-ratelimit-{name}{form}" for name in ("limit", "remaining", "reset") for form in ("", "-tokens")
]


@pytest.fixture(scope="module")
def spent(module_stack):
    gateway = module_stack.serve([token_policy(limits={"team-budget": token_limit(100)})])
    assert gateway.call(100).status == 200
    return gateway


def refusal(gateway, path):
    exchange = gateway.call(path=path)
    assert (exchange.status, exchange.headers["content-type"]) == (429, "application/json")
    return exchange


@pytest.mark.parametrize("path", [llm.CHAT, "/v1/responses", "/v1/embeddings", "/some/other/api"])
def test_the_default_shape_is_openais(spent, path):
    error = refusal(spent, path).response.json()["error"]
    assert "team-budget" in error["message"]
    assert error.keys() == {"message", "type", "param", "code"}
    assert error["code"] == "rate_limit_exceeded"


def test_anthropics_shape(spent):
    body = refusal(spent, "/v1/messages").response.json()
    assert (body["type"], body["error"]["type"]) == ("error", "rate_limit_error")
    assert "team-budget" in body["error"]["message"]


def test_geminis_shape(spent):
    error = refusal(spent, "/v1beta/models/gemini-2.5-flash:generateContent").response.json()["error"]
    assert (error["code"], error["status"]) == (429, "RESOURCE_EXHAUSTED")
    assert "team-budget" in error["message"]


def test_bedrocks_shape(spent):
    exchange = refusal(spent, "/model/amazon.nova-lite-v1%3A0/converse")
    assert exchange.headers["x-amzn-errortype"] == "ThrottlingException"
    assert "team-budget" in exchange.response.json()["message"]


@pytest.mark.parametrize(("path", "field"), [("/v2/chat", "message"), ("/api/chat", "error")])
def test_coheres_and_ollamas_shapes(spent, path, field):
    assert "team-budget" in refusal(spent, path).response.json()[field]


@pytest.mark.parametrize("framing", client.FRAMINGS, ids=str)
def test_a_refused_stream_is_a_whole_429_and_not_a_cut_connection(spent, framing):
    response = spent.call(body=llm.prompt(stream=True), framing=framing).response
    assert (response.status, response.complete) == (429, True)
    assert "error" in response.json()


def test_a_limit_with_an_awkward_name_is_called_the_same_in_the_error_and_the_record(stack):
    name = 'the "big" one\\ é'
    exchange = stack.serve([token_policy(limits={name: token_limit(0)})]).call()
    called = exchange.record["costs"][0]["limit"]
    assert re.fullmatch("the.+big.+one.+é", called)
    assert called in exchange.response.json()["error"]["message"]


def test_a_wait_past_a_minute_tells_sdks_not_to_retry(stack, store):
    gateway = stack.serve([budget(100)], store=store)
    gateway.call(100)
    headers = gateway.call().headers
    assert 3500 < int(headers["retry-after"]) <= 3660
    assert headers["x-should-retry"] == "false"
    assert (headers["x-ratelimit-limit"], headers["x-ratelimit-remaining"]) == ("100", "0")


def test_a_short_wait_lets_sdks_retry(stack, store):
    gateway = stack.serve([token_policy(limits={"a": token_limit(100, window="50s")})], store=store)
    gateway.call(100)
    headers = gateway.call().headers
    assert 1 <= int(headers["retry-after"]) <= 51
    assert "x-should-retry" not in headers


def test_headers_are_as_of_admission(stack, store):
    gateway = stack.serve([budget(900)], store=store)
    responses = [gateway.call(300).headers for _ in range(4)]
    for form in ("", "-tokens"):
        assert [headers["x-ratelimit-limit" + form] for headers in responses] == ["900"] * 4
        assert [headers["x-ratelimit-remaining" + form] for headers in responses] == [
            "900",
            "600",
            "300",
            "0",
        ]
    assert 3500 < int(responses[1]["x-ratelimit-reset"]) <= 3660
    assert re.fullmatch(r"(1h\d+|5\d)m\d+s", responses[1]["x-ratelimit-reset-tokens"])


def test_headers_describe_the_limit_that_binds(stack, store):
    limits = {"own": token_limit(500, counters=[policies.TENANT]), "all": token_limit(700)}
    gateway = stack.serve([token_policy(limits=limits)], store=store)
    assert gateway.call(400, tenant="alice").headers["x-ratelimit-limit"] == "500"

    def seen_by_bob():
        headers = gateway.call(0, tenant="bob").headers
        return headers["x-ratelimit-limit"], headers["x-ratelimit-remaining"]

    wait.reaches(seen_by_bob, ("700", "300"))


def test_headers_replace_the_providers_own_and_come_with_its_errors_too(stack):
    theirs = {"x-ratelimit-limit-tokens": "2000000", "x-ratelimit-limit-requests": "60"}
    headers = stack.serve([budget(900)]).call(Reply([b"{}"], 500, theirs)).headers
    assert headers.keys() >= set(HEADERS)
    assert (headers["x-ratelimit-limit-tokens"], headers["x-ratelimit-limit-requests"]) == ("900", "60")


def test_headers_can_be_switched_off(stack):
    gateway = stack.serve([budget(100)], "--no-rate-limit-headers")
    served, refused = gateway.call(100), gateway.call(100)
    assert (served.status, refused.status) == (200, 429)
    assert not set(HEADERS) & {*served.headers, *refused.headers}
    assert "retry-after" in refused.headers


def test_a_shadow_limit_sends_no_headers(stack):
    shadow = policies.bucket(100, policies.EACH_TENANT, shadowMode=True)
    exchange = stack.serve([policies.quota_policy(policies.model_quota(shadow))]).call(100, tenant="alice")
    assert exchange.costs == [100]
    assert not set(HEADERS) & exchange.headers.keys()
