"""The programs behind `make demo`, `make demo-fleet` and `make run`."""

import re
import shlex
import subprocess
import sys

import pytest

from tests.demo import story, walkthrough
from tests.rig import client, llm, ports, programs
from tests.rig.process import Process
from tests.rig.tls import Certificate
from tests.rig.upstream import Upstream

DEMO = [sys.executable, "-m", "tests.demo"]


def demo(*arguments):
    return subprocess.run([*DEMO, *map(str, arguments)], cwd=programs.ROOT, capture_output=True, text=True)


def calls(output):
    return [
        " ".join(call)
        for call in re.findall(r"^ +(alice|bob) .*?(\d{3}) +had +(\d+) tokens left", output, re.M)
    ]


@pytest.mark.parametrize("name", ["walkthrough", "fleet"])
def test_a_demo_shows_a_budget_being_spent(name):
    result = demo(name)
    assert result.returncode == 0, result.stderr
    assert calls(result.stdout) == [
        "alice 200 900",
        "alice 200 600",
        "alice 200 300",
        "alice 429 0",
        "bob 200 900",
    ]
    assert "retry-after" in result.stdout
    if name == "fleet":
        assert re.search(r"alice +900 of 900\n +bob +300 of 900", result.stdout)
    else:
        assert re.search(r"total_tokens\W+300", result.stdout)


class Run(Process):
    """`make run`, on ports of the test's."""

    def __init__(self, folder, upstream, *flags):
        self.port = ports.lease()
        addresses = ["--listen", f"{ports.HOST}:{self.port}", "--admin", f"{ports.HOST}:{ports.lease()}"]
        env = {
            "POLICY": str(walkthrough.POLICY),
            "UPSTREAM": upstream,
            "FLAGS": shlex.join(map(str, [*addresses, *flags])),
            "PYTHONPATH": str(programs.ROOT),
            "DIST": str(programs.built("tokenweir.wasm").parent),
            "ENVOY": str(programs.envoy()),
            "TEST_API_KEY": "not-a-real-key",
        }
        super().__init__([*DEMO, "run"], folder / "run.log", env)
        self.wait_for(lambda: f"ready on http://{ports.HOST}:{self.port}" in self.log(), "the gateway")

    def call(self, body):
        return client.fetch(self.port, llm.CHAT, body, {"x-tenant-id": "alice"})


def test_run_serves_in_front_of_a_tls_upstream_until_it_is_stopped(tmp_path):
    certificate = Certificate(tmp_path)
    flags = ["--upstream-ca", certificate.path, "--api-key-env", "TEST_API_KEY"]
    with (
        Upstream(tls=certificate.server_context()) as upstream,
        Run(tmp_path, f"https://localhost:{upstream.port}", *flags) as run,
    ):
        bodies = [
            llm.prompt(story.MODEL),
            llm.prompt(story.MODEL, stream=True),
            llm.prompt(story.MODEL, text="word " * 400_000),
            llm.prompt(story.MODEL),
        ]
        assert [run.call(body).status for body in bodies] == [200, 200, 200, 429]
        first = upstream.received()[0]
        assert (first.path, first.body) == (llm.CHAT, bodies[0])
        assert first.headers["host"] == f"localhost:{upstream.port}"
        assert first.headers["authorization"] == "Bearer not-a-real-key"
        run.wait_for(lambda: "total_tokens" in run.log(), "the access log")
    assert not ports.accepts(run.port)
    assert not re.search("not-a-real-key|panicked", run.log())


@pytest.mark.parametrize("fault", ["unknown-authority", "another-name"])
def test_run_sends_nothing_to_a_server_that_it_cannot_verify(tmp_path, fault):
    served = Certificate(tmp_path / "served", "localhost" if fault == "unknown-authority" else "other.test")
    trusted = Certificate(tmp_path / "trusted") if fault == "unknown-authority" else served
    with (
        Upstream(tls=served.server_context()) as upstream,
        Run(tmp_path, f"https://localhost:{upstream.port}", "--upstream-ca", trusted.path) as run,
    ):
        assert run.call(llm.prompt(story.MODEL)).status == 503
        assert upstream.received() == []


def test_run_stops_at_a_wrong_policy_with_the_compilers_message(tmp_path):
    policy = tmp_path / "policy.yaml"
    policy.write_text(walkthrough.POLICY.read_text().replace("1h", "1 fortnight"))
    result = demo("run", "--policy", policy, "--upstream", f"http://{ports.HOST}:{ports.lease()}")
    assert result.returncode == 1
    assert "fortnight" in result.stderr
    assert "Traceback" not in result.stderr


def test_run_without_a_policy_says_how_to_give_one():
    result = demo("run", "--policy", "", "--upstream", "")
    assert result.returncode == 2
    assert "POLICY=" in result.stderr
