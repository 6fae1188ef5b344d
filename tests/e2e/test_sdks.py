"""The official openai and anthropic clients, through the gateway."""

import anthropic
import openai
import pytest

from tests.rig import llm, policies
from tests.rig.gateway import unique

MESSAGES = [{"role": "user", "content": "Say hello."}]
MESSAGE = {"id": "msg_1", "type": "message", "role": "assistant", "model": "stand-in", "stop_sequence": None}


@pytest.fixture
def gateway(stack, store):
    """Two calls of 300 spend the budget."""
    return stack.serve([policies.budget(600, name=unique("team"))], store=store)


def connect(sdk, gateway, path, script):
    """A client with its default retries. It ignores proxy variables."""
    exchange = unique()
    gateway.upstream.expect(exchange, script)
    kind = openai.OpenAI if sdk is openai else anthropic.Anthropic
    return kind(
        base_url=gateway.url + path,
        api_key="none",
        default_headers={"x-exchange": exchange},
        http_client=sdk.DefaultHttpxClient(trust_env=False),
    )


def assert_refused_without_retries(sdk, call):
    with pytest.raises(sdk.RateLimitError, match="QuotaPolicy/default/team-") as raised:
        call()
    assert raised.value.response.request.headers["x-stainless-retry-count"] == "0"


def anthropic_server(request):
    text = {"type": "text", "text": "Hello."}
    if b'"stream":true' not in request.body:
        usage = {"input_tokens": 100, "output_tokens": 200}
        return llm.document(MESSAGE | {"content": [text], "stop_reason": "end_turn", "usage": usage})
    events = [
        {
            "type": "message_start",
            "message": MESSAGE | {"content": [], "usage": {"input_tokens": 100, "output_tokens": 1}},
        },
        {"type": "content_block_start", "index": 0, "content_block": text | {"text": ""}},
        {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": "Hello."}},
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": 200}},
        {"type": "message_stop"},
    ]
    return llm.stream([llm.event(event, event["type"]) for event in events])


def test_openai(gateway):
    with connect(openai, gateway, "/v1", llm.model_server) as client:

        def create(**options):
            return client.chat.completions.create(model=llm.MODEL, messages=MESSAGES, **options)

        completion = create()
        assert (completion.choices[0].message.content, completion.usage.total_tokens) == ("Hello.", 300)
        # Code like this breaks on a usage event, which has no choices.
        assert "".join(chunk.choices[0].delta.content for chunk in create(stream=True)) == "Hello."
        assert_refused_without_retries(openai, create)
        assert_refused_without_retries(openai, lambda: create(stream=True))
        assert list(client.models.list()) == []


def test_anthropic(gateway):
    with connect(anthropic, gateway, "", anthropic_server) as client:
        request = {"model": llm.MODEL, "max_tokens": 200, "messages": MESSAGES}
        assert client.messages.create(**request).content[0].text == "Hello."
        with client.messages.stream(**request) as stream:
            assert "".join(stream.text_stream) == "Hello."
            assert stream.get_final_message().usage.output_tokens == 200
        assert_refused_without_retries(anthropic, lambda: client.messages.create(**request))
        assert_refused_without_retries(anthropic, lambda: client.messages.create(**request, stream=True))
