"""Two Envoys share one budget through quota-service and Redis."""

import contextlib
import tempfile
from pathlib import Path

from tests.demo import story
from tests.rig import ports, wait
from tests.rig.standalone import Standalone
from tests.rig.stores import QuotaService, Redis
from tests.rig.upstream import Upstream

POLICY = story.EXAMPLES / "fleet/policy.yaml"
POLICY_NAME = "QuotaPolicy/default/fleet"


def main(keep: bool) -> None:
    story.show_policy(POLICY)
    with contextlib.ExitStack() as servers:
        folder = Path(servers.enter_context(tempfile.TemporaryDirectory(prefix="tokenweir-demo-")))
        upstream = servers.enter_context(Upstream())
        story.say("Starting Redis, quota-service and two Envoys...\n")
        redis = servers.enter_context(Redis(folder))
        story.say(f"    Redis          {ports.HOST}:{redis.port}")
        service = servers.enter_context(QuotaService(folder, redis.url, "--redis-timeout", "10s"))
        story.say(f"    quota-service  {ports.HOST}:{service.port}, admin {ports.HOST}:{service.admin_port}")

        # With the default timeout, a busy laptop could fail open in the middle of the story.
        store = ["--store", "quota-service", "--store-address", f"{ports.HOST}:{service.port}"]
        store += ["--timeout", "10s"]
        envoys = []
        for number in (1, 2):
            envoy = Standalone(folder, POLICY, f"http://{ports.HOST}:{upstream.port}", *store)
            envoys.append(servers.enter_context(envoy))
            story.say(
                f"    Envoy {number}        {ports.HOST}:{envoy.port}, admin {ports.HOST}:{envoy.admin_port}"
            )
        story.tell(envoys)

        story.say("The counters in Redis, from the service's admin API:\n")
        story.quote(wait.until(lambda: _spend(service), "both tenants' charges to reach Redis"))
        if keep:
            story.linger(envoys[0])


def _spend(service: QuotaService) -> str | None:
    """A line for each tenant, once all have been charged: far from a limit, charges go in batches."""
    counters = {row["tenant"]: row for row in service.counters(POLICY_NAME) if row["used"]}
    if any(tenant not in counters for tenant, _ in story.CALLS):
        return None
    return "\n".join(
        f"{name:<5}  {row['used']} of {row['ceiling']}" for name, row in sorted(counters.items())
    )
