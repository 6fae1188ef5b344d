"""What both demos tell: a tenant spends a budget, is refused, and another is not."""

import contextlib
import signal
import textwrap
from pathlib import Path

from tests.rig import client, llm, programs
from tests.rig.client import Response
from tests.rig.gateway import TENANT_HEADER
from tests.rig.standalone import Standalone

EXAMPLES = programs.ROOT / "envoy-config"
MODEL = "gpt-4o-mini"
CALLS = [("alice", 200), ("alice", 200), ("alice", 200), ("alice", 429), ("bob", 200)]


class Surprise(Exception):
    """The gateway did not do what the demo is there to show."""


def say(text: str = "") -> None:
    print(text, flush=True)


def quote(text: str) -> None:
    say(textwrap.indent(text.strip(), "    ") + "\n")


def show_policy(policy: Path) -> None:
    say(f"The policy, {policy.relative_to(programs.ROOT)}:\n")
    quote(policy.read_text())


def tell(envoys: list[Standalone]) -> None:
    """Makes the calls, on each Envoy in turn, and prints what really came back."""
    say("\nThe stand-in model server reports 300 tokens for every call.\n")
    refusal = Response()
    for number, (tenant, expected) in enumerate(CALLS):
        turn = number % len(envoys)
        response = client.fetch(envoys[turn].port, llm.CHAT, llm.prompt(MODEL), {TENANT_HEADER: tenant})
        where = f"  Envoy {turn + 1}" if len(envoys) > 1 else ""
        say(f"    {tenant:<5}{where}  {response.status}  {_outcome(response)}")
        if response.status != expected:
            raise Surprise(f"expected {expected}, got {response.status}: {response.body.decode()}")
        if response.status == 429:
            refusal = response
    say("\nWhat alice was told:\n")
    quote(f"retry-after: {refusal.headers['retry-after']}\n{refusal.body.decode()}")


def linger(envoy: Standalone) -> None:
    say("Running until Ctrl-C. Try:\n")
    quote(curl(f"http://127.0.0.1:{envoy.port}", MODEL, f"{TENANT_HEADER}: carol"))
    with contextlib.suppress(KeyboardInterrupt):
        signal.pause()


def curl(url: str, model: str, header: str) -> str:
    return (
        f"curl -i {url}{llm.CHAT} -H '{header}' \\\n"
        f"  -H 'content-type: application/json' -d '{llm.prompt(model).decode()}'"
    )


def _outcome(response: Response) -> str:
    left = f"had {response.headers.get('x-ratelimit-remaining', '?'):>3} tokens left"
    if response.status != 200:
        return f"{left}, refused"
    return f"{left}, spent {response.json()['usage']['total_tokens']}"
