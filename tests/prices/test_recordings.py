"""Recorded calls, priced in Envoy, cost what the genai-prices calculator makes of the same response."""

import gzip
import json
from decimal import Decimal

import genai_prices
import pytest
from genai_prices import data_snapshot

from tests.rig import policies, programs
from tests.rig.script import Reply

FOLDER = programs.shared_folder() / "exchanges/cases"
PROVIDERS = {"bedrock": "aws", "gemini": "google", "vertex": "google", "xai": "x-ai", "voyage": "voyageai"}
DIFFERENT = {
    "anthropic-messages-stream-3eccc383": "a second model took part",
    "anthropic-messages-unary-bffc15c6": "the tokens of a compaction are outside the usual fields",
    "azure-chat-unary-43c4fedf": "more cached tokens than input",
    "bedrock-responses-unary-2a3b576e": "the calculator does not read the cache writes",
    "cohere-chat-v1-unary-5564ac5c": "the calculator does not read the output of Cohere's first API",
    "gemini-chat-unary-f5c1f4c8": "thinking that is only in the total",
    "gemini-generate-content-stream-90512863": "the calculator does not read the search",
    "mistral-transcriptions-unary-645e3a88": "the calculator does not read the audio's length",
    "openai-transcriptions-stream-ced34a82": "the calculator does not read the audio tokens",
    "openai-transcriptions-unary-e0381432": "the calculator does not read the audio tokens",
    "vertex-generate-content-unary-4cce57e9": "the calculator does not read the search",
}
"""The cases that docs/design/prices.md lists as priced differently, and why."""


def final_document(case, body):
    """What the calculator can read: the whole response, or a stream's events laid over each other."""
    if case["response_headers"].get("content-encoding") == "gzip":
        body = gzip.decompress(body)
    if case["framing"] == "json":
        return json.loads(body)
    merged = {}
    for line in body.splitlines():
        if line.startswith(b"data:") and b"{" in line:
            event = json.loads(line[5:])
            event = event.get("message") or event.get("response") or event
            usage = (merged.get("usage") or {}) | {k: v for k, v in (event.get("usage") or {}).items() if v}
            merged |= event | {"usage": usage}
    return merged


def calculated(case, document, provider):
    """The calculator's price under each of its ways to read the response that finds the recording's usage."""
    found = data_snapshot.get_snapshot().find_provider(None, provider, None)
    usage = document.get("usage") or {}
    context = {"service_tier": document.get("service_tier"), "speed": usage.get("speed")}
    # The calculator has rates for OpenAI's searches, and leaves the counting to its caller.
    items = [item.get("type") for item in document.get("output") or [] if isinstance(item, dict)]
    searches = {
        "web_searches": items.count("web_search_call"),
        "storage_searches": items.count("file_search_call"),
    }
    for extractor in found.extractors or []:
        try:
            model, counts = extractor.extract(document)
            counts += genai_prices.Usage(**searches)
            price = genai_prices.calc_price(
                counts,
                model or case["model"],
                provider_id=provider,
                price_context={key: value for key, value in context.items() if value},
            )
        except (ValueError, LookupError):
            continue
        yield price.total_price


def priced_cases():
    for path in sorted(FOLDER.glob("*/case.json")):
        case = json.loads(path.read_text())
        provider = PROVIDERS.get(case["provider"], case["provider"])
        if case["status"] != 200 or case["method"] != "POST" or case["api"] == "count_tokens":
            continue
        try:
            document = final_document(case, (path.parent / "response.body").read_bytes())
            prices = set(calculated(case, document, provider))
        except (ValueError, LookupError, AttributeError):
            continue
        if prices:
            yield pytest.param(path.parent, case, provider, prices, id=path.parent.name)


NOT_FOUND = pytest.mark.skip(
    reason=f"NOT TESTED against recorded exchanges: set SHARED_DIR ({FOLDER} is missing)"
)


@pytest.fixture(scope="module")
def gateways(module_stack):
    opened = {}

    def gateway(provider):
        spec = {"provider": provider, "limits": [{"name": "all", "usd": 1_000_000, "every": "30d"}]}
        if provider not in opened:
            opened[provider] = module_stack.serve([policies.resource("tokenweir/v1", "Budget", spec)])
        return opened[provider]

    return gateway


@pytest.mark.parametrize(
    ("folder", "case", "provider", "prices"),
    list(priced_cases()) or [pytest.param(*[None] * 4, marks=NOT_FOUND)],
)
def test_a_recording_costs_what_the_calculator_says(gateways, folder, case, provider, prices):
    request, response = ((folder / name).read_bytes() for name in ("request.body", "response.body"))
    reply = Reply([response], headers=case["response_headers"], sized=not case["stream"])
    headers = {"content-type": case["request_content_type"]}
    record = gateways(provider).call(reply, path=case["path"], body=request, headers=headers).record

    is_equal = any(abs(Decimal(record["usd"]) - price) <= Decimal("0.000000000501") for price in prices)
    assert is_equal == (folder.name not in DIFFERENT), (record, prices)
    assert Decimal(record["usd"]) > 0 or 0 in prices
