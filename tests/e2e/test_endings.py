"""A request is settled exactly once, however its stream ends."""

import base64

import pytest

from tests.rig import client, llm, policies, wait
from tests.rig.gateway import unique
from tests.rig.script import Gate, Reply, Reset

SENTENCE = "The quick brown fox jumps over the lazy dog. "
STREAMED = llm.prompt(text=SENTENCE * 10, stream=True, stream_options={"include_usage": True})
each_protocol = pytest.mark.parametrize("framing", [client.CONTENT_LENGTH, client.HTTP2], ids=str)


@pytest.fixture(scope="module", params=["local", "quota-service"])
def gateway(request, module_stack):
    return module_stack.serve([policies.budget(policies.AMPLE)], store=request.param)


@pytest.fixture
def tenant():
    return unique()


def charged(exchange, tenant, source):
    """The usage record, once the counter is seen to agree with it."""
    record = exchange.record
    assert record["source"] == source
    assert exchange.costs == [record["total_tokens"]]
    wait.rests_at(lambda: exchange.gateway.used(tenant=tenant), record["total_tokens"], quiet=0.15)
    return record


def leave_after(gateway, events, **request):
    gate = Gate()
    exchange = gateway.start(llm.stream([*events, gate, llm.usage_event(5000, 5000), llm.DONE]), **request)
    with exchange.connection as connection:
        connection.read_past(b"".join(events))
    assert exchange.log
    gate.open()
    return exchange


@each_protocol
def test_a_client_that_leaves_a_stream_pays_for_the_prompt_and_what_it_read(gateway, tenant, framing):
    exchange = leave_after(
        gateway, [llm.delta(SENTENCE * 10)] * 3, body=STREAMED, tenant=tenant, framing=framing
    )
    record = charged(exchange, tenant, "estimated")
    assert 70 <= record["input_tokens"] <= 160
    assert 210 <= record["output_tokens"] <= 480


def test_a_client_that_leaves_pays_at_least_what_was_reported_so_far(gateway, tenant):
    start = llm.event(
        {"type": "message_start", "message": {"usage": {"input_tokens": 9000}}}, "message_start"
    )
    text = llm.event({"type": "content_block_delta", "delta": {"type": "text_delta", "text": SENTENCE * 10}})
    record = charged(
        leave_after(gateway, [start, text], path="/v1/messages", tenant=tenant), tenant, "estimated"
    )
    assert record["input_tokens"] == 9000
    assert record["output_tokens"] >= 70


@pytest.mark.parametrize("usage", [(0, 0), (13, 33)])
def test_a_client_that_leaves_after_the_usage_pays_just_that(gateway, tenant, usage):
    exchange = leave_after(
        gateway, [llm.delta(SENTENCE), llm.usage_event(*usage)], body=STREAMED, tenant=tenant
    )
    assert charged(exchange, tenant, "reported")["total_tokens"] == sum(usage)


@pytest.mark.parametrize("framing", client.FRAMINGS, ids=str)
def test_a_client_that_leaves_before_any_answer_pays_for_the_prompt(gateway, tenant, framing):
    gate = Gate()
    exchange = gateway.start(Reply(before=[gate]), body=STREAMED, tenant=tenant, framing=framing)
    gate.wait_for_arrival()
    exchange.connection.hang_up()
    assert charged(exchange, tenant, "estimated")["input_tokens"] >= 70
    gate.open()


def test_a_client_that_leaves_in_mid_upload_pays_nothing(gateway, tenant):
    with gateway.connect() as connection:
        headers = [("x-exchange", tenant), ("x-tenant-id", tenant), ("content-length", str(len(STREAMED)))]
        connection.begin("POST", llm.CHAT, headers, has_body=True)
        connection.write(STREAMED[:-5])
        wait.until(lambda: gateway.upstream.received(tenant), "the request's start")
    assert gateway.access_log.line(tenant)
    wait.rests_at(lambda: gateway.used(tenant=tenant), 0)


@each_protocol
def test_an_upstream_that_breaks_off_is_charged_an_estimate(gateway, tenant, framing):
    gate = Gate()
    exchange = gateway.start(
        llm.stream([llm.delta(SENTENCE * 10), gate, Reset()]), tenant=tenant, framing=framing
    )
    exchange.connection.read_past(llm.delta(SENTENCE * 10))
    gate.open()
    assert exchange.finish().response.broken
    assert charged(exchange, tenant, "estimated")["output_tokens"] >= 70


@pytest.mark.parametrize(
    "reply",
    [
        llm.document({"error": {"message": "overloaded"}}, 529),
        Reply([b"<html>Bad gateway</html>"], 502, {"content-type": "text/html"}),
        Reply(status=429, sized=True),
        Reply(before=[Reset()]),
    ],
    ids=["json", "html", "empty", "reset-before-headers"],
)
def test_an_error_without_usage_costs_nothing(gateway, tenant, reply):
    exchange = gateway.call(reply, tenant=tenant)
    assert exchange.status >= 400
    assert charged(exchange, tenant, "none")["total_tokens"] == 0


@pytest.mark.parametrize(
    "reply",
    [
        llm.stream([llm.delta("Hel", usage=None), llm.delta("lo.", usage=None), llm.DONE]),
        llm.stream([llm.delta("Hel"), llm.event({"error": {"message": "overloaded"}})]),
        llm.stream([llm.event({"type": "response.completed", "response": {}}, "response.completed")]),
        llm.document({"object": "response", "status": "queued", "background": True, "usage": None}),
        Reply([b"Hello."], headers={"content-type": "text/plain"}),
        Reply(sized=True),
    ],
    ids=["null-usage", "error-in-the-stream", "bare-completed", "background", "plain-text", "empty"],
)
def test_a_success_without_usage_is_charged_an_estimate(gateway, tenant, reply):
    exchange = gateway.call(reply, tenant=tenant, body=STREAMED)
    assert (exchange.status, exchange.response.body, exchange.response.complete) == (200, reply.body, True)
    assert charged(exchange, tenant, "estimated")["total_tokens"] >= 70


def test_usage_that_follows_done_is_still_charged(gateway, tenant):
    gate = Gate()
    exchange = gateway.start(
        llm.stream([llm.delta("a"), llm.DONE, gate, llm.usage_event(900, 100)]), tenant=tenant, body=STREAMED
    )
    exchange.connection.read_past(llm.DONE)
    gate.open()
    assert charged(exchange.finish(), tenant, "reported")["total_tokens"] == 1000


def estimate(gateway, content):
    body = llm.encode({"model": llm.MODEL, "messages": [{"role": "user", "content": content}]})
    return gateway.call(llm.document({}), body=body).record["input_tokens"]


def test_an_image_is_not_estimated_as_text(gateway):
    url = "data:image/png;base64," + base64.b64encode(bytes(range(256)) * 4000).decode()
    assert estimate(gateway, [{"type": "image_url", "image_url": {"url": url}}]) < 5000


def test_chinese_is_not_undercounted(gateway):
    assert estimate(gateway, "今天天气很好我们去公园散步然后回家吃晚饭" * 50) >= 500
