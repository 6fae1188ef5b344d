"""Requests and replies in the shape of OpenAI's chat API."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from tests.rig.script import Received, Reply, Step

CHAT = "/v1/chat/completions"
MODEL = "gpt-4"
DONE = b"data: [DONE]\n\n"
Json = dict[str, Any]


def encode(document: object) -> bytes:
    return json.dumps(document, separators=(",", ":"), ensure_ascii=False).encode()


def prompt(model: str = MODEL, text: str = "Say hello.", **fields: object) -> bytes:
    """A chat request's body."""
    return encode({"model": model, "messages": [{"role": "user", "content": text}], **fields})


def usage(input_tokens: int, output_tokens: int, **details: object) -> Json:
    total = input_tokens + output_tokens
    return {
        "prompt_tokens": input_tokens,
        "completion_tokens": output_tokens,
        "total_tokens": total,
    } | details


def document(body: object, status: int = 200) -> Reply:
    """Any JSON reply, in one piece."""
    return Reply([encode(body)], status, sized=True)


def completion(input_tokens: int, output_tokens: int, text: str = "Hello.", **details: object) -> Reply:
    """A whole chat completion. `details` go into its usage."""
    choice = {"index": 0, "message": {"role": "assistant", "content": text}, "finish_reason": "stop"}
    spent = usage(input_tokens, output_tokens, **details)
    return document(_envelope("chat.completion") | {"choices": [choice], "usage": spent})


def costing(total: int) -> Reply:
    """A chat completion of so many tokens, a third of them input."""
    return completion(total // 3, total - total // 3)


def event(data: object, name: str = "") -> bytes:
    """One server-sent event."""
    return (f"event: {name}\n".encode() if name else b"") + b"data: " + encode(data) + b"\n\n"


def delta(text: str, **fields: object) -> bytes:
    choice = {"index": 0, "delta": {"content": text}, "finish_reason": None}
    return event(_envelope("chat.completion.chunk") | {"choices": [choice]} | fields)


def usage_event(input_tokens: int, output_tokens: int) -> bytes:
    spent = usage(input_tokens, output_tokens)
    return event(_envelope("chat.completion.chunk") | {"choices": [], "usage": spent})


def stream(steps: Iterable[Step], headers: Mapping[str, str] | None = None) -> Reply:
    return Reply(steps, headers={"content-type": "text/event-stream", **(headers or {})})


def model_server(request: Received) -> Reply:
    """Answers as OpenAI would, always for 100 + 200 tokens: a stream has usage only if asked for it."""
    try:
        asked = json.loads(request.body)
    except ValueError:
        asked = None
    if not isinstance(asked, dict):
        return document({"object": "list", "data": []})
    if not asked.get("stream"):
        return completion(100, 200)
    wants_usage = (asked.get("stream_options") or {}).get("include_usage")
    return stream([delta("Hel"), delta("lo."), *([usage_event(100, 200)] if wants_usage else []), DONE])


def _envelope(kind: str) -> Json:
    return {"id": "chatcmpl-1", "object": kind, "created": 1, "model": "stand-in"}
