"""Responses flow on undelayed and unchanged, and are charged exactly in any framing or encoding."""

import gzip
import json
import time
import zlib

import pytest

from tests.rig import client, llm, policies, wait
from tests.rig.listener import Route
from tests.rig.policies import AMPLE
from tests.rig.script import Gate, Pause, Reply, cut

EVENTS = [llm.delta("Hé"), llm.delta("llo"), llm.usage_event(13, 33), llm.DONE]
ASKING_FOR_USAGE = llm.prompt(stream=True, stream_options={"include_usage": True})


@pytest.fixture(scope="module")
def gateway(module_stack):
    return module_stack.serve([policies.blanket(AMPLE)])


def assert_exact(exchange, reply, total):
    assert (exchange.response.complete, bytes(exchange.response.body)) == (True, reply.body)
    assert (exchange.record["source"], exchange.costs) == ("reported", [total])


def anthropic(start, *deltas):
    events = [llm.event({"type": "message_start", "message": {"usage": start}}, "message_start")]
    events += [llm.event({"type": "message_delta", "usage": usage}, "message_delta") for usage in deltas]
    return llm.stream([*events, llm.event({"type": "message_stop"}, "message_stop")])


def responses(last, **response):
    started = llm.event({"type": "response.created", "response": {"usage": None}}, "response.created")
    text = llm.event({"type": "response.output_text.delta", "delta": "Hello."}, "response.output_text.delta")
    return started + text + llm.event({"type": last, "response": response}, last)


RESPONSES_USAGE = {"input_tokens": 20, "output_tokens": 5, "total_tokens": 25}
CACHED = {"input_tokens": 9, "cache_read_input_tokens": 1, "output_tokens": 0}
LATE = {"input_tokens": 4522, "cache_creation_input_tokens": 4511, "output_tokens": 5}
WRITTEN = {"input_tokens": 3, "cache_creation_input_tokens": 12304, "output_tokens": 550}
GEMINI = {"promptTokenCount": 262960, "cachedContentTokenCount": 257955, "candidatesTokenCount": 1744}
GENERATE = "/v1beta/models/gemini:generateContent"
SHAPES = {
    "cache-tokens-in-both-start-and-delta": ("/v1/messages", anthropic(CACHED, CACHED), 10),
    "input-only-in-the-delta": ("/v1/messages", anthropic({"input_tokens": 0}, LATE), 9038),
    "input-only-in-the-start": ("/v1/messages", anthropic({"input_tokens": 100}, {"output_tokens": 5}), 105),
    "cache-writes": ("/v1/messages", llm.document({"type": "message", "usage": WRITTEN}), 12857),
    "gemini-cache-hits": (GENERATE, llm.document({"usageMetadata": GEMINI}), 264704),
    "native-reply-to-an-openai-path": (llm.CHAT, llm.document({"usageMetadata": GEMINI}), 264704),
    "cumulative-usage-in-every-chunk": (
        llm.CHAT,
        llm.stream([*(llm.delta("a", usage=llm.usage(10, n)) for n in (1, 2, 3)), llm.DONE]),
        13,
    ),
    "a-comment-then-usage-beside-choices": (
        llm.CHAT,
        llm.stream([b": PROCESSING\n\n", llm.delta("a"), llm.delta("", usage=llm.usage(8, 4)), llm.DONE]),
        12,
    ),
    "legacy-completions": (
        "/v1/completions",
        llm.stream([llm.event({"choices": [{"text": "a"}], "usage": None}), llm.usage_event(5, 2), llm.DONE]),
        7,
    ),
    "incomplete-response": (
        "/v1/responses",
        llm.stream([responses("response.incomplete", usage=RESPONSES_USAGE)]),
        25,
    ),
    "completed-response-cut-in-two": (
        "/v1/responses",
        llm.stream(cut(whole := responses("response.completed", usage=RESPONSES_USAGE), len(whole) - 30)),
        25,
    ),
    "a-number-cut-in-two": (llm.CHAT, Reply([b'{"usage":{"total_tokens":1', Pause(), b"23}}"]), 123),
    "usage-that-is-only-text-or-nested": (
        llm.CHAT,
        llm.document(
            {
                "usage": llm.usage(1, 2),
                "text": '"usage":{"total_tokens":9}',
                "x": {"usage": llm.usage(50, 50)},
            }
        ),
        3,
    ),
    "usage-on-an-error": (llm.CHAT, llm.document({"error": {}, "usage": llm.usage(4, 0)}, 400), 4),
    "explicit-zeros": (llm.CHAT, llm.completion(0, 0), 0),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_reported_usage_is_charged_once_as_reported(gateway, shape):
    path, reply, total = SHAPES[shape]
    assert_exact(gateway.call(reply, path=path, tenant=shape), reply, total)
    assert gateway.used(tenant=shape) == total


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize("field", [b"data: ", b"data:"])
def test_any_line_ending_with_or_without_the_space(gateway, line_end, field):
    reply = llm.stream([event.replace(b"\n", line_end).replace(b"data: ", field) for event in EVENTS])
    assert_exact(gateway.call(reply, body=ASKING_FOR_USAGE), reply, 46)


def test_a_stream_that_arrives_a_byte_at_a_time(gateway):
    body = anthropic({"input_tokens": 100}, {"output_tokens": 5}).body
    reply = llm.stream(cut(body, *range(len(body)), pause=0.001))
    assert_exact(gateway.call(reply, path="/v1/messages"), reply, 105)


@pytest.mark.parametrize("sized", [True, False])
@pytest.mark.parametrize("offsets", [(), (50, 200)])
def test_a_document_in_one_chunk_or_three(gateway, sized, offsets):
    reply = Reply(cut(llm.completion(13, 33).body, *offsets), sized=sized)
    assert_exact(gateway.call(reply), reply, 46)


@pytest.mark.parametrize(("encoding", "window_bits"), [("gzip", 31), ("deflate", 15), ("deflate", -15)])
def test_a_stream_that_is_compressed_event_by_event(gateway, encoding, window_bits):
    compressor = zlib.compressobj(wbits=window_bits)
    steps = [
        step
        for event in EVENTS
        for step in (compressor.compress(event) + compressor.flush(zlib.Z_SYNC_FLUSH), Pause())
    ]
    reply = llm.stream([*steps, compressor.flush()], {"content-encoding": encoding})
    assert_exact(gateway.call(reply, body=llm.prompt(stream=True)), reply, 46)


def test_the_upstream_is_offered_only_encodings_that_can_be_read(gateway):
    offered = gateway.call(1, headers={"accept-encoding": "zstd, br, gzip"}).received.headers[
        "accept-encoding"
    ]
    assert {name.strip() for name in offered.split(",")} == {"br", "gzip"}


def test_a_response_that_cannot_be_decoded_passes_and_is_not_free(gateway):
    body = gzip.compress(llm.completion(13, 33).body)[:40] + b"garbage" * 20
    exchange = gateway.call(
        Reply([body], headers={"content-type": "application/json", "content-encoding": "gzip"})
    )
    assert exchange.response.body == body
    assert exchange.record["source"] == "estimated"


def test_a_policy_can_point_at_the_usage_of_an_unknown_api(stack):
    extraction = {"response": {"totalTokens": ["/billing/units"]}}
    gateway = stack.serve(
        [policies.token_policy(limits={"a": policies.token_limit(AMPLE)}, dataExtraction=extraction)]
    )
    reply = llm.document({"billing": {"units": 77}})
    assert_exact(gateway.call(reply, path="/generate"), reply, 77)


@pytest.mark.parametrize("upstream_http2", [False, True])
@pytest.mark.parametrize("framing", [client.CHUNKED, client.HTTP2], ids=str)
def test_a_response_that_ends_in_trailers(stack, store, framing, upstream_http2):
    routes = [Route("llm", stack.cluster(f"trailing-{upstream_http2}", upstream_http2))]
    gateway = stack.serve([policies.blanket(92)], store=store, routes=routes)
    for reply in (llm.stream(EVENTS), Reply([llm.completion(13, 33).body])):
        reply.trailers = {"x-end": "1"}
        exchange = gateway.call(reply, body=ASKING_FOR_USAGE, framing=framing)
        assert_exact(exchange, reply, 46)
        assert exchange.response.trailers == {"x-end": "1"}
    assert gateway.call().status == 429


@pytest.mark.parametrize("body", [llm.prompt(stream=True), ASKING_FOR_USAGE], ids=["forced", "asked"])
def test_each_event_reaches_the_client_before_the_next_is_sent(stack, store, body):
    words = [(llm.delta(f"word {number}", usage=None), Gate()) for number in range(5)]
    reply = llm.stream([*(step for word in words for step in word), *EVENTS[2:]])
    exchange = stack.serve([policies.budget(10)], store=store).start(reply, body=body)
    for event, gate in words:
        exchange.connection.read_past(event)
        gate.open()
    assert exchange.finish().costs == [46]


def vm_memory(envoy):
    """The gauge is refreshed each second."""
    time.sleep(2.5)
    return wait.until(lambda: envoy.stats()["vm_memory_bytes"], "the memory gauge")


def test_huge_responses_are_exact_in_the_memory_of_small_ones(stack):
    gateway = stack.serve([policies.blanket(AMPLE)], vm_id="memory")
    vector = json.dumps({"embedding": [n / 977 for n in range(5000)]}).encode() + b","
    end = b'{}],"usage":{"prompt_tokens":8192,"total_tokens":8192}}'

    def meter(vectors, events):
        document = Reply([b'{"data":[', *[vector] * vectors, end])
        exchange = gateway.call(document, path="/v1/embeddings", connection=connection)
        assert (len(exchange.response.body), exchange.costs) == (len(document.body), [8192])
        stream = llm.stream(
            [*[llm.delta("word") * 100] * (events // 100), llm.usage_event(7, events), llm.DONE]
        )
        exchange = gateway.call(stream, body=llm.prompt(stream=True), connection=connection)
        assert (exchange.response.body.count(b"word"), exchange.costs) == (events, [events + 7])
        return vm_memory(gateway.envoy)

    with gateway.connect() as connection:
        small = meter(5, 1000)
        assert meter(100_000_000 // len(vector) + 1, 100_000) - small < 1 << 20
